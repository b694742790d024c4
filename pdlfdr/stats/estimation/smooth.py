"""A smooth, decreasing density and its pi0, as a mixture of standard shapes. Not in the paper.

Two stages work on binned counts. The first averages many simple two-groups models by their
posterior probability, which is what makes pi0 accurate in small families. The second lets the
mixing weights move freely from that average, so that large families follow their data even where
no simple model fits.

The dictionary of p-value distributions behind the smooth method, and the prior over them.
"""

from __future__ import annotations

from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting, count_unrounded
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats, Ints, between_nodes

# These were chosen on "tuned on" in tests/benchmarks/models.py.
# The first stage reads at most this many tests' worth of evidence. With more it would commit to
# the one candidate that fits best, whose pi0 can be well off.
_EVIDENCE = 1500
# In the second stage the first counts as this many tests, and each shape as this many more.
_PRIOR_STRENGTH, _PSEUDOCOUNT = 1000, 0.003
# EM converges more slowly the more the data outweigh that prior, so its rounds grow with them.
_ROUNDS, _TESTS_PER_ROUND = (200, 5000), 50
# Families that are fitted at once. This changes the time alone.
_BATCH = 128


class Densities(NamedTuple):
    """Each family's pi0, and its density at the nodes."""

    pi0: Floats
    density: Floats
    nodes: Floats
    edges: Floats  # of the bins that the likelihood saw
    probability: Floats  # of each bin


class _Cells(NamedTuple):
    """What the likelihood sees: bins, and then upper tails."""

    edges: Floats
    by_shape: Floats  # the probability of each cell
    by_candidate: Floats  # its logarithm


def fit(sample: Sample, reporting: Reporting) -> Densities:
    """pi0 is the density at p = 1: whatever cannot be told from the null counts as null."""
    plain = (
        Reporting()
        if reporting.decimals is None
        else Reporting(reporting.truncation, reporting.decimals)
    )
    cells = _cells(plain)
    nodes, density = _nodes(plain)
    weights = np.empty((sample.n_families, len(density)))
    for first in range(0, sample.n_families, _BATCH):
        counts = _cell_counts(sample.families(first, first + _BATCH), cells.edges, reporting)
        weights[first : first + _BATCH] = _refine(counts, _average(counts, cells), cells)
    mixture = np.minimum.accumulate(weights @ density, axis=1)
    share = mixture[:, -1] if reporting.decimals is None else weights @ library().density[:, -1]
    return Densities(
        np.minimum(share, 1.0),
        mixture,
        nodes,
        cells.edges,
        weights @ cells.by_shape[:, : len(cells.edges) - 1],
    )


@lru_cache(4)
def _nodes(reporting: Reporting) -> tuple[Floats, Floats]:
    """The nodes, and each shape's density there. A rounded value has the mean over its interval."""
    if reporting.decimals is None:
        return NODES, library().density
    top = np.unique(reporting.edge(np.append(NODES, np.arange(8) * reporting.rounding_width), 1))
    low = np.minimum(reporting.edge(top - min(reporting.rounding_width, 1) / 100), top * (1 - 1e-4))
    density = mean_density(low, top)
    return np.append(NODES[0], top), np.column_stack([density[:, 0], density])


def density_at(density: Floats, nodes: Floats, t: Floats, family: Ints) -> Floats:
    """Interpolate densities between nodes, without ever rising."""
    left, share = between_nodes(nodes, t)
    high = density[family, left]
    low = density[family, left + 1]
    value: Floats = np.maximum(high * (low / high) ** share, low)
    return value


def _cell_counts(sample: Sample, edges: Floats, reporting: Reporting) -> Floats:
    """Counts in each bin, then in each upper tail. Absent tests are known only to be in a tail."""
    below = count_unrounded(sample, edges[None, 1:], reporting, even=True)
    last = np.clip(edges.searchsorted(sample.largest, "right") - 1, 1, len(edges) - 2)
    cut = np.flatnonzero(sample.m - sample.present > 0.5)
    tails = np.zeros(below.shape)
    below[cut] = np.minimum(below[cut], below[cut, last[cut] - 1][:, None])
    tails[cut, last[cut]] = sample.m[cut] - below[cut, -1]
    return np.hstack([np.diff(below, prepend=0), tails])


@lru_cache(4)
def _cells(reporting: Reporting, selection_threshold: float = 1.0) -> _Cells:
    """A rounded value says nothing about its place in its interval, so no edge lies inside one."""
    edges = np.unique(np.append(reporting.edge(EDGES), selection_threshold))
    known = library()
    below = cdf(edges)
    cells = np.maximum(np.hstack([np.diff(below), 1 - below[:, :-1]]), 0)
    share = known.shares[:, None, None]
    candidates = share * cells[0] + (1 - share) * (known.alternatives @ cells)
    return _Cells(edges, cells, np.log(candidates).reshape(-1, cells.shape[1]).T.copy())


def odds_below(sample: Sample, reporting: Reporting) -> tuple[Floats, Floats]:
    """The posterior mean and variance of the log odds that a test lies below the selection
    threshold.

    Only the shape on each side counts, not how many tests it has, so selection changes nothing.
    """
    cells = _cells(Reporting(decimals=reporting.decimals), reporting.selection_threshold)
    prior = library().log_prior.ravel()
    split = int(cells.edges.searchsorted(reporting.selection_threshold))
    n = len(cells.edges) - 1
    log_cell = cells.by_candidate[:n]
    below, above = (np.log(np.exp(part).sum(axis=0)) for part in np.split(log_cell, [split]))
    within = log_cell - np.where(np.arange(n)[:, None] < split, below, above)
    odds = below - above
    mean, square = np.empty((2, sample.n_families))
    for first in range(0, sample.n_families, _BATCH):
        rows = slice(first, first + _BATCH)
        counts = _cell_counts(sample.families(first, first + _BATCH), cells.edges, reporting)[:, :n]
        posterior = _posterior(counts, within, prior)
        mean[rows], square[rows] = np.array([odds, odds**2]) @ posterior.T / posterior.sum(axis=1)
    return mean, np.maximum(square - mean**2, 0)


def _posterior(counts: Floats, log_cell: Floats, log_prior: Floats) -> Floats:
    """The weight of each candidate model, up to a factor for each family."""
    tempered = counts * (_EVIDENCE / np.maximum(counts.sum(axis=1, keepdims=True), _EVIDENCE))
    used = tempered.any(axis=0)  # the upper tails are empty unless tests are absent
    last = len(used) - int(used[::-1].argmax())
    posterior: Floats = tempered[:, :last] @ log_cell[:last]
    posterior += log_prior
    posterior -= posterior.max(axis=1, keepdims=True)
    np.exp(np.maximum(posterior, -200, out=posterior), out=posterior)
    return posterior


def _average(counts: Floats, cells: _Cells) -> Floats:
    """The posterior mean of the mixing weights over the candidate models."""
    known = library()
    posterior = _posterior(counts, cells.by_candidate, known.log_prior.ravel())
    posterior = posterior.reshape(-1, *known.log_prior.shape)
    weights: Floats = ((1 - known.shares) @ posterior) @ known.alternatives
    weights[:, 0] = posterior.sum(axis=2) @ known.shares
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _refine(counts: Floats, weights: Floats, all_cells: _Cells) -> Floats:
    """EM steps toward the posterior mode under a Dirichlet prior centred on ``weights``."""
    used = counts.any(axis=0)
    counts = counts[:, used]
    cells = all_cells.by_shape[:, used]
    prior = _PRIOR_STRENGTH * weights + _PSEUDOCOUNT
    size = counts.sum(axis=1).round()
    # Each round cuts the error to about size / (size + strength) of itself, so few tests need few.
    enough = np.ceil(25 / np.log1p(_PRIOR_STRENGTH / np.maximum(size, 1)))
    rounds = np.minimum(np.clip(size // _TESTS_PER_ROUND, *_ROUNDS), enough).astype(np.intp)
    for done, goal in pairwise([0, *np.unique(rounds)]):
        rows = rounds >= goal
        active = weights[rows]
        seen = counts[rows]
        centre = prior[rows]
        for _ in range(goal - done):
            active = active * ((seen / (active @ cells)) @ cells.T) + centre
            active /= active.sum(axis=1, keepdims=True)
        weights[rows] = active
    return weights


# The likelihood sees counts between these edges.
EDGES = np.concatenate(
    [
        [0.0],
        np.logspace(-12, -5, 8),
        np.geomspace(1e-4, 0.05, 17)[:-1],
        np.linspace(0.05, 0.2, 7)[:-1],
        np.linspace(0.2, 0.95, 16),
        [0.975, 1.0],
    ]
)
# A fitted density is kept at these p-values, and is log-log linear between them.
NODES = np.concatenate(
    [
        10.0 ** -np.geomspace(300, 2, 80)[:-1],
        np.geomspace(0.01, 0.2, 31)[:-1],
        np.linspace(0.2, 1, 51),
    ]
)

# The prior, like the grids of shapes below, was chosen on "tuned on" in tests/benchmarks/models.py.
# It gives these weights to the global null and to blends of shapes, of which there are so many.
_GLOBAL_NULL, _BLENDED, _N_BLENDS = 0.07, 0.2, 300
# The log prior of a shape falls by this times its density at p = 1.
_NULL_LIKE = 3
# pi0 has a Beta prior with this first parameter, and a second of 1.
_PI0_POWER = 3


class Library(NamedTuple):
    """Shapes (the uniform one first) and candidate models built from them."""

    density: Floats  # shape x node
    alternatives: Floats  # alternative x shape: mixing weights
    shares: Floats  # the grid of pi0
    log_prior: Floats  # share x alternative


def _kinds(p: Floats) -> list[tuple[float, list[Floats]]]:
    """The prior weight of each kind of alternative, and its distribution functions at ``p``."""
    from scipy.special import betainc, ndtr, ndtri

    one = ndtri(p)
    two = ndtri(p / 2)
    shifts = (*np.arange(1.5, 4.1, 0.25), 4.5, 5)
    one_sided = [ndtr(one + shift) for shift in (1, 1.25, *shifts, 6.5, 9)]
    two_sided = [ndtr(two + shift) + ndtr(two - shift) for shift in shifts]
    two_sided += [2 * ndtr(two / spread) for spread in (2, 3, 5)]
    # On a coarser grid, data between two shapes are fitted by blends that borrow from the null.
    spiked = [
        betainc(a, b, p)
        for a in np.geomspace(0.08, 0.9, 16)
        for b in np.geomspace(1, 16, 10)
        if a < 0.6 or b > 1
    ]
    bounded = [betainc(1, b, p) for b in (2, 3, 5, 8, 14, 25, 50, 150)]
    bounded += [(1.5 - p**2 / 2) * p, (4 - p**3) * p / 3]
    bounded += [(35 - 35 * p**2 + 21 * p**4 - 5 * p**6) * p / 16]
    student = [cdf for df in (4, 6, 10, 18, 35) for cdf in _student(p, df)]
    return [(1, one_sided), (1, two_sided), (1.5, spiked), (0.7, bounded), (1, student)]


def _student(p: Floats, df: int) -> list[Floats]:
    """Two-sided t tests. The Poisson series of the noncentral F stays accurate at tiny p."""
    from scipy.special import betainc, betaincinv, gammaln

    j = np.arange(60.0)
    terms = betainc(df / 2, 0.5 + j[:, None], betaincinv(df / 2, 0.5, np.maximum(p, 1e-40)))
    terms *= np.minimum(p * 1e40, 1)  # the density has levelled off by 1e-40
    rates = np.array([2, 2.4, 2.8, 3.2, 3.6, 4, 4.5, 5.5])[:, None] ** 2 / 2
    return list(np.exp(j * np.log(rates) - rates - gammaln(j + 1)) @ terms)


def cdf(p: Floats) -> Floats:
    """Each shape's distribution function: shape x p-value."""
    return np.array([p] + [values for _, shapes in _kinds(p) for values in shapes])


def mean_density(low: Floats, high: Floats) -> Floats:
    """Each shape's mean density over ascending ranges: shape x range."""
    at_low, at_high = np.split(cdf(np.append(low, high)), 2, axis=1)
    return np.minimum.accumulate(np.maximum((at_high - at_low) / (high - low), 0), axis=1)


@cache
def library() -> Library:
    """Build the dictionary and the prior."""
    kinds = _kinds(EDGES[:1])
    density = mean_density(NODES * (1 - 1e-4), np.minimum(NODES * (1 + 1e-4), 1))

    # An alternative that reaches p = 1 is partly indistinguishable from the null; favour the null.
    prior = np.concatenate([np.full(len(shapes), w / len(shapes)) for w, shapes in kinds])
    prior *= np.exp(-_NULL_LIKE * density[1:, -1])
    prior /= prior.sum()

    # Blends of three shapes, laid out by a low-discrepancy sequence and not by a random one.
    u = np.arange(1, _N_BLENDS + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11]) % 1
    blends = np.zeros((_N_BLENDS, len(density)))
    parts = np.diff(np.sort(u[:, 3:]), prepend=0, append=1)
    members = 1 + prior.cumsum().searchsorted(u[:, :3])
    np.add.at(blends, (np.arange(_N_BLENDS)[:, None], members), parts)
    weight = np.append(prior * (1 - _BLENDED), np.full(_N_BLENDS, _BLENDED / _N_BLENDS))

    # pi0 is Beta(3, 1), on a grid that is finest near its ends, with an atom at 1.
    cuts = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
    mass = np.append(np.diff(cuts**_PI0_POWER) * (1 - _GLOBAL_NULL), _GLOBAL_NULL)
    return Library(
        density,
        np.vstack([np.eye(len(density))[1:], blends]),
        np.append((cuts[1:] + cuts[:-1]) / 2, 1.0),
        np.log(np.outer(mass, weight)),
    )
