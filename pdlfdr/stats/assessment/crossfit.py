"""Labels and fitted scores for judging calibration, each from its own side of a split."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation import isotonic
from pdlfdr.stats.estimation.fitting import Fit
from pdlfdr.stats.estimation.pi0 import Pi0Estimate


@dataclass
class HeldOut:
    """Per test: the label, the best monotone score in hindsight, and the fitted scores."""

    label: Floats
    best: Floats
    scores: dict[str, Floats] = field(default_factory=dict)
    weight: Floats | None = None  # how many tests each stands for, under selection


def cross_fit(
    tests: Tests,
    fold: Ints,
    folds: int,
    fit: Callable[[Sample], Fit],
    names: Collection[str],
    truth: Floats | None,
) -> tuple[HeldOut, Pi0Estimate]:
    """Judge each fold by its own pseudo-labels (or the truth), and score it from the others."""
    n = len(tests.x)
    held_out = HeldOut(np.empty(n), np.empty(n), {name: np.empty(n) for name in names})
    rows = [np.flatnonzero(fold == k) for k in range(folds)]
    parts = [tests.subset(index) for index in rows]
    fits = [fit(part.sample) for part in parts]
    for k, (index, held, own) in enumerate(zip(rows, parts, fits, strict=True)):
        if truth is None:
            held_out.label[index] = held.from_points(
                own.ranked("pseudo_label", held.sample, own.pi0_estimate.value)
            )
            held_out.best[index] = held.apply(own.curves.steps_at)
        else:
            held_out.label[index] = truth[index]
            held_out.best[index] = _best_for_truth(held, truth[index], own)
        if not names:
            continue
        others = np.flatnonzero(fold != k)
        trained = fits[1 - k] if folds == 2 else fit(tests.subset(others).sample)
        for name in names:
            held_out.scores[name][index] = held.apply(score_function(trained, name))
    return held_out, combine([own.pi0_estimate for own in fits], [part.m for part in parts])


def score_function(fit: Fit, name: str) -> Callable[[Floats, Ints], Floats]:
    """A fitted score as a function of new p-values and their families."""
    if name == "local_fdr":
        return fit.curves.at
    return isotonic.q_value_function(fit.reweighted, fit.pi0)


def combine(shares: list[Pi0Estimate], sizes: list[Floats]) -> Pi0Estimate:
    """The folds' estimates of pi0 as one, weighted by their sizes."""
    weight = np.maximum(np.array(sizes), 1e-9)
    weight /= weight.sum(axis=0)
    value, error, is_fallback = (np.array(column) for column in zip(*shares, strict=True))
    mean = np.minimum((weight * value).sum(axis=0), 1)
    return Pi0Estimate(
        mean, np.sqrt(((weight * error) ** 2).sum(axis=0)), is_fallback.sum(axis=0) > 0
    )


def truth_blocks(
    tests: Sample, nulls: Sample, selection_threshold: float = 1.0
) -> tuple[Sample, Sample]:
    """The isotonic regression of true labels on p, as running counts of tests and of nulls."""
    points = tests.distinct()
    family = seg.group_ids(points.start)
    running = nulls.rank_before(nulls.locate(points.x, family, "right"), family)
    cost = running
    if (
        selection_threshold < 1
    ):  # steeper above the threshold than any block below it can be, so that none crosses it
        below = points.each(points.count(np.array([[selection_threshold]]))[:, 0])
        cost = running + 2 * np.maximum(points.ranks() - below, 0)
    ends = isotonic.block_ends(replace(points, x=cost))
    blocks = points.take(ends)
    return blocks, replace(blocks, rank=running[ends])


def truth_rate(blocks: tuple[Sample, Sample], t: Floats, family: Ints) -> Floats:
    """The share of nulls in the block that holds each ``t``."""
    tests, nulls = blocks
    position = tests.locate(t, family)
    return seg.pick(nulls.weights() / tests.weights(), position, position < len(tests.x), np.nan)


def _best_for_truth(tests: Tests, truth: Floats, fit: Fit) -> Floats:
    x = tests.apply(lambda t, family: t)
    labelled, nulls = (
        collect(x[rows], tests.codes[rows], None, tests.m) for rows in (truth >= 0, truth == 1)
    )
    return truth_rate(truth_blocks(fit.weigh(labelled), fit.weigh(nulls)), x, tests.codes)
