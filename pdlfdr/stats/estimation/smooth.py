"""A smooth, decreasing density and its pi0, as a mixture of standard shapes. Not in the paper.

Two stages work on binned counts. The first averages many simple two-groups models by their
posterior probability, which is what makes pi0 accurate in small families. The second lets the
mixing weights move freely from that average, so that large families follow their data even where
no simple model fits.

A *shape* is one distribution of p-values, such as that of a t test with a given effect. An
*alternative* is a shape or a blend of three, and a *candidate* is a two-groups model: a value of
pi0 with an alternative. The fit comes first below, and then the library of shapes and its prior.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from pdlfdr.messages import with_progress
from pdlfdr.stats.arrays.reporting import Reporting, count_unrounded
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats, Ints, between_nodes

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

# The two stages were tuned on the "tuned on" models in tests/benchmarks/models.py.
# The first stage reads at most this many tests' worth of evidence. With more it would commit to
# the one candidate that fits best, whose pi0 can be well off. The second gives it the same weight.
_EVIDENCE = 1500
_ROUNDS = 200  # of EM. More moved the error by under 1%
# The prior, like the grids of shapes in ``_kinds``, was chosen on the same models.
_GLOBAL_NULL = 0.07  # the prior probability that pi0 = 1
_BLENDED = 0.2  # the prior probability that the alternative is a blend
_N_BLENDS = 300  # the number of blends
_NULL_LIKE = 3  # the log prior of a shape falls by this times its density at p = 1
_PI0_POWER = 3  # below 1, pi0 has a Beta(_PI0_POWER, 1) prior

# Numerical settings, all round figures:
_PI0_CELLS = 40  # in the grid of pi0
_DIFFERENCE = 1e-4  # the relative step in p over which a cdf is differenced for its density
_BATCH = 128  # families that are fitted at once; this changes only the time


class Library(NamedTuple):
    """Shapes (the uniform one first) and candidate models built from them."""

    density: Floats  # shape x node
    alternatives: Floats  # alternative x shape: mixing weights
    shares: Floats  # the grid of pi0
    log_prior: Floats  # share x alternative


class Densities(NamedTuple):
    """Each family's pi0, and its density at the nodes."""

    pi0: Floats
    density: Floats
    nodes: Floats
    edges: Floats  # of the bins that the likelihood saw
    probability: Floats  # of each bin
    misfit: Floats  # how far the bins' chi-square exceeds its mean


class _BinsAndTails(NamedTuple):
    """What the likelihood sees: bins, and then upper tails."""

    edges: Floats
    by_shape: Floats  # shape x cell: the probability of the cell
    by_candidate: Floats  # cell x candidate: the log probability of the cell


def fit(sample: Sample, reporting: Reporting) -> Densities:
    """Fit each family's density f(p) = Σ w(k) f(k, p), a mixture of the library's shapes.

    pi0 is the density at p = 1: whatever cannot be told from the null counts as null.

    Returns
    -------
    Densities
        ``pi0`` is (n_families,), ``density`` (n_families, n_nodes), and ``probability``
        (n_families, n_bins).
    """
    rounding = (
        Reporting()
        if reporting.decimals is None
        else Reporting(reporting.truncation, reporting.decimals)
    )
    cells = _cells(rounding)
    nodes, density = _nodes(rounding)
    weights = np.empty((sample.n_families, len(density)))
    misfit = np.empty(sample.n_families)
    for first in with_progress(range(0, sample.n_families, _BATCH), "smooth fit"):
        rows = slice(first, first + _BATCH)
        counts = _cell_counts(sample.families(first, first + _BATCH), cells.edges, reporting)
        weights[rows] = _refine(counts, _average(counts, cells), cells)
        misfit[rows] = _misfit(counts, weights[rows] @ cells.by_shape)
    mixture = np.minimum.accumulate(weights @ density, axis=1)
    pi0 = mixture[:, -1] if reporting.decimals is None else weights @ library().density[:, -1]
    probability = weights @ cells.by_shape[:, : len(cells.edges) - 1]
    return Densities(np.minimum(pi0, 1.0), mixture, nodes, cells.edges, probability, misfit)


def _misfit(counts: Floats, probability: Floats) -> Floats:
    """Over the bins that hold tests. Adding 1 to each expected count tames the sparse ones."""
    n_bins = counts.shape[1] // 2
    expected = (probability * counts.sum(axis=1, keepdims=True))[:, :n_bins]
    counts = counts[:, :n_bins]
    excess = ((counts - expected) ** 2 - expected) / (expected + 1)
    is_seen = counts[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    return np.asarray((excess * is_seen).sum(axis=1))


def density_at(density: Floats, nodes: Floats, t: Floats, family: Ints) -> Floats:
    """Interpolate densities between nodes, without ever rising."""
    left, share = between_nodes(nodes, t)
    high = density[family, left]
    low = density[family, left + 1]
    value: Floats = np.maximum(high * (low / high) ** share, low)
    return value


@lru_cache(4)
def _nodes(reporting: Reporting) -> tuple[Floats, Floats]:
    """The nodes, and each shape's density there. A rounded value has the mean over its interval."""
    if reporting.decimals is None:
        return NODES, library().density
    top = np.unique(reporting.edge(NODES, 1))
    just_inside = top - min(reporting.rounding_width, 1) / 100
    low = np.minimum(reporting.edge(just_inside), top * (1 - _DIFFERENCE))
    density = mean_density(low, top)
    return np.append(NODES[0], top), np.column_stack([density[:, 0], density])


def _cell_counts(sample: Sample, edges: Floats, reporting: Reporting) -> Floats:
    """Counts in each bin, then in each upper tail. Absent tests are known only to be in a tail."""
    below = count_unrounded(sample, edges[None, 1:], reporting, even=True)
    last = np.clip(edges.searchsorted(sample.largest, "right") - 1, 1, len(edges) - 2)
    truncated = np.flatnonzero(sample.m - sample.present > 0.5)
    tails = np.zeros(below.shape)
    below[truncated] = np.minimum(below[truncated], below[truncated, last[truncated] - 1][:, None])
    tails[truncated, last[truncated]] = sample.m[truncated] - below[truncated, -1]
    return np.hstack([np.diff(below, prepend=0), tails])


@lru_cache(4)
def _cells(reporting: Reporting) -> _BinsAndTails:
    """The cells and their probabilities. No edge lies inside a rounding interval."""
    edges = np.unique(reporting.edge(EDGES))
    models = library()
    below = cdf(edges)
    cells = np.maximum(np.hstack([np.diff(below), 1 - below[:, :-1]]), 0)
    share = models.shares[:, None, None]
    candidates = share * cells[0] + (1 - share) * (models.alternatives @ cells)
    return _BinsAndTails(edges, cells, np.log(candidates).reshape(-1, cells.shape[1]).T.copy())


def _posterior(counts: Floats, log_cell: Floats, log_prior: Floats) -> Floats:
    """The weight of each candidate model, up to a factor for each family."""
    tempered = counts * (_EVIDENCE / np.maximum(counts.sum(axis=1, keepdims=True), _EVIDENCE))
    used = tempered.any(axis=0)  # the upper tails are empty unless tests are absent
    last = len(used) - int(used[::-1].argmax())
    posterior: Floats = tempered[:, :last] @ log_cell[:last]
    posterior += log_prior
    posterior -= posterior.max(axis=1, keepdims=True)
    least = np.log(np.finfo(float).tiny) / 2  # so that no product of two weights underflows
    np.exp(np.maximum(posterior, least, out=posterior), out=posterior)
    return posterior


def _average(counts: Floats, cells: _BinsAndTails) -> Floats:
    """The posterior mean of the mixing weights over the candidate models."""
    models = library()
    posterior = _posterior(counts, cells.by_candidate, models.log_prior.ravel())
    posterior = posterior.reshape(-1, *models.log_prior.shape)
    weights: Floats = ((1 - models.shares) @ posterior) @ models.alternatives
    weights[:, 0] = posterior.sum(axis=2) @ models.shares
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _refine(counts: Floats, weights: Floats, all_cells: _BinsAndTails) -> Floats:
    """EM steps toward the posterior mode under a Dirichlet prior centred on ``weights``."""
    used = counts.any(axis=0)
    counts = counts[:, used]
    cells = all_cells.by_shape[:, used]
    prior = _EVIDENCE * weights
    # Each round cuts the error to about size / (size + strength) of itself, so few tests need few.
    size = counts.sum(axis=1).max(initial=1)
    to_rounding_error = -np.log(np.finfo(float).eps) / np.log1p(_EVIDENCE / size)
    for _ in range(min(_ROUNDS, int(np.ceil(to_rounding_error)))):
        weights = weights * ((counts / (weights @ cells)) @ cells.T) + prior
        weights /= weights.sum(axis=1, keepdims=True)
    return weights


@cache
def library() -> Library:
    """Build the shapes, the candidate models and their prior."""
    kinds = _kinds(EDGES[:1])
    density = mean_density(NODES * (1 - _DIFFERENCE), np.minimum(NODES * (1 + _DIFFERENCE), 1))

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
    cuts = np.sin(np.linspace(0, np.pi / 2, _PI0_CELLS + 1)) ** 2
    mass = np.append(np.diff(cuts**_PI0_POWER) * (1 - _GLOBAL_NULL), _GLOBAL_NULL)
    return Library(
        density,
        np.vstack([np.eye(len(density))[1:], blends]),
        np.append((cuts[1:] + cuts[:-1]) / 2, 1.0),
        np.log(np.outer(mass, weight)),
    )


def cdf(p: Floats) -> Floats:
    """Each shape's distribution function: shape x p-value."""
    return np.array([p] + [values for _, shapes in _kinds(p) for values in shapes])


def mean_density(low: Floats, high: Floats) -> Floats:
    """Each shape's mean density over ascending ranges: shape x range."""
    at_low, at_high = np.split(cdf(np.append(low, high)), 2, axis=1)
    return np.minimum.accumulate(np.maximum((at_high - at_low) / (high - low), 0), axis=1)


def _kinds(p: Floats) -> list[tuple[float, list[Floats]]]:
    """The prior weight of each kind of alternative, and its distribution functions at ``p``."""
    from scipy.special import betainc, ndtr, ndtri

    z_one_sided = ndtri(p)
    z_two_sided = ndtri(p / 2)
    shifts = (*np.arange(1.5, 4.1, 0.25), 4.5, 5)
    one_sided = [ndtr(z_one_sided + shift) for shift in (1, 1.25, *shifts, 6.5, 9)]
    two_sided = [ndtr(z_two_sided + shift) + ndtr(z_two_sided - shift) for shift in shifts]
    two_sided += [2 * ndtr(z_two_sided / spread) for spread in (2, 3, 5)]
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
    from scipy.special import betainc, betaincinv, gammaln, pdtrik

    rates = np.array([2, 2.4, 2.8, 3.2, 3.6, 4, 4.5, 5.5])[:, None] ** 2 / 2
    j = np.arange(pdtrik(1 - np.finfo(float).eps, rates.max()))  # the rest is rounding error
    terms = betainc(df / 2, 0.5 + j[:, None], betaincinv(df / 2, 0.5, np.maximum(p, 1e-40)))
    terms *= np.minimum(p * 1e40, 1)  # the density has levelled off by 1e-40
    return list(np.exp(j * np.log(rates) - rates - gammaln(j + 1)) @ terms)
