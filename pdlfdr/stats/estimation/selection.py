"""Selective reporting: each row above a threshold stands for several tests. Not in the paper.

The model is that of Mathur and VanderWeele (2020): one step, at one threshold.

References
----------
Mathur and VanderWeele (2020), J. R. Stat. Soc. C 69, 1091-1119.
"""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.spreading import Imputation
from pdlfdr.stats.estimation import density_step, smooth
from pdlfdr.stats.estimation.density_step import Step
from pdlfdr.stats.estimation.intervals import between_variance

# The next four were chosen on TUNED_ON in tests/benchmarks/selection.py.
# The log step is shrunk toward 0 along a logistic curve: by half at this many standard errors.
_MIDPOINT_Z = 2.4
# The slope of that logistic curve.
_SHARPNESS = 4.0
# The least error of the log step from the smooth method's shapes, none of which fits exactly.
_MISFIT = 0.08
# The bias of the log step that the interval allows for, where the density bends too sharply.
_BIAS = 0.05
# The shapes are not used if the rounding is wider than this, and so than their bins near .05.
_COARSEST = 0.005
# The two estimates disagree beyond this many standard errors of their difference: the usual 2.
_DISAGREE_Z = 2
# A warning comes if imputed rows move the ratio by more than the usual width of its interval.
_BY_GUESS = np.log(1.5)


class Ratio(NamedTuple):
    """Per family, how many tests a row above the threshold stands for; and the step behind it."""

    value: Floats
    step: Step | None = None
    # The families whose estimate hangs on where their "ns" or "< x" rows were placed.
    by_guess: Bools | None = None

    @property
    def unknown(self) -> Bools:
        """The families in which an estimate had nothing to go on."""
        if self.step is None:
            return np.zeros(len(self.value), dtype=bool)
        return np.isinf(self.step.error)

    def bounds(self, level: float, inflation: Floats | float) -> tuple[Floats, Floats]:
        """The confidence interval of the ratio. ``inflation`` widens it for dependent tests."""
        if self.step is None:
            return self.value, self.value
        error = np.hypot(self.step.widened(inflation), _BIAS)
        margin = NormalDist().inv_cdf(0.5 + level / 2) * error
        with np.errstate(over="ignore"):
            lower = np.exp(self.step.size - margin)
            upper = np.exp(self.step.size + margin)
        return np.clip(lower, 1, self.value), np.maximum(upper, self.value)


def estimate(
    observed: Sample,
    reporting: Reporting,
    typed: Sample | None,
    imputation: Imputation | None,
    *,
    pooled: bool,
) -> Ratio:
    """Estimate each family's selection ratio from the step in its density at the threshold.

    The ratio is exp(w max(s, 0)), where s is the log step and w rises from 0 to 1 with the
    evidence for it. ``typed`` holds the tests that were given as ``< x``. With ``pooled``, the
    families' steps are first shrunk toward their mean.
    """
    assert reporting.selection_at is not None
    step = density_step.measure(
        observed, reporting.selection_at, reporting, typed, np.arange(observed.n_families)
    )
    one_sided = _rows_below(observed, reporting) > observed.m - 0.5
    step = step._replace(
        size=np.where(one_sided, 0, step.size),
        error=np.where(one_sided, np.inf, step.error),
        evidence=np.where(one_sided, 0, step.evidence),
    )
    has_imputed = (
        np.zeros(observed.n_families, dtype=bool) if imputation is None else imputation.counts > 0
    )
    step = _combine_with_shapes(step, observed, reporting, typed, ~has_imputed)
    by_guess = None
    if imputation is not None:
        step, by_guess = _allow_for_imputation(step, imputation, reporting, typed)
    if pooled and np.isfinite(step.error).sum() > 1:
        step = _pool(step)
    trust = 0.5 + 0.5 * np.tanh(_SHARPNESS / 2 * (step.evidence - _MIDPOINT_Z))
    return Ratio(np.exp(np.maximum(step.size, 0) * trust), step, by_guess)


def _allow_for_imputation(
    step: Step, imputation: Imputation, reporting: Reporting, typed: Sample | None
) -> tuple[Step, Bools]:
    """Widen the step's error to that of the exact values: imputed rows say nothing about shape.

    The imputed rows may also lie far from the threshold, where they would not count at all. The
    error therefore grows by half of the difference that they make.
    """
    known = replace(imputation.known, m=imputation.known.present)
    exact = density_step.measure(
        known, reporting.selection_at or 0, reporting, typed, np.arange(known.n_families)
    )
    imputed = imputation.counts > 0
    difference = np.abs(exact.size - step.size)
    uninformed = imputed & (np.isinf(exact.error) | imputation.lacks_guides)
    error = np.where(
        imputed, np.hypot(np.maximum(exact.error, step.error), difference / 2), step.error
    )
    size = np.where(uninformed, 0, step.size)
    error = np.where(uninformed, np.inf, error)
    evidence = np.where(imputed, np.minimum(step.evidence, size / error), step.evidence)
    by_guess = (uninformed & np.isfinite(step.error)) | (imputed & (difference > _BY_GUESS))
    return step._replace(size=size, error=error, evidence=evidence), by_guess


def _combine_with_shapes(
    step: Step, observed: Sample, reporting: Reporting, typed: Sample | None, usable: Bools
) -> Step:
    """Precision-weighted mean of the log step from the regression and that from the shapes.

    The smooth method's shapes read the step from the whole histogram, which takes a third off its
    variance in a small family. Their weight falls where the two estimates disagree.
    """
    usable = (
        usable
        & np.isfinite(step.error)
        & ~density_step.has_two_decimals(observed, reporting, np.arange(observed.n_families))
    )
    if typed is not None:  # the shapes cannot allow for heaps
        usable &= typed.sizes == 0
    if reporting.rounding_width > _COARSEST or not usable.any():
        return step
    below = np.maximum(_rows_below(observed, reporting), 0.5)
    above = np.maximum(observed.m - below, 0.5)
    log_odds, variance = smooth.odds_below(observed, reporting)
    size = np.log(below / above) - log_odds
    variance = variance + 1 / below + 1 / above
    variance_saved = np.where(usable, np.maximum(step.error**2 - variance, 0), 0)
    misfit = np.maximum((size - step.size) ** 2 - _DISAGREE_Z**2 * variance_saved, _MISFIT**2)
    weight = variance_saved / (variance_saved + misfit)
    size = step.size + weight * (size - step.size)
    error = np.sqrt(step.error**2 - weight * variance_saved)
    # The interval keeps the regression's width, which does not rest on any shape.
    return step._replace(size=size, evidence=np.where(weight > 0, size / error, step.evidence))


def _pool(step: Step) -> Step:
    """Pull each family toward the mean, as in DerSimonian and Laird's random-effects model."""
    precision = step.error**-2
    # The variance between families is itself uncertain, so it is never taken as quite 0: its
    # excess is at least half the standard deviation of Q.
    least_excess = np.sqrt((np.count_nonzero(precision) - 1) / 2)
    between = between_variance(step.size, precision, least_excess)
    weight = precision / (1 + between * precision)
    mean = weight @ step.size / weight.sum()
    shrinkage = 1 / (1 + between * precision)
    size = step.size + shrinkage * (mean - step.size)
    error = np.sqrt(between * shrinkage + shrinkage**2 / weight.sum())
    # Whether there is selection at all is judged from all the families together.
    joint_evidence = mean * np.sqrt(weight.sum())
    return step._replace(
        size=size, error=error, evidence=np.maximum(size / error, joint_evidence * (size > 0))
    )


def _rows_below(observed: Sample, reporting: Reporting) -> Floats:
    return observed.count(np.array([[reporting.selection_threshold]]))[:, 0]


def weigh(observed: Sample, reporting: Reporting, ratio: Floats) -> Sample:
    """All the tests that were run: each row above the threshold counts ``ratio`` times."""
    points = observed.distinct()
    below = _rows_below(observed, reporting)
    rank = points.ranks()
    rank = rank + points.each(ratio - 1) * np.maximum(rank - points.each(below), 0)
    return Sample(points.x, points.start, observed.m + (ratio - 1) * (observed.m - below), rank)


def weigh_count(rows: Floats, observed: Sample, reporting: Reporting, ratio: Floats) -> Floats:
    """Per family, the number of tests that its ``rows`` smallest p-values stand for."""
    return rows + (ratio - 1) * np.maximum(rows - _rows_below(observed, reporting), 0)
