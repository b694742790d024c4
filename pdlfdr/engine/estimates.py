"""From a table's rows to the statistics whose effects are fitted, against their null."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdlfdr.containers.columns import Rows
from pdlfdr.engine import nulls
from pdlfdr.engine.call import Settings
from pdlfdr.engine.fitted_null import FEWEST, Nulls
from pdlfdr.inputs import entries, p_values, statistics
from pdlfdr.inputs.p_values import Reading
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.stats.arrays.reporting import BOUND_REACH
from pdlfdr.stats.arrays.tests import Signed
from pdlfdr.stats.models.base import Fit
from pdlfdr.stats.null import Statistics


def read(rows: Rows, settings: Settings) -> tuple[Reading, Signed, Nulls | None]:
    """Each row's p-value and statistic; and the null, if one was fitted and taken out of them."""
    how = settings.conversion
    assert how is not None
    if "p" in rows.columns.arguments:
        return *_p_values(rows, settings), None
    signed = statistics.read_effects(rows.columns.arguments, rows.labels, how)
    fitted = None
    if how.fits_null:
        family = np.broadcast_to(rows.families.codes, signed.statistic.shape)
        z = np.where(family < 0, np.nan, signed.z())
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


def theoretical_null(rows: Rows, fit: Fit, how: Conversion) -> Nulls | None:
    """The evidence on the theoretical null, unless the list has lost its centre or is too short."""
    tests = fit.tests
    assert tests is not None
    assert tests.signed is not None
    if len(tests.x) < FEWEST:
        return None
    if fit.reporting.selected_below or fit.reporting.has_absent:
        how = replace(how, null="theoretical")
    none = (np.zeros(0), np.zeros(0, dtype=np.intp))
    z = tests.signed.z()
    family = tests.codes
    weight = tests.weights(fit.selection_ratio)
    # Sizes alone show a wide centre too. In a selected literature, that is what one expects.
    is_mirrored = z.min() >= 0 and weight is None
    if is_mirrored:
        exact = slice(None) if tests.is_bound is None else ~tests.is_bound
        z = np.append(z[exact], -z[exact])
        family = np.tile(family[exact], 2)
        weight = np.full(len(z), 0.5)
    given = Statistics.of(z, family, weight, none, tests.n_families)
    return Nulls(rows.families.without_rows(), given, how, rows.pieces, not is_mirrored)
