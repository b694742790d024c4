"""Read a table's rows as the statistics whose effects are fitted, relative to their null."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families, recode
from pdlfdr.engine import nulls
from pdlfdr.engine.call import Settings
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.inputs import p_values, statistics
from pdlfdr.inputs.p_values import Reading
from pdlfdr.inputs.statistics import QUESTIONS, Conversion
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints, number_cells
from pdlfdr.stats.arrays.spreading import ABOVE, NARROWEST
from pdlfdr.stats.arrays.tests import Signed, Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.checks.finding import FEWEST
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.null import Statistics

# The check of the null groups z into bins of width _Z_BIN, with one bin for all |z| beyond
# _FARTHEST. The bins are too fine to change the figures that the check reports.
_Z_BIN = 0.001
_FARTHEST = 64.0


def read(rows: Rows, settings: Settings) -> tuple[Reading, Signed, Nulls | None]:
    """Each row's p-value and statistic; and the null, if one was fitted and taken out of them."""
    conversion = settings.conversion
    assert conversion is not None
    arguments = dict(rows.columns.arguments)
    is_ratio = statistics.are_ratios(arguments, log=conversion.log)
    question_columns = {name: arguments.pop(name) for name in QUESTIONS if name in arguments}
    questions = statistics.read_questions(
        question_columns, rows.labels, conversion.errors, is_ratio=is_ratio
    )
    if "p" in arguments:
        reading, signed = _p_values(rows, settings)
        return reading, signed._replace(**questions), None
    signed = statistics.read_effects(arguments, rows.labels, conversion)._replace(**questions)
    if (
        "ratio_se" in arguments and signed.replication_se is not None
    ):  # Both are on the ratio's scale.
        signed = signed._replace(replication_se=signed.replication_se / np.exp(signed.estimate))
    fitted = settings.nulls
    if conversion.fits_null:
        families = rows.families if fitted is None else recode(rows.families, fitted.families)
        family = np.broadcast_to(families.codes, signed.statistic.shape)
        z = np.where(family < 0, np.nan, signed.z())
        if fitted is None:
            fitted = nulls.fit(rows, conversion, z, np.zeros(len(z), dtype=bool))
            nulls.refuse_if_none(fitted)
        signed = fitted.standardised(signed, z, family)
    return p_values.read(signed.p_value("two-sided"), rows.labels, "raise"), signed, fitted


def _p_values(rows: Rows, settings: Settings) -> tuple[Reading, Signed]:
    """Read p-values and convert them to z. A censored or rounded p-value gives a range of z."""
    column = rows.columns.arguments["p"]
    reading = p_values.read(column, rows.labels, settings.errors)
    reporting = settings.reporting
    least = largest = p = reading.value
    if reporting.ranges is not None:
        least, largest, _ = p_values.read_ranges(
            reading, column, None, rows.labels, Reporting(), settings.errors, rows.families.codes
        )
    elif reporting.decimals is not None:
        half = 10.0**-reporting.decimals / 2
        largest = reading.on(Reporting(decimals=reporting.decimals))
        least = np.where(largest < 1, largest - 2 * half, 1 - half).round(15).clip(0)
    if reading.below is not None and reading.above is not None:
        # "< .000" is a rounded value, and no bound.
        is_bound = reading.below & (p > 0)
        least = np.where(is_bound, 0, np.where(reading.above, p, least))
        largest = np.where(is_bound, p, np.where(reading.above, 1, largest))
        p = np.where(reading.above, (1 + p) / 2, p)
    if (cut := reporting.selected_below) is not None:  # A test stays on its printed value's side.
        largest = np.where(reading.at_most(cut), np.minimum(largest, cut), largest)
    is_range = least < largest * (1 - NARROWEST)
    signed = statistics.z_of(np.where(is_range & (least == 0), largest, p))
    if reading.below is None and reporting.decimals is None and reporting.ranges is None:
        return reading, signed
    low, high = (np.where(is_range, statistics.z_of(end)[0], np.nan) for end in (largest, least))
    return reading, signed._replace(low=low, high=high)


class Centre(NamedTuple):
    """The z of tests, or of bins of tests, for the check of the theoretical null N(0, 1)."""

    z: Floats
    family: Ints
    weight: Floats | None

    @classmethod
    def of(cls, tests: Tests, selection: Selection) -> Centre | None:
        if tests.signed is None:
            return None
        centre = cls(tests.signed.z(), tests.codes, tests.weights(selection))
        if tests.is_bound is None or centre.weight is not None:
            return centre
        if tests.censoring is not None and (tests.censoring == ABOVE).any():
            return None  # The middle of the distribution of z is hidden among the "ns" rows.
        return cls(centre.z[~tests.is_bound], centre.family[~tests.is_bound], None)

    def in_cells(self) -> Centre:
        """Return the z grouped into narrow bins. A bin lies on one side of 0, or holds 0 alone."""
        signed_bin = np.sign(self.z) * np.ceil(np.minimum(np.abs(self.z), _FARTHEST) / _Z_BIN)
        bin_number, example = number_cells([self.family, signed_bin])
        weight = np.bincount(bin_number, self.weight).astype(float)
        middle = (signed_bin[example] - np.sign(signed_bin[example]) / 2) * _Z_BIN
        return Centre(middle, self.family[example], weight)

    def joined(self, other: Centre) -> Centre:
        """Return two sets of binned z as one set."""
        return Centre(*map(np.concatenate, zip(self, other, strict=True))).in_cells()  # type: ignore[arg-type]


def theoretical_null(
    centre: Centre | None, families: Families, fit: Fit, how: Conversion | None, pieces: float = 1
) -> Nulls | None:
    """The evidence on the theoretical null, unless there are no statistics or too few."""
    if centre is None or how is None or fit.observed.present.sum() < FEWEST or not len(centre.z):
        return None
    z, family, weight = centre
    # Absolute values of z can also show that the null is too wide. So a family without signs is
    # mirrored: each z counts half at z and half at -z.
    is_mirrored = _lacks_signs(centre, fit.observed.present) & (fit.reporting.selection_at is None)
    if (is_doubled := is_mirrored[family]).any():
        weight = (1 if weight is None else weight) / (1 + is_doubled)
        weight = np.append(weight, weight[is_doubled])
        z = np.append(z, -z[is_doubled])
        family = np.append(family, family[is_doubled])
    no_controls = (np.zeros(0), np.zeros(0, dtype=np.intp))
    z_statistics = Statistics.of(z, family, weight, no_controls, families.n)
    return Nulls(families.without_rows(), z_statistics, how, pieces, ~is_mirrored)


def _lacks_signs(centre: Centre, m: Floats) -> Bools:
    """Return which families have no negative z. The small families are judged together."""
    lacks = np.bincount(centre.family[centre.z < 0], minlength=len(m)) == 0
    is_small = m < FEWEST
    lacks[is_small] = lacks[is_small].all()
    return np.asarray(lacks)
