"""From a table's rows to the statistics whose effects are fitted, against their null."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families, recode
from pdlfdr.engine import nulls
from pdlfdr.engine.call import Settings
from pdlfdr.engine.fitted_null import FEWEST, Nulls
from pdlfdr.inputs import entries, p_values, statistics
from pdlfdr.inputs.p_values import Reading
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.stats.arrays.reporting import BOUND_REACH
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints, number_cells
from pdlfdr.stats.arrays.tests import Signed, Tests
from pdlfdr.stats.models.base import Fit
from pdlfdr.stats.null import Statistics

# The width of a cell in z, and the z beyond which there is one cell. They move no check's figures.
_Z_CELL = 0.001
_FARTHEST = 64.0


def read(rows: Rows, settings: Settings) -> tuple[Reading, Signed, Nulls | None]:
    """Each row's p-value and statistic; and the null, if one was fitted and taken out of them."""
    how = settings.conversion
    assert how is not None
    if "p" in rows.columns.arguments:
        return *_p_values(rows, settings), None
    signed = statistics.read_effects(rows.columns.arguments, rows.labels, how)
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
    """A typed "< x" is placed at x, as elsewhere; at the cut-off, in the middle of its range."""
    column = rows.columns.arguments["p"]
    reading = p_values.read(column, rows.labels, settings.errors)
    if reading.below is None or reading.above is None:
        return reading, statistics.z_of(reading.value)
    reporting = settings.reporting
    sizeless = reading.above & (reading.value < (reporting.selected_below or 1))
    problem = (
        '"ns" and "> x" give no size, and leaving them out would select the others. Recompute '
        "them, or pass selected_below= to fit the significant results alone."
    )
    entries.refuse(sizeless, column, rows.labels, "p", problem, None)
    reading = reading._replace(value=np.where(reading.above, np.nan, reading.value))
    at_cut = reading.below & (reading.value == reporting.cut_off)
    return reading, statistics.z_of(reading.value / np.where(at_cut, BOUND_REACH**0.5, 1))


class Centre(NamedTuple):
    """The z of some tests, or of cells of them, for the check of the theoretical null."""

    z: Floats
    family: Ints
    weight: Floats | None

    @classmethod
    def of(cls, tests: Tests, ratio: Floats) -> Centre:
        assert tests.signed is not None
        centre = cls(tests.signed.z(), tests.codes, tests.weights(ratio))
        if tests.is_bound is None or centre.weight is not None:
            return centre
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
    centre: Centre, families: Families, fit: Fit, how: Conversion, pieces: float = 1
) -> Nulls | None:
    """The evidence on the theoretical null, unless the list has lost its centre or is too short."""
    if fit.observed.present.sum() < FEWEST or not len(centre.z):
        return None
    if fit.reporting.selected_below or fit.reporting.has_absent:
        how = replace(how, null="theoretical")
    z, family, weight = centre
    # Sizes alone show a wide centre too. In a selected literature, that is what one expects.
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
