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
# The estimate is shrunk toward no step along a logistic curve: by half when the step is this many
# standard errors high, and with this slope.
_MIDPOINT_Z, _SHARPNESS = 2.4, 4.0
# How far the log step from the shapes is off, at least, because no shape is quite the family's.
_MISFIT = 0.08
# The interval allows this much for a density that bends too sharply for the regression.
_BIAS = 0.05
# The shapes are not used beside rounding that is wider than their bins near .05.
_COARSEST = 0.005
# The two estimates disagree beyond this many standard errors of their difference.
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
        return (
            np.zeros(len(self.value), dtype=bool)
            if self.step is None
            else np.isinf(self.step.error)
        )

    def bounds(self, level: float, inflation: Floats | float) -> tuple[Floats, Floats]:
        if self.step is None:
            return self.value, self.value
        margin = NormalDist().inv_cdf(0.5 + level / 2) * np.hypot(
            self.step.widened(inflation), _BIAS
        )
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
    """The step at the threshold, pulled to none unless it is clear."""
    assert reporting.selection_at is not None
    found = density_step.measure(
        observed, reporting.selection_at, reporting, typed, np.arange(observed.n_families)
    )
    one_sided = _rows_below(observed, reporting) > observed.m - 0.5
    found = found._replace(
        size=np.where(one_sided, 0, found.size),
        error=np.where(one_sided, np.inf, found.error),
        evidence=np.where(one_sided, 0, found.evidence),
    )
    guessed = (
        np.zeros(observed.n_families, dtype=bool) if imputation is None else imputation.counts > 0
    )
    found = _sharpen(found, observed, reporting, typed, ~guessed)
    by_guess = None
    if imputation is not None:
        found, by_guess = _allow_for_imputation(found, imputation, reporting, typed)
    if pooled and np.isfinite(found.error).sum() > 1:
        found = _pool(found)
    trust = 0.5 + 0.5 * np.tanh(_SHARPNESS / 2 * (found.evidence - _MIDPOINT_Z))
    return Ratio(np.exp(np.maximum(found.size, 0) * trust), found, by_guess)


def _allow_for_imputation(
    found: Step, imputation: Imputation, reporting: Reporting, typed: Sample | None
) -> tuple[Step, Bools]:
    """Imputed rows are no observations of shape, so the error is that of the exact values.

    The imputed rows may also lie far from the threshold, where they would not count at all. The
    error therefore grows by half of the difference that they make.
    """
    known = replace(imputation.known, m=imputation.known.present)
    exact = density_step.measure(
        known, reporting.selection_at or 0, reporting, typed, np.arange(known.n_families)
    )
    imputed = imputation.counts > 0
    moved = np.abs(exact.size - found.size)
    blind = imputed & (np.isinf(exact.error) | imputation.lacks_guides)
    error = np.where(
        imputed, np.hypot(np.maximum(exact.error, found.error), moved / 2), found.error
    )
    size = np.where(blind, 0, found.size)
    error = np.where(blind, np.inf, error)
    evidence = np.where(imputed, np.minimum(found.evidence, size / error), found.evidence)
    by_guess = (blind & np.isfinite(found.error)) | (imputed & (moved > _BY_GUESS))
    return found._replace(size=size, error=error, evidence=evidence), by_guess


def _sharpen(
    found: Step, observed: Sample, reporting: Reporting, typed: Sample | None, usable: Bools
) -> Step:
    """Lean on the smooth method's shapes, as far as they are more precise and do not disagree.

    They read the step from the whole histogram, which takes a third off its variance in a small
    family.
    """
    usable = (
        usable
        & np.isfinite(found.error)
        & ~density_step.has_two_decimals(observed, reporting, np.arange(observed.n_families))
    )
    if typed is not None:  # the shapes cannot allow for heaps
        usable &= typed.sizes == 0
    if reporting.rounding_width > _COARSEST or not usable.any():
        return found
    below = np.maximum(_rows_below(observed, reporting), 0.5)
    above = np.maximum(observed.m - below, 0.5)
    odds, variance = smooth.odds_below(observed, reporting)
    size = np.log(below / above) - odds
    variance = variance + 1 / below + 1 / above
    variance_saved = np.where(usable, np.maximum(found.error**2 - variance, 0), 0)
    misfit = np.maximum((size - found.size) ** 2 - _DISAGREE_Z**2 * variance_saved, _MISFIT**2)
    weight = variance_saved / (variance_saved + misfit)
    size = found.size + weight * (size - found.size)
    error = np.sqrt(found.error**2 - weight * variance_saved)
    # The interval keeps the regression's width, which does not rest on any shape.
    return found._replace(size=size, evidence=np.where(weight > 0, size / error, found.evidence))


def _pool(found: Step) -> Step:
    """Pull each family toward the mean, as in DerSimonian and Laird's random-effects model."""
    precision = found.error**-2
    # The variance between families is itself uncertain, so it is never taken as quite 0: its
    # excess is at least half the standard deviation of Q.
    least = np.sqrt((np.count_nonzero(precision) - 1) / 2)
    between = between_variance(found.size, precision, least)
    weight = precision / (1 + between * precision)
    mean = weight @ found.size / weight.sum()
    shrinkage = 1 / (1 + between * precision)
    size = found.size + shrinkage * (mean - found.size)
    error = np.sqrt(between * shrinkage + shrinkage**2 / weight.sum())
    # Whether there is selection at all is judged from all the families together.
    shared = mean * np.sqrt(weight.sum())
    return found._replace(
        size=size, error=error, evidence=np.maximum(size / error, shared * (size > 0))
    )


def _rows_below(observed: Sample, reporting: Reporting) -> Floats:
    return observed.count(np.array([[reporting.selection_threshold]]))[:, 0]


def weigh(observed: Sample, reporting: Reporting, ratio: Floats) -> Sample:
    """All the tests that were run, as distinct points."""
    points = observed.distinct()
    below = _rows_below(observed, reporting)
    rank = points.ranks()
    rank = rank + points.each(ratio - 1) * np.maximum(rank - points.each(below), 0)
    return Sample(points.x, points.start, observed.m + (ratio - 1) * (observed.m - below), rank)


def weigh_count(rows: Floats, observed: Sample, reporting: Reporting, ratio: Floats) -> Floats:
    """The tests that each family's smallest so many rows stand for."""
    return rows + (ratio - 1) * np.maximum(rows - _rows_below(observed, reporting), 0)
