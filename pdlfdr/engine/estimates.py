"""From a table's rows to the statistics whose effects are fitted, against their null."""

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

# The width of a cell in z, and the z beyond which there is one cell. They move no check's figures.
_Z_CELL = 0.001
_FARTHEST = 64.0


def read(rows: Rows, settings: Settings) -> tuple[Reading, Signed, Nulls | None]:
    """Each row's p-value and statistic; and the null, if one was fitted and taken out of them."""
    how = settings.conversion
    assert how is not None
    given = dict(rows.columns.arguments)
    is_ratio = statistics.are_ratios(given, log=how.log)
    asked = {name: given.pop(name) for name in QUESTIONS if name in given}
    questions = statistics.read_questions(asked, rows.labels, how.errors, is_ratio=is_ratio)
    if "p" in given:
        reading, signed = _p_values(rows, settings)
        return reading, signed._replace(**questions), None
    signed = statistics.read_effects(given, rows.labels, how)._replace(**questions)
    if "ratio_se" in given and signed.replication_se is not None:  # Both are on the ratio's scale.
        signed = signed._replace(replication_se=signed.replication_se / np.exp(signed.estimate))
    fitted = settings.nulls
    if how.fits_null:
        families = rows.families if fitted is None else recode(rows.families, fitted.families)
        family = np.broadcast_to(families.codes, signed.statistic.shape)
        z = np.where(family < 0, np.nan, signed.z())
        if fitted is None:
            fitted = nulls.fit(rows, how, z, np.zeros(len(z), dtype=bool))
            nulls.refuse_if_none(fitted)
        signed = fitted.standardised(signed, z, family)
    return p_values.read(signed.p_value("two-sided"), rows.labels, "raise"), signed, fitted


def _p_values(rows: Rows, settings: Settings) -> tuple[Reading, Signed]:
    """A typed bound or a rounded p-value is a range of z."""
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
    """The z of some tests, or of cells of them, for the check of the theoretical null."""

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
            return None  # The centre lies among the tests that were typed as "ns".
        return cls(centre.z[~tests.is_bound], centre.family[~tests.is_bound], None)

    def in_cells(self) -> Centre:
        """A cell lies on one side of 0, or holds 0 alone."""
        place = np.sign(self.z) * np.ceil(np.minimum(np.abs(self.z), _FARTHEST) / _Z_CELL)
        cell, example = number_cells([self.family, place])
        weight = np.bincount(cell, self.weight).astype(float)
        middle = (place[example] - np.sign(place[example]) / 2) * _Z_CELL
        return Centre(middle, self.family[example], weight)

    def joined(self, other: Centre) -> Centre:
        """Two sets of cells as one."""
        return Centre(*map(np.concatenate, zip(self, other, strict=True))).in_cells()  # type: ignore[arg-type]


def theoretical_null(
    centre: Centre | None, families: Families, fit: Fit, how: Conversion | None, pieces: float = 1
) -> Nulls | None:
    """The evidence on the theoretical null, unless there are no statistics or too few."""
    if centre is None or how is None or fit.observed.present.sum() < FEWEST or not len(centre.z):
        return None
    z, family, weight = centre
    # Sizes alone show a wide centre too.
    is_mirrored = _lacks_signs(centre, fit.observed.present) & (fit.reporting.selection_at is None)
    if (twice := is_mirrored[family]).any():
        weight = (1 if weight is None else weight) / (1 + twice)
        weight = np.append(weight, weight[twice])
        z = np.append(z, -z[twice])
        family = np.append(family, family[twice])
    none = (np.zeros(0), np.zeros(0, dtype=np.intp))
    given = Statistics.of(z, family, weight, none, families.n)
    return Nulls(families.without_rows(), given, how, pieces, ~is_mirrored)


def _lacks_signs(centre: Centre, m: Floats) -> Bools:
    """The families with no negative z. Those too small to tell are judged together."""
    lacks = np.bincount(centre.family[centre.z < 0], minlength=len(m)) == 0
    is_small = m < FEWEST
    lacks[is_small] = lacks[is_small].all()
    return np.asarray(lacks)
