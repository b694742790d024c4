"""The table of ``summary``: each family's pi0, discoveries and rates, with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation import intervals
from pdlfdr.stats.estimation.selection import weigh_count
from pdlfdr.stats.models.base import CONFIDENCE, Fit, Levels, Listed, Table, Totals

if TYPE_CHECKING:
    from pdlfdr.stats.models.curves import Curve
    from pdlfdr.stats.models.uncertainty import Uncertainty

_ENDS = ("", "_lower", "_upper")  # of the names of an estimate and its two bounds


def count(curve: Curve, score: Floats, listed: Listed, levels: Levels) -> Totals:
    """Count the discoveries and the significant tests. ``score`` is each test's local FDR."""
    tests = listed.tests
    n = tests.n_families
    rejected = score <= levels.alpha
    threshold = np.full(n, -1.0)
    np.maximum.at(threshold, tests.codes[rejected], np.nan_to_num(listed.printed[rejected], nan=-1))
    limit = np.full(n, tests.reporting.limit(levels.significance))
    sums = {
        "missing": listed.n_missing,
        "discoveries": seg.sums(tests.codes[rejected], None, n),
        "significant": seg.sums(tests.codes[listed.significant], None, n),
        # The same, with each range or bound counted by its share below the level.
        "below_level": tests.sums(tests.known.share_significant(listed.significant, limit)),
    }
    inflation: Floats | float = 1.0
    if listed.clusters is not None:
        # The rate is the count in the upper tail (through pi0) over that of significant tests.
        n_significant = np.maximum(sums["significant"], 1)[tests.codes]
        influence = curve.pi0_influence(tests) - listed.significant / n_significant
        inflation = listed.clusters.inflation(influence, levels.confidence or CONFIDENCE)
    return Totals(sums, {"threshold": np.where(threshold < 0, np.nan, threshold)}, inflation)


def columns(curve: Curve, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> Table:
    """The columns, in their order. A family without tests has counts of 0, and no estimates."""
    fit = uncertainty.fit
    m = fit.observed.m

    def estimate(values: Floats) -> Floats:
        return np.where(m > 0, values, np.nan)

    lower, upper = uncertainty.pi0_bounds()
    if callable(fit.estimator.pi0):
        lower = upper = np.full(len(m), np.nan)
    table: Table = {
        "n_tests": m.round().astype(np.int64),
        "n_missing": totals.sums["missing"].astype(np.int64),
        "pi0": estimate(curve.pi0),
        "pi0_lower": estimate(np.minimum(lower, curve.pi0)),
        "pi0_upper": estimate(np.maximum(upper, curve.pi0)),
        "n_discoveries": totals.sums["discoveries"].astype(np.int64),
        "p_threshold": totals.maxima["threshold"],
        "n_significant": totals.sums["significant"].astype(np.int64),
    }
    estimates = _rates(curve, totals, levels, uncertainty)
    if fit.ratio is not None:
        ratios = fit.ratio.value, *fit.ratio.bounds(uncertainty.level, uncertainty.ratio_inflation)
        estimates |= {f"selection_ratio{end}": v for end, v in zip(_ENDS, ratios, strict=True)}
    if fit.estimator.method.pools:
        estimates["shrink_weight"] = curve.shrink_weight
    return table | {name: estimate(values) for name, values in estimates.items()}


def _nulls_per_significant(fit: Fit, significant: Floats, limit: Floats) -> Floats:
    """The share of nulls among the significant tests, if pi0 were 1."""
    tests = weigh_count(significant, fit.observed, fit.reporting, fit.selection_ratio)
    return seg.ratio(fit.reweighted.m * limit, np.where(tests > 0, tests, np.nan))


def _fdr_bounds(fit: Fit, totals: Totals, limit: Floats, level: float) -> intervals.Pair:
    m = fit.observed.m
    pi0 = fit.pi0_estimate
    significant = totals.sums["below_level"]
    # A test that is significant is not in the upper tail, so the two counts vary oppositely.
    error = np.sqrt(pi0.error**2 + (pi0.error > 0) * 2 / np.maximum(m, 1))
    down, up = intervals.count_margins(significant, m, level)
    rate = np.minimum(pi0.value * _nulls_per_significant(fit, significant, limit), 1.0)
    wider = totals.inflation
    pi0_margin = intervals.critical_z(level) * error * wider
    return intervals.around(rate, (down * wider, up * wider), pi0.value, pi0_margin)


def _rates(
    curve: Curve, totals: Totals, levels: Levels, uncertainty: Uncertainty
) -> dict[str, Floats]:
    """The false share of the significant tests, and the local FDR of one that just made it."""
    fit = uncertainty.fit
    reporting = fit.reporting
    family = np.arange(fit.observed.n_families)
    limit = np.full(len(family), reporting.limit(levels.significance))
    per_null = _nulls_per_significant(fit, totals.sums["below_level"], limit)
    fdr = [np.minimum(curve.pi0 * per_null, 1.0)]
    local = [curve.at(limit, family)]
    if (level := levels.confidence) is not None:
        bounds = (_fdr_bounds(one, totals, limit, level) for one in uncertainty.fits)
        lower, upper = intervals.envelope(bounds)
        fdr += [np.minimum(lower, fdr[0]), np.clip(upper, fdr[0], 1.0)]
        local += curve.bounds_at(limit, family)
    # A declared cut-off says that no test below it is absent, though not where the next one lies.
    beyond = curve.is_beyond(limit, family)
    covered = levels.significance <= (reporting.selected_below or 0)
    cut = reporting.selected_below is not None and not covered
    return {
        name + end: np.where(unknown, np.nan, values)
        for name, rate, unknown in (
            ("fdr_significant", fdr, (beyond & (not covered)) | (cut and reporting.has_absent)),
            ("local_fdr_at_significance", local, beyond | cut),
        )
        for end, values in zip(_ENDS, rate, strict=False)
    }
