"""Tests for selective reporting, and for the fit of its model. All use ``z_mixture``.

The selection function w gives a result's relative probability of being reported. Each test of one w
against another is a likelihood ratio test, with the deviance divided by the dispersion.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.weights import p_value, z_score
from pdlfdr.stats.checks.finding import FEW_TESTS, alarm_z
from pdlfdr.stats.estimation.selection import Estimate, FamilyFit, can_be_fitted
from pdlfdr.stats.estimation.z_histogram import BIN_WIDTH, Printed
from pdlfdr.stats.estimation.z_mixture import FORMS, LOG_RATIOS, n_free

# These significance thresholds are in common use. Gradual selection is sought only at the first.
USUAL = (0.05, 0.01, 0.1)
# The results of t tests with few degrees of freedom can look like selection. These are the prior
# odds of that rival explanation. They are ten times the odds used when the user asks for an
# estimate, because this check runs unasked. Such t tests then raise a false alarm in at most 7% of
# runs (docs/accuracy.md).
_ODDS_OF_RIVAL = 0.01
# A smaller ratio moves the results by less than their noise in any real literature.
LEAST_RATIO = 1.3
# Another threshold than .05 is named only if its statistic is larger by this much: a likelihood
# ratio of 20. Gradual selection at .05 looks much like a step at .10, and corrects for it too.
_OTHER_THRESHOLD = 6.0
# A model misfits only if the counts are also off by this root mean square share. Rounding and
# dependence leave up to 0.08 in the literatures of tests/test_real_data.py.
_LEAST_MISFIT = 0.12
# To save time, a family is fitted only if the statistic of ``is_suspect`` comes within this many
# standard errors of its critical value. That loses no finding in the simulations TUNED_ON of
# tests/benchmarks/selection.py.
_SLACK = 1.0
# ``is_suspect`` compares three adjacent windows of equal width, among the four bins on each side of
# the threshold. Each row holds the edges of three such windows.
_TRIPLES = np.array([[3, 4, 5, 6], [1, 3, 5, 7], [2, 4, 6, 8], [0, 2, 4, 6]])
# These weights give log(middle) less the mean log of the outer two.
_BEND = np.array([-0.5, 1, -0.5])
# A mixture of normals lets log(middle) exceed the mean log of the outer two by at most this.
_NORMAL_BEND = ((_TRIPLES[:, 1] - _TRIPLES[:, 0]) * BIN_WIDTH) ** 2 / 2


class Sign(NamedTuple):
    """The clearest selection in each family, as (n_families,) arrays."""

    where: Bools
    threshold: Floats
    ratio: Floats  # This is the selection ratio of the best-fitting w.
    is_gradual: Bools  # This says whether that w fits clearly better than the best step.


def usual(reporting: Reporting) -> tuple[float, ...]:
    """The usual thresholds that lie well inside the analysed range."""
    return tuple(threshold for threshold in USUAL if threshold < 0.8 * reporting.truncation)


@cache
def quick_edges(thresholds: tuple[float, ...]) -> Floats:
    """Return the p-values at which ``is_suspect`` needs counts: (n_thresholds, n_triples, 4)."""
    z = z_score(np.array(thresholds))[:, None, None] + (_TRIPLES - 4) * BIN_WIDTH
    return p_value(np.maximum(z, 0))


def is_suspect(at_most: Floats | Ints, at_level: float) -> Bools:
    """Whether the histogram bends more sharply than a mixture of normals can.

    ``at_most`` has the counts up to ``quick_edges``. The result lacks its last axis.

    With the counts a, b and c of three adjacent windows, the bend is log b − (log a + log c) / 2.
    Its standard error comes from treating the counts as Poisson.
    """
    counts = at_most[..., :-1] - at_most[..., 1:] + 0.5
    bend = np.log(counts).dot(_BEND) - _NORMAL_BEND
    error = np.sqrt((1 / np.maximum(counts, 3)).dot(_BEND**2))
    return np.asarray(bend > (alarm_z(at_level) - _SLACK) * error)


def _suspects(
    printed: Printed, thresholds: tuple[float, ...], asked: Bools, at_level: float
) -> Ints:
    """Return those ``asked`` families that may show selection, and so are worth a full fit."""
    families = np.flatnonzero(asked & (printed.n_rows >= FEW_TESTS))
    if not (thresholds and len(families)):
        return families[:0]
    edges = np.minimum(quick_edges(thresholds) / printed.reporting.truncation, 1)
    at_most = printed.exact.even_count(edges.reshape(1, -1), families)
    suspect = is_suspect(at_most.reshape(-1, *edges.shape), at_level).any(axis=(1, 2))
    # The screen counts only exact p-values, so it cannot clear a family with censored values near a
    # threshold.
    for bounds in (printed.below, printed.above):
        if bounds is not None:
            suspect |= bounds.largest[families] >= edges.min()
    return families[suspect]


def find(
    printed: Printed,
    thresholds: tuple[float, ...],
    asked: Bools,
    at_level: float,
) -> Sign:
    """Test each of the ``asked`` families for selection, at the significance level ``at_level``.

    At each threshold, the statistic is twice the log likelihood ratio of the best selection
    function against no selection. A family is flagged if that exceeds the square of the one-sided
    normal quantile, and the fitted selection ratio exceeds ``LEAST_RATIO``. ``asked`` is an
    (n_families,) mask.
    """
    n = len(asked)
    sign = Sign(np.zeros(n, dtype=bool), np.zeros(n), np.ones(n), np.zeros(n, dtype=bool))
    if not len(families := _suspects(printed, thresholds, asked, at_level)):
        return sign
    to_beat = np.full(n, -np.inf)
    critical = alarm_z(at_level) ** 2
    for threshold in thresholds:
        is_main = threshold == (printed.reporting.selection_at or USUAL[0])
        n_forms = len(FORMS) if is_main else 1
        for g, histogram in printed.histograms(threshold, families).items():
            if not can_be_fitted(histogram):
                continue
            fit = FamilyFit.of(histogram, printed.df[g], n_forms, _ODDS_OF_RIVAL)
            # Of two versions of the counts, the one that shows less selection decides.
            statistic = -2 * fit.log_likelihood[:, 0, 0].max()
            ratio = np.exp(LOG_RATIOS[fit.log_likelihood[0].max(axis=0).argmax()])
            sign.where[g] |= statistic > critical and ratio > LEAST_RATIO
            if statistic > to_beat[g]:
                to_beat[g] = statistic + _OTHER_THRESHOLD * is_main
                sign.threshold[g] = threshold
                sign.ratio[g] = ratio
                sign.is_gradual[g] = -2 * fit.log_likelihood_of_step > critical
    return sign


def lower_step(printed: Printed, cut: float, asked: Bools, at_level: float) -> Sign:
    """Test for a further step among the results with p ≤ ``cut``."""
    thresholds = tuple(threshold for threshold in usual(printed.reporting) if threshold < 0.8 * cut)
    return find(printed.up_to(cut), thresholds, asked, at_level)


def misfit(estimate: Estimate, inflation: Floats | float, allowed: float) -> Floats:
    """Return each family's root mean square relative error of the counts, or 0 if it is unclear.

    The error is √((deviance − φ df) / n_rows), where the dispersion φ grows with the square of
    ``inflation``, the factor by which dependence widens the standard error of a count. It is
    reported if the χ² test of deviance / φ has a p-value under ``allowed``, and the error exceeds
    ``_LEAST_MISFIT``. The result is an (n_families,) array.
    """
    from scipy.special import chdtrc

    error = np.zeros(estimate.n_families)
    design_effect = np.broadcast_to(np.square(inflation), error.shape)
    for g, fit in estimate.fits.items():
        noise = design_effect[g] * fit.histogram.rows_per_exact
        df = n_free(int(fit.histogram.is_used.sum()))
        if chdtrc(df, fit.deviance / noise) < allowed:
            n_rows = fit.histogram.counts[0] @ fit.histogram.is_used
            error[g] = np.sqrt((fit.deviance - noise * df) / n_rows)
    return error * (error > _LEAST_MISFIT)
