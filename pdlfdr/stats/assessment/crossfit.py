"""Labels and fitted scores for judging calibration, each from its own side of a split.

The folds are random, and depend on a family's own tests and the seed alone.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.hashing import scramble
from pdlfdr.stats.arrays.sample import ROUNDING, Sample, collect, order
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation import isotonic
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.models.blocks import Blocks
from pdlfdr.stats.models.curves import Curve, CurvePerTest
from pdlfdr.stats.models.method import Fit


@dataclass
class HeldOut:
    """Per test: the label, the best monotone score in hindsight, and the fitted scores."""

    label: Floats
    best: Floats
    scores: dict[str, Floats] = field(default_factory=dict)
    weight: Floats | None = None  # how many tests each stands for, by weights= or by selection
    # Fitted scores that depend on more than p have their own labels, and their best in hindsight.
    by_score: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    variance: Floats | None = None  # what each of those adds to the variance of their running sum


class Fold(NamedTuple):
    """What judges and scores the tests of one fold. The arrays have a value for each of them."""

    own: Curve  # fitted to the fold itself
    trained: Curve | None  # fitted to the other folds, if a score needs it
    labels: Floats  # its pseudo-labels, or the truth
    q_values: Floats | None
    truth: tuple[Sample, Sample] | None  # ``truth_blocks`` of its true labels


def hold_out(
    tests: Tests,
    fold: Ints,
    folds: int,
    names: Collection[str],
    of: Callable[[int, Ints, Tests], Fold],
) -> HeldOut:
    """Put the folds together. ``of`` takes a fold's number, its positions and its tests."""
    n = len(tests.x)
    held_out = HeldOut(np.empty(n), np.empty(n), {name: np.empty(n) for name in names})
    for k in range(folds):
        index = np.flatnonzero(fold == k)
        held = tests.subset(index)
        own, trained, held_out.label[index], q_values, truth = of(k, index, held)
        held_out.best[index] = (
            held.known.mean(Blocks(own.knots, own.pi0_estimate.value).at)
            if truth is None
            else truth_rate(truth, held.known.mean(lambda t, family: t), held.codes)
        )
        if "q_value" in names:
            held_out.scores["q_value"][index] = q_values
        if "local_fdr" in names and trained is not None:
            held_out.scores["local_fdr"][index] = trained.score(held)
    return held_out


def cross_fit(
    tests: Tests,
    fold: Ints,
    folds: int,
    whole: Fit,
    names: Collection[str],
    truth: Floats | None,
) -> tuple[HeldOut, Pi0Estimate]:
    """Judge each fold by its own pseudo-labels (or the truth), and score it from the others."""

    def fit(rows: Bools) -> Fit:
        some = tests.subset(np.flatnonzero(rows))
        return whole.refit(some.sample, some)

    fits = [fit(fold == k) for k in range(folds)]

    is_per_test = isinstance(fits[0].curve, CurvePerTest)
    pi0 = [own.tail_estimate if is_per_test else own.pi0_estimate for own in fits]
    used: list[Fit | None] = []

    def of(k: int, index: Ints, held: Tests) -> Fold:
        own = fits[k]
        trained = None
        q_values = None
        if names:
            trained = fits[1 - k] if folds == 2 else fit(fold != k)
        if trained is not None and "q_value" in names:
            q_values = _q_values(trained, held)
        used.append(trained)
        curves = None if trained is None else trained.curve
        if truth is not None:
            return Fold(
                own.curve, curves, truth[index], q_values, _fit_truth(held, truth[index], own)
            )
        labels = held.known.from_points(own.pseudo_labels(held.sample, pi0[k].value))
        return Fold(own.curve, curves, labels, q_values, None)

    held_out = hold_out(tests, fold, folds, names, of)
    weight = tests.weights(whole.selection)
    if names and is_per_test:
        label = held_out.label.copy()
        best = np.empty(len(fold))
        variance = held_out.variance = np.zeros(len(fold))
        for k, trained in enumerate(used):
            assert trained is not None
            assert isinstance(trained.curve, CurvePerTest)
            index = np.flatnonzero(fold == k)
            held = tests.subset(index)
            own = np.ones(len(index)) if weight is None else weight[index]
            if truth is None:
                label[index], variance[index], error = trained.curve.labels(held, own, pi0[k].value)
                pi0[k] = pi0[k]._replace(error=np.maximum(pi0[k].error, error))
            best[index] = _best(held, trained.curve.score(held), label[index], own)
        held_out.by_score = dict.fromkeys(names, (label, best))
    return held_out, combine(pi0, [own.observed.m for own in fits])


def _q_values(trained: Fit, held: Tests) -> Floats:
    """The q-value of the fit's first test that ranks at or after each held-out one."""
    if "q_value" not in trained.estimator.method.outputs.running_means:
        # A mean over a range is not exact, and a q-value of pi0 may lie on the edge of a bin.
        adjusted = isotonic.q_value_function(trained.reweighted, np.ones(held.n_families))
        return seg.snapped_to_one(held.known.mean(adjusted)) * trained.pi0[held.codes]
    tests = trained.tests
    assert tests is not None
    index, ordered = order(trained.scores, tests.codes, tests.n_families)
    q_value = trained.column("q_value")[index]
    start = seg.starts(tests.counts.astype(np.intp))
    place = seg.search(
        ordered, start, trained.curve.score(held) * (1 - ROUNDING), held.codes, "left"
    )
    place = np.minimum(place, start[held.codes + 1] - 1)
    return seg.pick(q_value, place, place >= start[held.codes], 1.0)


def _best(tests: Tests, score: Floats, label: Floats, weight: Floats) -> Floats:
    """The isotonic regression of the labels on the score, capped at 1."""
    rows = ~np.isnan(label)
    counted, nulls = (
        collect(score[rows], tests.codes[rows], v[rows], tests.m) for v in (weight, weight * label)
    )
    return np.minimum(truth_rate(truth_blocks(counted, nulls), score, tests.codes), 1)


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


def _fit_truth(tests: Tests, truth: Floats, fit: Fit) -> tuple[Sample, Sample]:
    x = tests.known.mean(lambda t, family: t)

    def sample(rows: Bools) -> Sample:
        weight = None if tests.weight is None else tests.weight[rows]
        return collect(x[rows], tests.codes[rows], weight, tests.m).filled()

    labelled, nulls = sample(truth >= 0), sample(truth == 1)
    return truth_blocks(fit.weigh(labelled), fit.weigh(nulls))


# Storey's estimate needs a test above λ, which five nulls give 99.8% of the time.
FEWEST_PER_FOLD = 5


def assign_folds(tests: Tests, clusters: Clusters | None, folds: int, seed: int) -> Ints:
    """A fold for each test, in family and p-value order. Folds differ by one test or cluster at
    most.

    Each family is shuffled by a hash of its own p-values. So families are split independently, and
    neither the order of the rows nor the presence of other families changes the split.
    """
    start = seg.starts(tests.counts.astype(np.intp))
    total = np.append(np.uint64(0), scramble(_bits(tests.x)).cumsum(dtype=np.uint64))
    salt = scramble(total[start[1:]] - total[start[:-1]] + np.uint64(seed))
    start = start if clusters is None else clusters.start
    family = seg.group_ids(start)
    place = np.arange(len(family)) - start[family]
    lot = (scramble(salt[family] + place.astype(np.uint64)) >> np.uint64(11)) * 2.0**-53
    fold = np.empty(len(family), dtype=np.intp)
    fold[order(lot, family, tests.n_families)[0]] = (
        place + (salt % np.uint64(folds)).astype(np.intp)[family]
    ) % folds
    return fold if clusters is None else fold[clusters.code]


def folds_by_value(tests: Tests, folds: int, seed: int, piece: int) -> Ints:
    """A fold for each test in a piece of a table, from its own p-value: the same in any piece.

    Tied tests are still split at random, by their place among the ties and the piece's number.
    """
    index = tests.ordering()
    points = tests.sample
    runs = seg.starts(points.distinct().weights().astype(np.intp))
    run = seg.group_ids(runs)
    place = (np.arange(len(run)) - runs[run] + (piece << 32) + 1) * (np.diff(runs)[run] > 1)
    salt = scramble(place.astype(np.uint64) + np.uint64(seed)) + tests.codes[index].astype(
        np.uint64
    )
    fold = np.empty(len(index), dtype=np.intp)
    fold[index] = scramble(scramble(salt) + points.x.view(np.uint64)) % np.uint64(folds)
    return fold


def _bits(x: Floats) -> NDArray[np.uint64]:
    """The leading bits alone, so that a recomputed p-value nearly always gives the same."""
    return x.astype(np.float32).view(np.uint32).astype(np.uint64) >> np.uint64(8)
