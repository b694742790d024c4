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

# Discoveries depend on the small scores, so the tests with a score up to each of these limits are
# also summed, whatever the bins. The last limit is the default threshold for a discovery.
SMALL = np.array([0.02, 0.05, 0.1, 0.2])


@dataclass(frozen=True)
class Tally:
    """This class holds the sums for one score. ``edges`` has one row, or a row per family.

    If rows have weights, the sums are weighted, and ``bins`` and ``nodes`` have two more entries:
    the number of rows, and the sum of their squared weights.
    """

    edges: Floats
    # The shape is (3, n_families, n_bins), for the count, and the sums of the scores and labels.
    bins: Floats
    # The shape is (4, n_families), for the count, and the sums of the Brier loss, regret and risk.
    losses: Floats
    # These are the count, the labels and the residuals (label − score), at the smoother's nodes.
    nodes: list[kernel.Sparse]
    # The shape is (4, n_families, len(SMALL)). With w the weight, the four sums are of w · score, w
    # · label, w² · score² and w² · score.
    small: Floats

    def __add__(self, other: Tally) -> Tally:
        nodes = [a + b for a, b in zip(self.nodes, other.nodes, strict=True)]
        bins = self.bins + other.bins
        return Tally(self.edges, bins, self.losses + other.losses, nodes, self.small + other.small)

    def grain(self, variance: Floats, score: Floats, family: Ints) -> Floats:
        """Return Σ variance / Σ label over the tests with a score up to each of ``SMALL``.

        The arguments have shape (n_tests,), and the result (n_families, len(SMALL)).
        """
        n = self.small.shape[1]
        sums = np.column_stack([seg.sums(family, variance * (score <= end), n) for end in SMALL])
        return np.asarray(sums.clip(0) / np.maximum(self.small[1], 1e-300))

    def with_labels_times(self, factor: Floats) -> Tally:
        """Multiply each family's labels by its factor, in ``bins`` and ``small`` only."""
        bins = self.bins.copy()
        small = self.small.copy()
        bins[2] *= factor[:, None]
        small[1] *= factor[:, None]
        return replace(self, bins=bins, small=small)

    def bin_means(self) -> tuple[Floats, Floats]:
        """Return the mean score and the mean label of each bin."""
        count, score, label = self.bins[:3]
        return seg.ratio(score, count), seg.ratio(label, count)

    def bin_sizes(self) -> tuple[Floats, Floats]:
        """Return the rows in each bin, and their effective number, (Σ w)² / Σ w²."""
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
        """Return the smoothed diagram."""
        count, label, _, *extra = self.nodes
        return kernel.on_grid(count, label, sigma, *(extra or [count, count]))

    def bandwidths(self, bandwidth: float | None) -> Floats:
        """Return the given bandwidth for each family, or else the one that smooth ECE picks."""
        if bandwidth is not None:
            return np.full(self.losses.shape[1], bandwidth)
        return kernel.smooth_ece(self.nodes[2], self.losses[0], None)[1]

    def ece(self) -> Floats:
        """Return each family's expected calibration error, Σ_bins |Σ (label − score)| / n."""
        count, score, label = self.bins[:3]
        return seg.ratio(np.abs(label - score).sum(axis=1), count.sum(axis=1))

    def metrics(self, bandwidth: float | None) -> dict[str, Floats]:
        """Return the columns of ``evaluate``, as (n_families,) arrays.

        "brier", "regret" and "risk" are means of the losses that ``tally`` defines. "calibration"
        is the mean over tests of (mean label − mean score)² in the test's bin, and "refinement" is
        the rest of the Brier score.
        """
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
    """Return, per family, edges that put equally many scores in each bin, as far as ties allow."""
    ordered = collect(score, family, None, np.zeros(n_families))
    sizes = ordered.sizes[:, None]
    rank = np.maximum(-(-sizes * np.arange(n_bins + 1) // n_bins) - 1, 0)
    return seg.pick(ordered.x, ordered.start[:-1, None] + rank, sizes > 0, np.nan)


def isotonic_edges(
    score: Floats, label: Floats, weight: Floats | None, family: Ints, n_families: int
) -> Floats:
    """Return, per family, bin edges at the blocks of the labels' isotonic fit on the score.

    These are the bins of Dimitriadis, Gneiting and Jordan (2021). ``score``, ``label``, ``weight``
    and ``family`` have shape (n_tests,). The result has a row for each family, and a family with
    fewer blocks than the others repeats its last edge.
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
    """Return the bin of each score, or -1 if it lies outside all the bins.

    A bin includes its upper edge. The first bin also includes its lower edge.
    """
    width = edges.shape[1]
    row = seg.ONLY if len(edges) == 1 else family
    position = seg.search(edges.ravel(), np.arange(len(edges) + 1) * width, score, row, "left")
    position -= row * width
    position[score == edges[row, 0]] = 1
    position[position == width] = 0
    return position - 1


def _above_printed_zeros(score: Floats) -> Floats:
    """If the scores have one to four decimals, replace 0 by the most that rounds to 0."""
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
    """Sum the scores, labels and losses of the tests, for one score.

    For a score g and a label Y, the losses are

        Brier loss   g² − 2 g Y + Y
        regret       the Brier loss of g, minus the Brier loss of ``best``
        risk         α (1 − Y) if g > α, and (1 − α) Y otherwise

    A pseudo-label is right only on average, so each loss is written to be linear in Y.

    Parameters
    ----------
    score, label, best, family, weight : (n_tests,) arrays
        ``best`` is the best monotone score in hindsight. A ``weight`` of None is 1 for each.
    edges : (1 or n_families, n_bins + 1) array
    smoothing : whether to fill ``Tally.nodes``
    """
    # Chunks that stay in the processor's cache are faster.
    if len(score) > seg.CHUNK > n_families * kernel.N:
        chunks = [slice(first, first + seg.CHUNK) for first in range(0, len(score), seg.CHUNK)]
        first, *others = (
            tally(
                score[i], label[i], best[i], family[i], n_families, edges, alpha,
                None if weight is None else weight[i], smoothing=smoothing,
            )
            for i in chunks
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
    # A score printed as 0 was raised above, to allow for its rounding. Such scores count only
    # toward the first limit in SMALL. In the larger sets, the allowance would hide other scores
    # that are too low.
    place = (1 + SMALL.searchsorted(score[rows])) * (g == score[rows])
    width = 1 + len(SMALL)
    terms = (w * g, w * label[rows], (w * g) ** 2, w**2 * g)
    sums = [seg.sums(family[rows] * width + place, term, n_families * width) for term in terms]
    by_place = np.reshape(sums, (len(terms), n_families, width))
    small = by_place[..., 1:].cumsum(axis=2)
    small[..., 0] += by_place[..., 0]
    return Tally(edges, bins[..., 1:], np.array(losses), nodes, small)
