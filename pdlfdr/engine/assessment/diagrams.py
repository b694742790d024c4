"""The points of a reliability diagram, with their intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.engine.assessment.forecasts import Assessment, Forecasts
from pdlfdr.engine.call import Scoring
from pdlfdr.engine.intake import Intake
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.assessment import kernel, tally
from pdlfdr.stats.estimation import intervals
from pdlfdr.stats.estimation.pi0 import in_tail

LEVEL = 0.95
_ANCHORS = np.arange(11) / 10


def table(assessment: Assessment, scoring: Scoring) -> pd.DataFrame:
    """A row per family, score and point."""
    per_score = [_points(assessment, name, scoring) for name in assessment.tallies]
    columns = {name: np.stack([one[name] for one in per_score], axis=1) for name in per_score[0]}
    place = np.indices(columns["n"].shape)
    keep = np.ones(place.shape[1:], dtype=bool)
    if (
        scoring.edges is None and scoring.bandwidth is None
    ):  # ties leave some quantile bins without width
        keep = (columns["n"] > 0) | (columns["n"].sum(axis=2, keepdims=True) == 0)
    names = np.array(list(assessment.tallies), dtype=object)[place[1, keep]]
    flat = {name: values[keep] for name, values in columns.items()}
    return assessment.families.table({"score": names, **flat}, place[0, keep])


def _points(assessment: Assessment, name: str, scoring: Scoring) -> dict[str, Floats]:
    sums = assessment.tallies[name]
    if scoring.bandwidth is None:
        (mean, rate), (rows, effective) = sums.bin_means(), sums.bin_sizes()
        n = rows.round().astype(np.int64)
        extra: dict[str, Any] = {"bin_lower": sums.edges[:, :-1], "bin_upper": sums.edges[:, 1:]}
    else:
        sigma = sums.bandwidths(scoring.width)
        rate, n, effective = sums.on_grid(sigma)
        mean = kernel.GRID
        extra = {"bandwidth": np.where(sums.losses[0] > 0, sigma, np.nan)[:, None]}
        extra["in_range"] = kernel.in_range(sums.nodes[0])

    wider, share = assessment.inflation.get(name, 1.0), assessment.share
    if share is None:
        lower, upper = intervals.wilson(rate, effective / wider**2, LEVEL)
    else:
        down, up = intervals.count_margins(effective, assessment.m[:, None], LEVEL)
        margin = intervals.deviate(LEVEL) * share.error * assessment.pi0_inflation
        lower, upper = intervals.around(
            rate, (down * wider, up * wider), share.value[:, None], margin[:, None]
        )
    columns = {"mean_score": mean, "null_rate": rate, "null_rate_lower": lower}
    columns |= {"null_rate_upper": upper, "n": n, **extra}
    return {key: np.broadcast_to(values, rate.shape) for key, values in columns.items()}


def allow_for_clusters(
    assessment: Assessment, intake: Intake, forecasts: Mapping[str, Forecasts], scoring: Scoring
) -> None:
    """Record how much dependence within clusters widens each point's interval."""
    clusters, tests = intake.clusters(), intake.tests
    if clusters is None:
        return
    assessment.pi0_inflation = clusters.inflation(in_tail(tests), LEVEL)
    for name, item in forecasts.items():
        if scoring.bandwidth is None:
            which = tally.bin_of(item.score, item.family, item.tally.edges)
            weights = (1.0 * (which == b) for b in range(item.tally.bins.shape[2]))
        else:
            sigma = np.maximum(item.tally.bandwidths(scoring.width), 0.03)[item.family]
            weights = (np.exp(-0.5 * ((item.score - t) / sigma) ** 2) for t in _ANCHORS)
        factors = []
        for weight in weights:
            # With pseudo-labels only the count at a point is random; with true labels, their mean.
            influence = np.zeros(len(tests.x))
            residual = 1.0 if assessment.share is not None else _residual(item, weight, assessment)
            influence[item.kept] = weight * residual
            factors.append(clusters.inflation(influence, LEVEL))
        found = np.column_stack(factors)
        if scoring.bandwidth is not None:
            found = found @ np.maximum(1 - 10 * np.abs(_ANCHORS[:, None] - kernel.GRID), 0)
        assessment.inflation[name] = found


def _residual(item: Forecasts, weight: Floats, assessment: Assessment) -> Floats:
    total, size = (
        np.bincount(item.family, values, assessment.families.n)
        for values in (weight * item.label, weight)
    )
    residual: Floats = item.label - (total / np.maximum(size, 1e-300))[item.family]
    return residual


def at_tests(item: Forecasts, scoring: Scoring) -> Floats:
    """The diagram's height at each test's own score."""
    sums = item.tally
    if scoring.bandwidth is not None:
        sigma = sums.bandwidths(scoring.width)
        return kernel.at_scores(sums.nodes[0], sums.nodes[1], sigma, item.score, item.family)
    which = tally.bin_of(item.score, item.family, sums.edges)
    return np.where(which < 0, np.nan, sums.bin_means()[1][item.family, which])


def measures(assessment: Assessment, scoring: Scoring) -> pd.DataFrame:
    """A row per family and score."""
    metrics = [sums.metrics(scoring.width) for sums in assessment.tallies.values()]
    n = assessment.families.n
    columns = {"score": np.tile(np.array(list(assessment.tallies), dtype=object), n)}
    columns |= {
        name: np.column_stack([one[name] for one in metrics]).ravel() for name in metrics[0]
    }
    return assessment.families.table(columns, np.arange(n).repeat(len(metrics)))
