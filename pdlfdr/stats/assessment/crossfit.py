"""Cross-fitting: pseudo-labels and fitted scores for judging calibration.

A score that is judged on the tests that it was fitted to looks better than it is. So the tests are
split into folds. A test's label comes from its own fold, and its score from a fit to the other
folds. The folds are random, and depend only on the seed and on the family's own tests.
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
    """This class holds each test's label, and the scores that are compared with it.

    ``best`` is the isotonic fit to the labels of the test's own fold: the best monotone score in
    hindsight. ``scores`` were fitted to the other folds.
    """

    label: Floats
    best: Floats
    scores: dict[str, Floats] = field(default_factory=dict)
    # This is how many tests each row stands for, by weights= or by selection.
    weight: Floats | None = None
    # A score that depends on covariates needs labels of its own. This maps the score's name to
    # those labels, and to the best score in hindsight for them.
    by_score: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    # This is what each label in ``by_score`` adds to the variance of the labels' running sum.
    variance: Floats | None = None


class Fold(NamedTuple):
    """This class holds the fits for one fold. Its arrays have an entry for each test in it."""

    of_fold: Curve  # This is fitted to the fold itself.
    trained: Curve | None  # This is fitted to the other folds, if a score needs it.
    labels: Floats  # These are the fold's pseudo-labels, or its true labels.
    q_values: Floats | None
    truth: tuple[Sample, Sample] | None  # This is ``truth_blocks`` of the true labels, if any.


def hold_out(
    tests: Tests,
    fold: Ints,
    folds: int,
    names: Collection[str],
    of: Callable[[int, Ints, Tests], Fold],
) -> HeldOut:
    """Gather the labels and scores of all folds into arrays with an entry for each test.

    ``of`` returns a ``Fold``, given the fold's number, the positions of its tests, and the tests.
    """
    n = len(tests.x)
    held_out = HeldOut(np.empty(n), np.empty(n), {name: np.empty(n) for name in names})
    for k in range(folds):
        index = np.flatnonzero(fold == k)
        fold_tests = tests.subset(index)
        fold_curve, trained, held_out.label[index], q_values, truth = of(k, index, fold_tests)
        held_out.best[index] = (
            fold_tests.known.mean(Blocks(fold_curve.knots, fold_curve.pi0_estimate.value).at)
            if truth is None
            else truth_rate(truth, fold_tests.known.mean(lambda t, family: t), fold_tests.codes)
        )
        if "q_value" in names:
            held_out.scores["q_value"][index] = q_values
        if "local_fdr" in names and trained is not None:
            held_out.scores["local_fdr"][index] = trained.score(fold_tests)
    return held_out


def cross_fit(
    tests: Tests,
    fold: Ints,
    folds: int,
    full_fit: Fit,
    names: Collection[str],
    truth: Floats | None,
) -> tuple[HeldOut, Pi0Estimate]:
    """Label each fold from its own tests, and score it by a fit to the other folds.

    Parameters
    ----------
    fold : (n_tests,) array of the fold of each test, from 0 to ``folds`` − 1
    full_fit : the fit to all the tests, whose method and selection each fold's fit uses
    names : the scores to compute, among "local_fdr" and "q_value"
    truth : (n_tests,) array of true labels, or None to use pseudo-labels

    Returns
    -------
    The labels and scores, and the folds' estimates of pi0 combined into one.
    """

    def fit(rows: Bools) -> Fit:
        subset = tests.subset(np.flatnonzero(rows))
        return full_fit.refit(subset.sample, subset)

    fits = [fit(fold == k) for k in range(folds)]

    is_per_test = isinstance(fits[0].curve, CurvePerTest)
    pi0 = [fold_fit.tail_estimate if is_per_test else fold_fit.pi0_estimate for fold_fit in fits]
    training_fits: list[Fit | None] = []

    def of(k: int, index: Ints, fold_tests: Tests) -> Fold:
        """Return the fits and labels of fold k."""
        fold_fit = fits[k]
        trained = None
        q_values = None
        if names:
            trained = fits[1 - k] if folds == 2 else fit(fold != k)
        if trained is not None and "q_value" in names:
            q_values = _q_values(trained, fold_tests)
        training_fits.append(trained)
        curves = None if trained is None else trained.curve
        if truth is not None:
            return Fold(
                fold_fit.curve,
                curves,
                truth[index],
                q_values,
                _fit_truth(fold_tests, truth[index], fold_fit),
            )
        labels = fold_tests.known.from_points(
            fold_fit.pseudo_labels(fold_tests.sample, pi0[k].value)
        )
        return Fold(fold_fit.curve, curves, labels, q_values, None)

    held_out = hold_out(tests, fold, folds, names, of)
    weight = tests.weights(full_fit.selection)
    if names and is_per_test:
        label = held_out.label.copy()
        best = np.empty(len(fold))
        variance = held_out.variance = np.zeros(len(fold))
        for k, trained in enumerate(training_fits):
            assert trained is not None
            assert isinstance(trained.curve, CurvePerTest)
            index = np.flatnonzero(fold == k)
            fold_tests = tests.subset(index)
            fold_weight = np.ones(len(index)) if weight is None else weight[index]
            if truth is None:
                label[index], variance[index], error = trained.curve.labels(
                    fold_tests, fold_weight, pi0[k].value
                )
                pi0[k] = pi0[k]._replace(error=np.maximum(pi0[k].error, error))
            best[index] = _best(
                fold_tests, trained.curve.score(fold_tests), label[index], fold_weight
            )
        held_out.by_score = dict.fromkeys(names, (label, best))
    return held_out, combine(pi0, [fold_fit.observed.m for fold_fit in fits])


def _q_values(trained: Fit, fold_tests: Tests) -> Floats:
    """Give each held-out test the q-value of the first training test ranked at or after it."""
    if "q_value" not in trained.estimator.method.outputs.running_means:
        # A q-value that equals pi0 may lie on the edge of a bin, where rounding error from
        # averaging over a range would change its bin. So the average is taken with pi0 = 1, snapped
        # to 1, and only then multiplied by pi0.
        adjusted = isotonic.q_value_function(trained.reweighted, np.ones(fold_tests.n_families))
        return seg.snapped_to_one(fold_tests.known.mean(adjusted)) * trained.pi0[fold_tests.codes]
    tests = trained.tests
    assert tests is not None
    index, ordered = order(trained.scores, tests.codes, tests.n_families)
    q_value = trained.column("q_value")[index]
    start = seg.starts(tests.counts.astype(np.intp))
    place = seg.search(
        ordered, start, trained.curve.score(fold_tests) * (1 - ROUNDING), fold_tests.codes, "left"
    )
    place = np.minimum(place, start[fold_tests.codes + 1] - 1)
    return seg.pick(q_value, place, place >= start[fold_tests.codes], 1.0)


def _best(tests: Tests, score: Floats, label: Floats, weight: Floats) -> Floats:
    """Return the isotonic regression of the labels on the score, capped at 1."""
    rows = ~np.isnan(label)
    counted, nulls = (
        collect(score[rows], tests.codes[rows], v[rows], tests.m) for v in (weight, weight * label)
    )
    return np.minimum(truth_rate(truth_blocks(counted, nulls), score, tests.codes), 1)


def combine(shares: list[Pi0Estimate], sizes: list[Floats]) -> Pi0Estimate:
    """Combine the folds' estimates of pi0, with weights w in proportion to their sizes.

    The value is Σ w pi0, and the standard error of its logarithm is √Σ (w error)².
    """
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
    """Fit the isotonic regression of true labels on p.

    ``nulls`` holds the tests whose label is 1. The result is two samples with a point at the end of
    each block. The ranks of the first count the tests, and those of the second count the nulls. No
    block crosses ``selection_threshold``.
    """
    points = tests.distinct()
    family = seg.group_ids(points.start)
    running = nulls.rank_before(nulls.locate(points.x, family, "right"), family)
    cost = running
    if selection_threshold < 1:
        # A block's slope is its share of nulls, which is at most 1. Adding 2 to the slopes above
        # the threshold keeps them from being pooled with any block below it.
        below = points.each(points.count(np.array([[selection_threshold]]))[:, 0])
        cost = running + 2 * np.maximum(points.ranks() - below, 0)
    ends = isotonic.block_ends(replace(points, x=cost))
    blocks = points.take(ends)
    return blocks, replace(blocks, rank=running[ends])


def truth_rate(blocks: tuple[Sample, Sample], t: Floats, family: Ints) -> Floats:
    """Return the share of nulls in the block that holds each ``t``."""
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


# A fold must have this many tests. Storey's estimate needs a p-value above λ, and five nulls
# provide one 99.8% of the time.
FEWEST_PER_FOLD = 5


def assign_folds(tests: Tests, clusters: Clusters | None, folds: int, seed: int) -> Ints:
    """Return a fold for each test, for tests that are sorted by family and p-value.

    The sizes of a family's folds differ by at most one test, or one cluster.

    Each family is shuffled by a hash of its own p-values. So families are split independently, and
    neither the order of the rows nor the presence of other families changes the split.
    """
    start = seg.starts(tests.counts.astype(np.intp))
    cumulative_hash = np.append(np.uint64(0), scramble(_bits(tests.x)).cumsum(dtype=np.uint64))
    salt = scramble(cumulative_hash[start[1:]] - cumulative_hash[start[:-1]] + np.uint64(seed))
    start = start if clusters is None else clusters.start
    family = seg.group_ids(start)
    place = np.arange(len(family)) - start[family]
    uniform_draw = (scramble(salt[family] + place.astype(np.uint64)) >> np.uint64(11)) * 2.0**-53
    fold = np.empty(len(family), dtype=np.intp)
    fold[order(uniform_draw, family, tests.n_families)[0]] = (
        place + (salt % np.uint64(folds)).astype(np.intp)[family]
    ) % folds
    return fold if clusters is None else fold[clusters.code]


def folds_by_value(tests: Tests, folds: int, seed: int, piece: int) -> Ints:
    """Return a fold for each test in one piece of a table, from a hash of its p-value.

    An untied p-value gets the same fold whichever piece it is in. Tied tests are still split at
    random, by their position among the ties and the number of the piece.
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
    """Return the leading bits of each p-value, which rounding error almost never changes."""
    return x.astype(np.float32).view(np.uint32).astype(np.uint64) >> np.uint64(8)
