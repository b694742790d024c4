"""The points of a reliability diagram, with their intervals.

A reliability diagram plots the share of true nulls against the score, in bins or smoothed. The
share is estimated from known labels, or else from pseudo-labels, which are computed from the
p-values and stand in for the unknown truth.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.engine.assessment.forecasts import Assessment, Forecasts
from pdlfdr.engine.call import Scoring
from pdlfdr.engine.intake import Intake
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.assessment import kernel, tally, verdict
from pdlfdr.stats.estimation import intervals
from pdlfdr.stats.estimation.pi0 import in_tail

LEVEL = 0.95  # This is the confidence level of the diagram's intervals.
# Clusters widen the intervals of a smoothed diagram. The widening is measured at the scores
# _ANCHORS and interpolated between them. Its kernel is at least _NARROWEST wide, so that it covers
# the scores between two anchors.
_ANCHORS, _NARROWEST = np.arange(11) / 10, 0.03
# A plot joins bins until each has a tenth of the rows, but within these limits. A mean of n
# pseudo-labels has a relative error of 1 / √n, so the limits give errors of 20% and 10%.
_FULL_BIN = (25, 100)


def table(assessment: Assessment, scoring: Scoring) -> pd.DataFrame:
    """A row per family, score and point."""
    return assessment.families.table(*points(assessment, scoring))


def points(assessment: Assessment, scoring: Scoring) -> tuple[dict[str, Array], Ints]:
    """Return the columns of ``table``, and the family of each row."""
    parts = []
    for name in assessment.tallies:
        columns = _points(assessment, name, scoring)
        keep = np.ones(columns["n"].shape, dtype=bool)
        # Bins that a rule has found can have no width, so the empty ones are left out.
        if isinstance(scoring.bins, str) and scoring.bandwidth is None:
            keep = (columns["n"] > 0) | (columns["n"].sum(axis=1, keepdims=True) == 0)
        flat = {key: values[keep] for key, values in columns.items()}
        parts.append(
            (keep.nonzero()[0], {"score": np.full(keep.sum(), name, dtype=object), **flat})
        )
    family = np.concatenate([part_family for part_family, _ in parts])
    order = np.argsort(family, kind="stable")
    return {
        key: np.concatenate([part[key] for _, part in parts])[order] for key in parts[0][1]
    }, family[order]


def _points(assessment: Assessment, name: str, scoring: Scoring) -> dict[str, Floats]:
    """Return the diagram of one score, as columns of shape (n_families, n_points).

    With known labels, the null rate is a binomial share, and has Wilson's interval. With
    pseudo-labels, its interval combines the error of the number of tests at the point with the
    error of pi0. Clusters widen both kinds of interval.
    """
    sums = assessment.tallies[name]
    if scoring.bandwidth is None:
        mean, rate = sums.bin_means()
        rows, effective_size = sums.bin_sizes()
        n: Array = rows.round().astype(np.int64)
        extra: dict[str, Array] = {"bin_lower": sums.edges[:, :-1], "bin_upper": sums.edges[:, 1:]}
    else:
        sigma = sums.bandwidths(scoring.width)
        rate, n, effective_size = sums.on_grid(sigma)
        mean = kernel.GRID
        extra = {"bandwidth": np.where(sums.losses[0] > 0, sigma, np.nan)[:, None]}
        extra["in_range"] = kernel.in_range(sums.nodes[0])

    rate = np.where(assessment.cannot_judge(name)[:, None], np.nan, rate)
    inflation = assessment.bin_inflation if scoring.bandwidth is None else assessment.grid_inflation
    widening = inflation.get(name, 1.0)
    pi0_estimate = assessment.pi0_estimate
    if pi0_estimate is None:
        lower, upper = intervals.wilson(rate, effective_size / widening**2, LEVEL)
    else:
        down, up = intervals.count_margins(effective_size, assessment.m[:, None], LEVEL)
        margin = intervals.critical_z(LEVEL) * pi0_estimate.error * assessment.pi0_inflation
        lower, upper = intervals.around(
            rate, (down * widening, up * widening), pi0_estimate.value[:, None], margin[:, None]
        )
    columns = {"mean_score": mean, "null_rate": rate, "null_rate_lower": lower}
    columns |= {"null_rate_upper": upper, "n": n, **extra}
    if scoring.confidence is not None:  # Only the plot asks for this band.
        band = verdict.band(
            mean, effective_size / widening**2, assessment.pi0_error, scoring.confidence
        )
        columns["chance_lower"], columns["chance_upper"] = band
    return {key: np.broadcast_to(values, rate.shape) for key, values in columns.items()}


def allow_for_clusters(
    assessment: Assessment, intake: Intake, forecasts: Mapping[str, Forecasts], scoring: Scoring
) -> None:
    """Record how much dependence within clusters widens each point's interval."""
    clusters = intake.clusters()
    tests = intake.tests
    if clusters is None or (scoring.measuring and scoring.confidence is None):
        return
    assessment.pi0_inflation = clusters.inflation(in_tail(tests), LEVEL)

    def widening(item: Forecasts, weights: Iterable[Floats]) -> Floats:
        factors = []
        for weight in weights:
            # With pseudo-labels, the random quantity is the number of tests at a point. With known
            # labels, it is the mean of their labels.
            influence = np.zeros(len(tests.x))
            residual = (
                1.0 if assessment.pi0_estimate is not None else _residual(item, weight, assessment)
            )
            influence[item.kept] = weight * residual
            factors.append(clusters.inflation(influence, LEVEL))
        return np.column_stack(factors)

    for name, item in forecasts.items():
        bin_number = tally.bin_of(item.score, item.family, item.tally.edges)
        bins = (1.0 * (bin_number == b) for b in range(item.tally.bins.shape[2]))
        assessment.bin_inflation[name] = widening(item, bins)
        assessment.small_inflation[name] = widening(item, [1.0 * (item.score <= tally.SMALL[-1])])
        if scoring.bandwidth is not None:
            sigma = np.maximum(item.tally.bandwidths(scoring.width), _NARROWEST)[item.family]
            at_anchors = widening(
                item, (np.exp(-0.5 * ((item.score - anchor) / sigma) ** 2) for anchor in _ANCHORS)
            )
            interpolation = np.maximum(1 - 10 * np.abs(_ANCHORS[:, None] - kernel.GRID), 0)
            assessment.grid_inflation[name] = at_anchors @ interpolation


def with_fuller_bins(assessment: Assessment) -> Assessment:
    """Return the assessment with sparse bins joined, so that its diagram is less noisy."""
    tallies = {}
    inflation = {}
    for name, sums in assessment.tallies.items():
        tallies[name] = sums.merged(np.clip(sums.bin_sizes()[0].sum(axis=1) / 10, *_FULL_BIN))
        if name in assessment.bin_inflation:
            widening = assessment.bin_inflation[name].copy()
            filled = tallies[name].bins[0] > 0
            # A joined bin takes its parts' largest widening.
            for b in range(widening.shape[1] - 1):
                widening[:, b + 1] = np.maximum(widening[:, b + 1], widening[:, b] * ~filled[:, b])
            inflation[name] = widening
    return replace(assessment, tallies=tallies, bin_inflation=inflation)


def _residual(item: Forecasts, weight: Floats, assessment: Assessment) -> Floats:
    """Return each test's label minus the weighted mean label of its family."""
    total, size = (
        np.bincount(item.family, values, assessment.families.n)
        for values in (weight * item.label, weight)
    )
    residual: Floats = item.label - (total / np.maximum(size, 1e-300))[item.family]
    return residual


def at_scores(
    assessment: Assessment, name: str, score: Floats, family: Ints, scoring: Scoring
) -> Floats:
    """The diagram's height at each test's own score. Tests are in family order."""
    sums = assessment.tallies[name]
    if scoring.bandwidth is not None:
        rate = kernel.at_scores(
            sums.nodes[0], sums.nodes[1], sums.bandwidths(scoring.width), score, family
        )
    else:
        bin_number = tally.bin_of(score, family, sums.edges)
        rate = np.where(bin_number < 0, np.nan, sums.bin_means()[1][family, bin_number])
    return np.where(assessment.cannot_judge(name)[family], np.nan, rate)
