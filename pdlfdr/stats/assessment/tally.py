"""Sums over tests from which every calibration table follows. Tallies of pieces add up.

References
----------
Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.
Dimitriadis, Gneiting and Jordan (2021), PNAS 118, e2016191118.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import CANCELLATION, collect
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.assessment import kernel
from pdlfdr.stats.estimation import isotonic

# The small scores are also added up to each of these, whatever the bins. The last is the default
# threshold for a discovery.
SMALL = np.array([0.02, 0.05, 0.1, 0.2])


@dataclass(frozen=True)
class Tally:
    """One score's sums. ``edges`` has one row, or a row per family.

    Where a row can stand for several tests, the sums are over tests, and ``bins`` and ``nodes``
    have two more entries: the rows, and their squared weights.
    """

    edges: Floats
    bins: Floats  # (count, score, label) x family x bin
    losses: Floats  # (count, Brier score, regret, risk) x family
    nodes: list[kernel.Sparse]  # count, label and residual, shared between the smoother's nodes
    # (score, label, score², score) x family x SMALL; the last two by squared weights.
    small: Floats

    def __add__(self, other: Tally) -> Tally:
        nodes = [a + b for a, b in zip(self.nodes, other.nodes, strict=True)]
        bins = self.bins + other.bins
        return Tally(self.edges, bins, self.losses + other.losses, nodes, self.small + other.small)

    def grain(self, variance: Floats, score: Floats, family: Ints) -> Floats:
        """For each set of small scores, the sum of ``variance`` over that of the labels."""
        n = self.small.shape[1]
        sums = np.column_stack([seg.sums(family, variance * (score <= end), n) for end in SMALL])
        return np.asarray(sums.clip(0) / np.maximum(self.small[1], 1e-300))

    def with_labels_times(self, factor: Floats) -> Tally:
        """The bins and the small scores, with each family's labels multiplied by its factor."""
        bins = self.bins.copy()
        small = self.small.copy()
        bins[2] *= factor[:, None]
        small[1] *= factor[:, None]
        return replace(self, bins=bins, small=small)

    def bin_means(self) -> tuple[Floats, Floats]:
        """The mean score and the mean label of each bin."""
        count, score, label = self.bins[:3]
        return seg.ratio(score, count), seg.ratio(label, count)

    def bin_sizes(self) -> tuple[Floats, Floats]:
        """The rows in each bin, and how many of equal weight would be as precise."""
        if len(self.bins) == 3:
            return self.bins[0], self.bins[0]
        return self.bins[3], self.bins[0] ** 2 / np.maximum(self.bins[4], 1e-300)

    def merged(self, least: Floats) -> Tally:
        """Merge neighbouring bins, into the last of them, until each has ``least`` rows."""
        bins = self.bins.copy()
        rows = self.bin_sizes()[0]
        rows_from = rows[:, ::-1].cumsum(axis=1)[:, ::-1]
        gathered = np.zeros(len(rows))
        for b in range(rows.shape[1] - 1):
            gathered += rows[:, b]
            remaining = rows_from[:, b + 1]
            move = ((gathered < least) | (remaining < least / 2)) & (remaining > 0)
            bins[:, move, b + 1] += bins[:, move, b]
            bins[:, move, b] = 0
            gathered[~move] = 0
        return replace(self, bins=bins)

    def on_grid(self, sigma: Floats) -> kernel.Smoothed:
        """The smoothed diagram."""
        count, label, _, *extra = self.nodes
        return kernel.on_grid(count, label, sigma, *(extra or [count, count]))

    def bandwidths(self, bandwidth: float | None) -> Floats:
        """The given bandwidth for each family, or the one that smooth ECE picks."""
        if bandwidth is not None:
            return np.full(self.losses.shape[1], bandwidth)
        return kernel.smooth_ece(self.nodes[2], self.losses[0], None)[1]

    def ece(self) -> Floats:
        """The expected calibration error: Σ over bins of |Σ (label − score)|, over the tests."""
        count, score, label = self.bins[:3]
        return seg.ratio(np.abs(label - score).sum(axis=1), count.sum(axis=1))

    def metrics(self, bandwidth: float | None) -> dict[str, Floats]:
        """The columns of ``evaluate``."""
        brier, regret, risk = seg.ratio(self.losses[1:], self.losses[0])
        count, score, label = self.bins[:3]
        gap = np.abs(label - score) / np.maximum(count, 1e-300)
        calibration = seg.ratio((count * gap**2).sum(axis=1), count.sum(axis=1))
        return {
            "brier": brier,
            "calibration": calibration,
            "refinement": brier - calibration,
            "regret": regret,
            "ece": self.ece(),
            "smooth_ece": kernel.smooth_ece(self.nodes[2], self.losses[0], bandwidth)[0],
            "risk": risk,
        }


def quantile_edges(score: Floats, family: Ints, n_families: int, n_bins: int) -> Floats:
    """Per family, edges that put equally many scores in each bin, as far as ties allow."""
    ordered = collect(score, family, None, np.zeros(n_families))
    sizes = ordered.sizes[:, None]
    rank = np.maximum(-(-sizes * np.arange(n_bins + 1) // n_bins) - 1, 0)
    return seg.pick(ordered.x, ordered.start[:-1, None] + rank, sizes > 0, np.nan)


def isotonic_edges(
    score: Floats, label: Floats, weight: Floats | None, family: Ints, n_families: int
) -> Floats:
    """Per family, the blocks of the labels' isotonic regression on the score.

    They are those of Dimitriadis, Gneiting and Jordan (2021). The last edge is repeated as needed.
    """
    weight = np.ones(len(score)) if weight is None else weight
    rows = weight > CANCELLATION
    tests, labels = (
        collect(score[rows], family[rows], v[rows], np.zeros(n_families))
        for v in (weight, weight * label)
    )
    blocks = tests.take(isotonic.block_ends(replace(tests, x=labels.ranks())))
    place = np.minimum(np.arange(blocks.sizes.max(initial=1)), blocks.sizes[:, None] - 1)
    filled = blocks.sizes[:, None] > 0
    lowest = seg.pick(tests.x, tests.start[:-1, None], filled, np.nan)
    return np.hstack([lowest, seg.pick(blocks.x, blocks.start[:-1, None] + place, filled, np.nan)])


def bin_of(score: Floats, family: Ints, edges: Floats) -> Ints:
    """The bin of each score: closed above, the first also below. Outside them all, -1."""
    width = edges.shape[1]
    row = seg.ONLY if len(edges) == 1 else family
    position = seg.search(edges.ravel(), np.arange(len(edges) + 1) * width, score, row, "left")
    position -= row * width
    position[score == edges[row, 0]] = 1
    position[position == width] = 0
    return position - 1


def _above_printed_zeros(score: Floats) -> Floats:
    """Among scores with one to four decimals, a 0 is taken for the most that rounds to it."""
    if not score.all():
        for decimals in range(1 if (score % 1).any() else 2, 5):
            if np.abs(score - score.round(decimals)).max() < 1e-7:
                return np.maximum(score, 0.5 * 10.0**-decimals)
    return score


def tally(
    score: Floats,
    label: Floats,
    best: Floats,
    family: Ints,
    n_families: int,
    edges: Floats,
    alpha: float,
    weight: Floats | None,
    *,
    smoothing: bool,
) -> Tally:
    """Add up one score's tests. Each loss is linear in the label, as pseudo-labels require.

    For a score g and a label Y, the Brier loss is g² − 2 g Y + Y, and the regret is that less the
    loss of ``best``. The risk is α (1 − Y) where g > α, and (1 − α) Y elsewhere.

    Parameters
    ----------
    score, label, best, family, weight : (n_tests,) arrays
        ``best`` is the best monotone score in hindsight. A ``weight`` of None is 1 for each.
    edges : (1 or n_families, n_bins + 1) array
    smoothing : whether to fill ``Tally.nodes``
    """
    if len(score) > seg.CHUNK > n_families * kernel.N:  # pieces that stay in the cache are faster
        parts = [slice(first, first + seg.CHUNK) for first in range(0, len(score), seg.CHUNK)]
        first, *others = (
            tally(
                score[i], label[i], best[i], family[i], n_families, edges, alpha,
                None if weight is None else weight[i], smoothing=smoothing,
            )
            for i in parts
        )  # fmt: skip
        return sum(others, first)

    def weigh(values: Floats) -> Floats:
        return values if weight is None else values * weight

    def total(values: Floats) -> Floats:
        return seg.sums(family, weigh(values), n_families)

    width = edges.shape[1]
    cell = bin_of(score, family, edges) + 1 + family * width
    extra = [] if weight is None else [np.ones(len(score)), weight**2]
    sums = [
        seg.sums(cell, v, n_families * width) for v in (weight, weigh(score), weigh(label), *extra)
    ]
    bins = np.array(sums).reshape(len(sums), n_families, width)
    brier_less_label = score * (score - 2 * label)
    losses = [
        bins[0].sum(axis=1),
        total(brier_less_label + label),
        total(brier_less_label - best * (best - 2 * label)),
        total(np.where(score > alpha, alpha * (1 - label), (1 - alpha) * label)),
    ]
    values = [*map(weigh, (np.ones(len(score)), label, label - score)), *extra] if smoothing else []
    nodes = kernel.to_nodes(score, values, family, n_families)
    rows = np.flatnonzero(score <= SMALL[-1])
    g = _above_printed_zeros(score)[rows]
    w = 1.0 if weight is None else weight[rows]
    # Printed zeros count in the first set alone, or their allowance would hide the others' errors.
    place = (1 + SMALL.searchsorted(score[rows])) * (g == score[rows])
    width = 1 + len(SMALL)
    terms = (w * g, w * label[rows], (w * g) ** 2, w**2 * g)
    sums = [seg.sums(family[rows] * width + place, term, n_families * width) for term in terms]
    by_place = np.reshape(sums, (len(terms), n_families, width))
    small = by_place[..., 1:].cumsum(axis=2)
    small[..., 0] += by_place[..., 0]
    return Tally(edges, bins[..., 1:], np.array(losses), nodes, small)
