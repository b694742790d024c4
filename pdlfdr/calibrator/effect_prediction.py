"""The columns of ``add_effects`` for new rows, from stored distributions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdlfdr.advice import Advice, Remedy
from pdlfdr.calibrator.effect_storage import EffectRecord
from pdlfdr.containers.columns import Rows
from pdlfdr.engine import estimates
from pdlfdr.engine.call import Settings
from pdlfdr.engine.fitted_null import against_null
from pdlfdr.messages import InputWarning, SmallFamilyWarning, listing, warn
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.arrays.tests import Signed
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.models.effects import Effects, OfEffects


def _against_stored_null(record: EffectRecord, signed: Signed, family: Ints) -> Signed:
    """Standardise the statistics by each family's stored null.

    A statistic becomes missing if its family has no null, or if it equals a value that the fit
    recognised as a placeholder.
    """
    mean, sd = np.array([null[:2] if null else [np.nan] * 2 for null in record.nulls]).T[:, family]
    z = signed.z()
    for g, null in enumerate(record.nulls):
        for placeholder in null[2] if null else ():  # The fit keeps z to five decimals.
            mean[(family == g) & (np.abs(z - placeholder) < 1e-5)] = np.nan
    return against_null(signed, mean, sd)


def _warn_of_unlike_rows(record: EffectRecord, points: Points, rows: Rows, index: Ints) -> None:
    fitted = record.fitted
    moderated = fitted.variances.moderate(points)
    has_model = np.array([bool(stored["models"]) for stored in record.distributions], bool)[
        points.family
    ]
    if not has_model.all():
        lacking = np.isin(np.arange(fitted.study.n_families), points.family[~has_model])
        advice = Advice(
            f"In {record.groups.families.describe(lacking)}, too few tests were fitted.",
            "New rows are not shrunk, so their signs look too sure and their sizes too large.",
            (Remedy("If there are other families like it", action="fit with shrink=True"),),
        )
        warn(SmallFamilyWarning, advice)
    outside = index[
        has_model & fitted.extent.is_outside(moderated, with_errors=record.scale.has_se)
    ]
    if len(outside):
        advice = Advice(
            "Some rows lie far outside what was fitted, in their statistic or their standard error "
            f"({listing(rows.labels(outside[:5]), len(outside))}).",
            "The model knows little of such tests, and leaves the farthest unshrunk.",
            (
                Remedy("If they are in another unit", action="convert them"),
                Remedy("If the effects have changed", action="fit to recent tests"),
            ),
        )
        warn(InputWarning, advice, topic="outside")


def predict(
    rows: Rows, record: EffectRecord, settings: Settings, names: list[str]
) -> dict[str, Floats]:
    """Return the named columns for new rows.

    The names may include two columns that s-values need. ``weight`` is the number of tests that a
    row stands for under selection, and ``is_listed`` says whether the row passes the fit's cut-off.
    """
    known = record.groups.families
    if known.keys is None:
        rows = replace(rows, families=known)
    signed = estimates.read(rows, settings)[1]
    codes = np.broadcast_to(rows.families.codes, signed.statistic.shape)
    is_test = ~np.isnan(signed.statistic if signed.df is None else signed.statistic + signed.df)
    if known.keys is not None:
        rows.warn_keyless(is_test)
    index = np.flatnonzero(is_test & (codes >= 0))
    counts = seg.sums(codes[index], None, rows.families.n)
    family = record.groups.matched(rows.families, counts)[codes[index]]
    signed = signed.take(index)
    if record.scale.fits_null and len(index):
        signed = _against_stored_null(record, signed, family)
    kept = np.flatnonzero(
        ~np.isnan(signed.statistic) & (record.table["n_tests"].to_numpy() > 0)[family]
    )
    index, family, signed = index[kept], family[kept], signed.take(kept)

    fitted = record.fitted
    # A model of bare statistics uses new standard errors only as the unit of the results, so no
    # error counts as an outlier.
    if signed.se is not None and not record.scale.has_se:
        infinite = np.full(known.n, np.inf)
        limits = fitted.limits._replace(least_log_se=-infinite, largest_log_se=infinite)
        extent = fitted.extent._replace(least_log_se=-infinite, largest_log_se=infinite)
        study = fitted.study._replace(has_se=True)
        fitted = fitted._replace(study=study, limits=limits, extent=extent)
    method = settings.estimator.method
    assert isinstance(method, OfEffects)
    model = Effects(fitted, method.question, method.is_ratio, record.on_lattice)
    points = fitted.study.selected(Points.of(signed, family))
    _warn_of_unlike_rows(record, points, rows, index)
    columns = model.of_statistics(signed, family, has_bounds=True)
    columns["weight"] = columns["is_listed"] = np.ones(len(index))
    cut, chance, width = fitted.study.cut, fitted.study.chance, fitted.study.width
    if cut is not None and chance is not None and width is not None and chance.all():
        selection_at = record.arguments["selection_at"]
        columns["weight"] = signed.weights(Selection(1 / chance, cut, width), family, selection_at)
    elif points.critical is not None:
        columns["is_listed"] = (np.abs(points.t) >= points.critical * (1 - 1e-9)).astype(float)
    result = {name: np.full(len(codes), np.nan) for name in names}
    for name, values in result.items():
        values[index] = columns[name]
    return result
