"""The points of a reliability diagram, with their intervals."""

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

LEVEL = 0.95  # of the diagram's intervals
# The design effect of a smoothed diagram is measured at these scores, with a kernel at least wide
# enough to reach between them, and is interpolated.
_ANCHORS, _NARROWEST = np.arange(11) / 10, 0.03
# A plot joins bins until each has a tenth of the rows, within these limits: a mean of n
# pseudo-labels has a relative error of 1 / √n, so 20% to 10%.
_FULL_BIN = (25, 100)


def table(assessment: Assessment, scoring: Scoring) -> pd.DataFrame:
    """A row per family, score and point."""
    return assessment.families.table(*points(assessment, scoring))


def points(assessment: Assessment, scoring: Scoring) -> tuple[dict[str, Array], Ints]:
    """The columns of that table, and the family of each row."""
    parts = []
    for name in assessment.tallies:
        found = _points(assessment, name, scoring)
        keep = np.ones(found["n"].shape, dtype=bool)
        if (
            isinstance(scoring.bins, str) and scoring.bandwidth is None
        ):  # some of those have no width
            keep = (found["n"] > 0) | (found["n"].sum(axis=1, keepdims=True) == 0)
        flat = {key: values[keep] for key, values in found.items()}
        parts.append(
            (keep.nonzero()[0], {"score": np.full(keep.sum(), name, dtype=object), **flat})
        )
    family = np.concatenate([owner for owner, _ in parts])
    order = np.argsort(family, kind="stable")
    return {
        key: np.concatenate([part[key] for _, part in parts])[order] for key in parts[0][1]
    }, family[order]


def _points(assessment: Assessment, name: str, scoring: Scoring) -> dict[str, Floats]:
    sums = assessment.tallies[name]
    if scoring.bandwidth is None:
        mean, rate = sums.bin_means()
        rows, effective = sums.bin_sizes()
        n: Array = rows.round().astype(np.int64)
        extra: dict[str, Array] = {"bin_lower": sums.edges[:, :-1], "bin_upper": sums.edges[:, 1:]}
    else:
        sigma = sums.bandwidths(scoring.width)
        rate, n, effective = sums.on_grid(sigma)
        mean = kernel.GRID
        extra = {"bandwidth": np.where(sums.losses[0] > 0, sigma, np.nan)[:, None]}
        extra["in_range"] = kernel.in_range(sums.nodes[0])

    rate = np.where(assessment.cannot_judge(name)[:, None], np.nan, rate)
    inflation = assessment.bin_inflation if scoring.bandwidth is None else assessment.grid_inflation
    wider = inflation.get(name, 1.0)
    share = assessment.pi0_estimate
    if share is None:
        lower, upper = intervals.wilson(rate, effective / wider**2, LEVEL)
    else:
        down, up = intervals.count_margins(effective, assessment.m[:, None], LEVEL)
        margin = intervals.critical_z(LEVEL) * share.error * assessment.pi0_inflation
        lower, upper = intervals.around(
            rate, (down * wider, up * wider), share.value[:, None], margin[:, None]
        )
    columns = {"mean_score": mean, "null_rate": rate, "null_rate_lower": lower}
    columns |= {"null_rate_upper": upper, "n": n, **extra}
    if scoring.confidence is not None:  # only the plot asks for this
        band = verdict.band(mean, effective / wider**2, assessment.pi0_error, scoring.confidence)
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
            # With pseudo-labels only the count at a point is random; with true labels, their mean.
            influence = np.zeros(len(tests.x))
            residual = (
                1.0 if assessment.pi0_estimate is not None else _residual(item, weight, assessment)
            )
            influence[item.kept] = weight * residual
            factors.append(clusters.inflation(influence, LEVEL))
        return np.column_stack(factors)

    for name, item in forecasts.items():
        which = tally.bin_of(item.score, item.family, item.tally.edges)
        bins = (1.0 * (which == b) for b in range(item.tally.bins.shape[2]))
        assessment.bin_inflation[name] = widening(item, bins)
        assessment.small_inflation[name] = widening(item, [1.0 * (item.score <= tally.SMALL[-1])])
        if scoring.bandwidth is not None:
            sigma = np.maximum(item.tally.bandwidths(scoring.width), _NARROWEST)[item.family]
            found = widening(
                item, (np.exp(-0.5 * ((item.score - t) / sigma) ** 2) for t in _ANCHORS)
            )
            between = np.maximum(1 - 10 * np.abs(_ANCHORS[:, None] - kernel.GRID), 0)
            assessment.grid_inflation[name] = found @ between


def with_fuller_bins(assessment: Assessment) -> Assessment:
    """Sparse bins joined, so that a diagram shows the score and not the noise."""
    tallies = {}
    inflation = {}
    for name, sums in assessment.tallies.items():
        tallies[name] = sums.merged(np.clip(sums.bin_sizes()[0].sum(axis=1) / 10, *_FULL_BIN))
        if name in assessment.bin_inflation:
            wider = assessment.bin_inflation[name].copy()
            filled = tallies[name].bins[0] > 0
            for b in range(wider.shape[1] - 1):  # a joined bin is as dependent as its worst part
                wider[:, b + 1] = np.maximum(wider[:, b + 1], wider[:, b] * ~filled[:, b])
            inflation[name] = wider
    return replace(assessment, tallies=tallies, bin_inflation=inflation)


def _residual(item: Forecasts, weight: Floats, assessment: Assessment) -> Floats:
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
        which = tally.bin_of(score, family, sums.edges)
        rate = np.where(which < 0, np.nan, sums.bin_means()[1][family, which])
    return np.where(assessment.cannot_judge(name)[family], np.nan, rate)
