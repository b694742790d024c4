"""The table of ``summary``: each family's pi0, discoveries and rates, with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.estimation import intervals
from pdlfdr.stats.estimation.pi0 import Pi0Estimate, pi0_influence
from pdlfdr.stats.estimation.selection import LARGEST_RATIO
from pdlfdr.stats.models.blocks import is_beyond
from pdlfdr.stats.models.model import CONFIDENCE, Levels, Listed, SummaryColumns, Totals
from pdlfdr.stats.models.observations import Observations
from pdlfdr.stats.models.uncertainty import Uncertainty

_ENDS = ("", "_lower", "_upper")  # These suffixes name an estimate and its two bounds.
# One share is clearly above another if the gap exceeds both _CLEAR_ERRORS standard errors and
# _CLEAR_GAP. The second keeps the small misfit of a smooth curve from counting in a huge family.
_CLEAR_ERRORS, _CLEAR_GAP = 2, 0.02


def count(pi0: Pi0Estimate, score: Floats, listed: Listed, levels: Levels) -> Totals:
    """Count the discoveries and the significant tests. ``score`` is each test's local FDR."""
    tests = listed.tests
    n = tests.n_families
    rejected = score <= levels.alpha
    threshold = np.full(n, -1.0)
    np.maximum.at(threshold, tests.codes[rejected], np.nan_to_num(listed.printed[rejected], nan=-1))
    limit = np.full(n, tests.reporting.limit(levels.significance))
    # A test that is known only by a range counts by the share of it that lies below the level.
    share = tests.known.share_significant(listed.significant, limit)
    weight = tests.weights(listed.selection)
    significant_run = share if weight is None else share * weight
    sums = {
        "missing": listed.n_missing,
        "discoveries": seg.sums(tests.codes[rejected], None, n),
        "significant": seg.sums(tests.codes[listed.significant], None, n),
        "below_level": tests.weighted_sums(share),
        # With unequal weights, the rows exceed their effective number by this much.
        "surplus": tests.counts - tests.present,
        # These count the significant tests that were run, after weighting for selection, and the
        # expected number of nulls among them.
        "run_significant": tests.sums(significant_run),
        "nulls_significant": tests.sums(significant_run * score),
    }
    inflation: Floats | float = 1.0
    if listed.clusters is not None:
        # The FDR is proportional to the count in the upper tail, which gives pi0, divided by the
        # count of significant tests. A test's influence on its logarithm has a term for each.
        n_significant = np.maximum(tests.weighted_sums(listed.significant), 1)[tests.codes]
        influence = pi0_influence(pi0, tests) - listed.significant / n_significant
        inflation = listed.clusters.inflation(influence, levels.confidence or CONFIDENCE)
    return Totals(sums, {"threshold": np.where(threshold < 0, np.nan, threshold)}, inflation)


def columns(
    pi0: Floats,
    at_limit: Sequence[Floats],
    totals: Totals,
    levels: Levels,
    uncertainty: Uncertainty,
) -> SummaryColumns:
    """Return the summary's columns. A family without tests has counts of 0, and no estimates.

    ``at_limit`` holds the local FDR at the significance level, and then its bounds if any. Every
    array has shape (n_families,).
    """
    data = uncertainty.data
    m = data.observed.m

    def estimate(values: Floats) -> Floats:
        return np.where(m > 0, values, np.nan)

    lower, upper = uncertainty.pi0_bounds()
    if callable(data.pi0_choice):
        lower = upper = np.full(len(m), np.nan)
    table: SummaryColumns = {
        "n_tests": (m + totals.sums["surplus"]).round().astype(np.int64),
        "n_missing": totals.sums["missing"].astype(np.int64),
        "pi0": estimate(pi0),
        "pi0_lower": estimate(np.minimum(lower, pi0)),
        "pi0_upper": estimate(np.maximum(upper, pi0)),
        "n_discoveries": totals.sums["discoveries"].astype(np.int64),
        "p_threshold": totals.maxima["threshold"],
        "n_significant": totals.sums["significant"].astype(np.int64),
    }
    estimates = _rates(pi0, at_limit, totals, levels, uncertainty)
    if data.reporting.selection_at is not None:
        ends = uncertainty.extreme_selections
        is_unbounded = (ends[-1].ratio >= LARGEST_RATIO) & (data.estimate is not None)
        estimates |= {
            "selection_ratio": data.selection.ratio,
            "selection_ratio_lower": ends[0].ratio,
            "selection_ratio_upper": np.where(is_unbounded, np.inf, ends[-1].ratio),
            "selection_midpoint": data.selection.midpoint,
            "selection_width": data.selection.width,
        }
    if data.is_pooled:
        estimates["shrink_weight"] = np.zeros(len(m))  # A model that is shrunk fills this in.
    return table | {name: estimate(values) for name, values in estimates.items()}


def _nulls_per_significant(data: Observations, significant: Floats, limit: Floats) -> Floats:
    """Return the share of nulls among the significant tests, if pi0 were 1."""
    tests = significant
    if data.reporting.selection_at is not None:
        tests = data.selection.weigh_count(significant, data.observed, data.reporting)
    return seg.ratio(data.reweighted.m * limit, np.where(tests > 0, tests, np.nan))


class FalseShare(NamedTuple):
    """This class holds the share of nulls among each family's significant tests, estimated in two
    ways.
    """

    by_count: Floats  # This is pi0 m α / #{p ≤ α}, which may exceed 1.
    by_scores: Floats  # This is the mean local FDR of the significant tests.
    is_contradicted: Bools  # This marks where ``by_count`` is clearly above ``by_scores``.

    @classmethod
    def of(cls, pi0: Floats, data: Observations, totals: Totals, significance: float) -> FalseShare:
        """Compute both estimates, and whether they disagree.

        ``by_count`` assumes that the nulls are uniform over (0, α). Conservative tests put fewer
        nulls there, which makes it too high. ``by_scores`` suffers less, because the local FDR is
        capped at 1: it never counts more nulls in a range of p than there are tests. So ``value``
        uses ``by_scores`` where the two clearly disagree.
        """
        n_significant = totals.sums["below_level"]
        limit = np.full(len(n_significant), data.reporting.limit(significance))
        by_count = pi0 * _nulls_per_significant(data, n_significant, limit)
        by_scores = seg.ratio(totals.sums["nulls_significant"], totals.sums["run_significant"])
        share = np.minimum(by_count, 1)
        error = np.sqrt(seg.ratio(share, n_significant))
        is_contradicted = share - by_scores > np.maximum(_CLEAR_ERRORS * error, _CLEAR_GAP)
        return cls(by_count, by_scores, is_contradicted)

    @property
    def value(self) -> Floats:
        return np.where(self.is_contradicted, self.by_scores, np.minimum(self.by_count, 1.0))


def _fdr_bounds(
    data: Observations, totals: Totals, limit: Floats, level: float, scale: Floats
) -> intervals.Pair:
    """Return bounds for ``scale`` · pi0 m α / #{p ≤ α}, as (n_families,) arrays.

    The log margins of the count and of pi0 are widened for clusters, and combined by
    ``intervals.around``.
    """
    m = data.observed.m
    pi0 = data.pi0_estimate
    significant = totals.sums["below_level"]
    # A significant test cannot be in the upper tail, so the two counts are negatively correlated.
    # That adds 2 / m to the variance of the logarithm of their ratio.
    error = np.sqrt(pi0.error**2 + (pi0.error > 0) * 2 / np.maximum(m, 1))
    down, up = intervals.count_margins(significant, m, level)
    rate = np.minimum(scale * pi0.value * _nulls_per_significant(data, significant, limit), 1.0)
    inflation = totals.inflation
    pi0_margin = intervals.critical_z(level) * error * inflation
    return intervals.around(rate, (down * inflation, up * inflation), pi0.value, pi0_margin)


def _rates(
    pi0: Floats,
    at_limit: Sequence[Floats],
    totals: Totals,
    levels: Levels,
    uncertainty: Uncertainty,
) -> dict[str, Floats]:
    """Return the FDR of the significant tests, and the local FDR at the significance level.

    Each comes with bounds if a confidence level was given. The FDR is ``FalseShare.value``. Its
    interval covers ``_fdr_bounds`` for each of ``uncertainty.variants``, and reaches down to the
    mean local FDR. Where the two estimates disagree, it also covers Wilson's interval for that
    mean. A rate is NaN if it depends on tests that are absent.
    """
    data = uncertainty.data
    reporting = data.reporting
    family = np.arange(data.observed.n_families)
    limit = np.full(len(family), reporting.limit(levels.significance))
    share = FalseShare.of(pi0, data, totals, levels.significance)
    fdr = [share.value]
    if (level := levels.confidence) is not None:
        scale = np.where(share.is_contradicted, seg.ratio(share.by_scores, share.by_count), 1)
        bounds = [
            _fdr_bounds(variant, totals, limit, level, scale) for variant in uncertainty.variants
        ]
        n_effective = totals.sums["below_level"] / totals.inflation**2
        binomial = intervals.wilson(share.by_scores, n_effective, level)
        lower, upper = intervals.envelope(bounds)
        lower = np.fmin(lower, np.where(share.is_contradicted, binomial[0], share.by_scores))
        upper = np.maximum(upper, np.where(share.is_contradicted, binomial[1], 0))
        fdr += [np.minimum(lower, fdr[0]), np.clip(upper, fdr[0], 1.0)]
    # If the significance level is at or below a declared cut-off, no significant test is absent, so
    # the FDR is known. The local FDR at the level may still be unknown, because it depends on the
    # position of the next p-value, which may be absent.
    beyond = is_beyond(data.knots, limit, family)
    covered = levels.significance <= (reporting.selected_below or 0)
    cut = reporting.selected_below is not None and not covered
    return {
        name + end: np.where(unknown, np.nan, values)
        for name, rate, unknown in (
            ("fdr_significant", fdr, (beyond & (not covered)) | (cut and reporting.has_absent)),
            ("local_fdr_at_significance", at_limit, beyond | cut),
        )
        for end, values in zip(_ENDS, rate, strict=False)
    }
