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

# The p-values are counted in bins with these edges, and the likelihood uses only the counts.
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

# The settings below were tuned on the "tuned on" simulations in tests/benchmarks/models.py. In the
# first stage, a family's counts are scaled down to at most this many tests. With more, the
# posterior would settle on the one candidate that fits best, whose pi0 can be far off. In the
# second stage, the first stage's result has the weight of this many tests.
_MAX_TESTS = 1500
# The second stage runs at most this many EM steps. More steps changed the error by under 1%.
_ROUNDS = 200
# The prior, like the grids of shapes in ``_kinds``, was chosen on the same simulations.
_GLOBAL_NULL = 0.07  # This is the prior probability that pi0 = 1.
_BLENDED = 0.2  # This is the prior probability that the alternative is a blend.
_N_BLENDS = 300  # The library holds this many blends.
_NULL_LIKE = 3  # The log prior of a shape falls by this times its density at p = 1.
_PI0_POWER = 3  # Below 1, pi0 has a Beta(_PI0_POWER, 1) prior.

# The next three are numerical settings, and are round figures.
_PI0_CELLS = 40  # The grid of pi0 has this many values below 1.
# A density is computed as the difference of a distribution function over this relative step in p.
_DIFFERENCE = 1e-4
_BATCH = 128  # This many families are fitted at once, which changes only the running time.


class Library(NamedTuple):
    """This class holds the shapes, the uniform one first, and the candidates built from them."""

    density: Floats  # The shape is (n_shapes, n_nodes).
    alternatives: Floats  # Each row holds one alternative's mixing weights on the shapes.
    shares: Floats  # These are the values of pi0 on its grid.
    log_prior: Floats  # The shape is (n_shares, n_alternatives).


class Densities(NamedTuple):
    """This class holds each family's pi0, and its density at the nodes."""

    pi0: Floats
    density: Floats
    nodes: Floats
    edges: Floats  # These are the edges of the bins in which the tests were counted.
    probability: Floats  # This is the fitted probability of each bin.
    misfit: Floats  # This is the amount by which the bins' chi-square exceeds its expectation.


class _BinsAndTails(NamedTuple):
    """This class holds the probabilities of the *cells* in which tests are counted.

    The cells are the bins, followed by the upper tail from each bin's lower edge. The tails are for
    absent tests, which are known only to lie above some p-value.
    """

    edges: Floats
    by_shape: Floats  # These are probabilities, with shape (n_shapes, n_cells).
    by_candidate: Floats  # These are log probabilities, with shape (n_cells, n_candidates).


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
    """Return Σ ((observed − expected)² − expected) / (expected + 1) for each family.

    The sum runs over the bins up to the last that holds a test. Adding 1 keeps bins with tiny
    expected counts from dominating it. Both arguments have shape (n_families, n_cells).
    """
    n_bins = counts.shape[1] // 2
    expected = (probability * counts.sum(axis=1, keepdims=True))[:, :n_bins]
    counts = counts[:, :n_bins]
    excess = ((counts - expected) ** 2 - expected) / (expected + 1)
    is_seen = counts[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    return np.asarray((excess * is_seen).sum(axis=1))


def density_at(density: Floats, nodes: Floats, t: Floats, family: Ints) -> Floats:
    """Interpolate each family's density at ``t``, linearly in log p and log density."""
    left, share = between_nodes(nodes, t)
    high = density[family, left]
    low = density[family, left + 1]
    value: Floats = np.maximum(high * (low / high) ** share, low)
    return value


@lru_cache(4)
def _nodes(reporting: Reporting) -> tuple[Floats, Floats]:
    """Return the nodes, and each shape's density there.

    For rounded p-values, each node ends a rounding interval and has the mean density over it.
    """
    if reporting.decimals is None:
        return NODES, library().density
    high = np.unique(reporting.edge(NODES, 1))
    just_inside = high - min(reporting.rounding_width, 1) / 100
    low = np.minimum(reporting.edge(just_inside), high * (1 - _DIFFERENCE))
    density = mean_density(low, high)
    return np.append(NODES[0], high), np.column_stack([density[:, 0], density])


def _cell_counts(sample: Sample, edges: Floats, reporting: Reporting) -> Floats:
    """Return the counts in the bins and upper tails, with shape (n_families, n_cells).

    Only absent tests are counted in a tail.
    """
    below = count_unrounded(sample, edges[None, 1:], reporting, even=True)
    last = np.clip(edges.searchsorted(sample.largest, "right") - 1, 1, len(edges) - 2)
    truncated = np.flatnonzero(sample.m - sample.present > 0.5)
    tails = np.zeros(below.shape)
    below[truncated] = np.minimum(below[truncated], below[truncated, last[truncated] - 1][:, None])
    tails[truncated, last[truncated]] = sample.m[truncated] - below[truncated, -1]
    return np.hstack([np.diff(below, prepend=0), tails])


@lru_cache(4)
def _cells(reporting: Reporting) -> _BinsAndTails:
    """Return the cells and their probabilities. No edge lies inside a rounding interval."""
    edges = np.unique(reporting.edge(EDGES))
    models = library()
    below = cdf(edges)
    cells = np.maximum(np.hstack([np.diff(below), 1 - below[:, :-1]]), 0)
    share = models.shares[:, None, None]
    candidates = share * cells[0] + (1 - share) * (models.alternatives @ cells)
    return _BinsAndTails(edges, cells, np.log(candidates).reshape(-1, cells.shape[1]).T.copy())


def _posterior(counts: Floats, log_cell: Floats, log_prior: Floats) -> Floats:
    """Return each candidate's unnormalised posterior, as (n_families, n_candidates).

        log posterior = log prior + Σ_cells count · log P(cell | candidate)

    The counts of a large family are first scaled down to a total of ``_MAX_TESTS``.
    """
    tempered = counts * (_MAX_TESTS / np.maximum(counts.sum(axis=1, keepdims=True), _MAX_TESTS))
    used = tempered.any(axis=0)  # The upper tails are empty unless tests are absent.
    last = len(used) - int(used[::-1].argmax())
    posterior: Floats = tempered[:, :last] @ log_cell[:last]
    posterior += log_prior
    posterior -= posterior.max(axis=1, keepdims=True)
    # The floor keeps any product of two weights from underflowing.
    log_floor = np.log(np.finfo(float).tiny) / 2
    np.exp(np.maximum(posterior, log_floor, out=posterior), out=posterior)
    return posterior


def _average(counts: Floats, cells: _BinsAndTails) -> Floats:
    """Return the posterior mean of the mixing weights over the candidate models."""
    models = library()
    posterior = _posterior(counts, cells.by_candidate, models.log_prior.ravel())
    posterior = posterior.reshape(-1, *models.log_prior.shape)
    weights: Floats = ((1 - models.shares) @ posterior) @ models.alternatives
    weights[:, 0] = posterior.sum(axis=2) @ models.shares
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _refine(counts: Floats, weights: Floats, all_cells: _BinsAndTails) -> Floats:
    """Run EM steps toward the posterior mode, under a Dirichlet prior centred on ``weights``.

    With n(c) the count in cell c, P(k, c) its probability under shape k, and w0 the starting
    weights, each step is

        w(k) ∝ w(k) Σ_c [n(c) P(k, c) / Σ_j w(j) P(j, c)] + _MAX_TESTS · w0(k)

    ``counts`` has shape (n_families, n_cells). ``weights`` and the result have shape (n_families,
    n_shapes).
    """
    used = counts.any(axis=0)
    counts = counts[:, used]
    cells = all_cells.by_shape[:, used]
    prior = _MAX_TESTS * weights
    # Each step multiplies the distance from the mode by about size / (size + _MAX_TESTS), so small
    # families converge in few steps.
    size = counts.sum(axis=1).max(initial=1)
    to_rounding_error = -np.log(np.finfo(float).eps) / np.log1p(_MAX_TESTS / size)
    for _ in range(min(_ROUNDS, int(np.ceil(to_rounding_error)))):
        weights = weights * ((counts / (weights @ cells)) @ cells.T) + prior
        weights /= weights.sum(axis=1, keepdims=True)
    return weights


@cache
def library() -> Library:
    """Build the shapes, the candidate models and their prior."""
    kinds = _kinds(EDGES[:1])
    density = mean_density(NODES * (1 - _DIFFERENCE), np.minimum(NODES * (1 + _DIFFERENCE), 1))

    # An alternative with a positive density at p = 1 is partly indistinguishable from the null.
    # Such shapes get less prior weight, so that the null is preferred.
    prior = np.concatenate([np.full(len(shapes), w / len(shapes)) for w, shapes in kinds])
    prior *= np.exp(-_NULL_LIKE * density[1:, -1])
    prior /= prior.sum()

    # Each blend mixes three shapes. They are chosen by a low-discrepancy sequence, which covers the
    # possibilities evenly and needs no random seed.
    u = np.arange(1, _N_BLENDS + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11]) % 1
    blends = np.zeros((_N_BLENDS, len(density)))
    proportions = np.diff(np.sort(u[:, 3:]), prepend=0, append=1)
    members = 1 + prior.cumsum().searchsorted(u[:, :3])
    np.add.at(blends, (np.arange(_N_BLENDS)[:, None], members), proportions)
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
    """Return each shape's distribution function at ``p``, as an (n_shapes, len(p)) array."""
    return np.array([p] + [values for _, shapes in _kinds(p) for values in shapes])


def mean_density(low: Floats, high: Floats) -> Floats:
    """Return each shape's mean density over ascending ranges, as (n_shapes, n_ranges)."""
    at_low, at_high = np.split(cdf(np.append(low, high)), 2, axis=1)
    return np.minimum.accumulate(np.maximum((at_high - at_low) / (high - low), 0), axis=1)


def _kinds(p: Floats) -> list[tuple[float, list[Floats]]]:
    """Return the prior weight of each kind of alternative, and its distribution
    functions at ``p``.
    """
    from scipy.special import betainc, ndtr, ndtri

    z_one_sided = ndtri(p)
    z_two_sided = ndtri(p / 2)
    shifts = (*np.arange(1.5, 4.1, 0.25), 4.5, 5)
    one_sided = [ndtr(z_one_sided + shift) for shift in (1, 1.25, *shifts, 6.5, 9)]
    two_sided = [ndtr(z_two_sided + shift) + ndtr(z_two_sided - shift) for shift in shifts]
    two_sided += [2 * ndtr(z_two_sided / spread) for spread in (2, 3, 5)]
    # These beta distributions need a fine grid. On a coarser one, data that fall between two shapes
    # are fitted by blends that take weight from the null, which lowers pi0.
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
    """Return the distribution functions of two-sided t tests' p-values, for several effects.

    For a noncentrality δ, t² has the noncentral F distribution, which is a Poisson mixture:

        P(p-value ≤ p) = Σ_j Poisson(j; δ² / 2) · I(x; df / 2, j + 1/2)

    I is the regularised incomplete beta function, and x solves I(x; df / 2, 1/2) = p. This series
    stays accurate at tiny p.
    """
    from scipy.special import betainc, betaincinv, gammaln, pdtrik

    rates = np.array([2, 2.4, 2.8, 3.2, 3.6, 4, 4.5, 5.5])[:, None] ** 2 / 2
    # Later terms are smaller than rounding error.
    j = np.arange(pdtrik(1 - np.finfo(float).eps, rates.max()))
    terms = betainc(df / 2, 0.5 + j[:, None], betaincinv(df / 2, 0.5, np.maximum(p, 1e-40)))
    terms *= np.minimum(p * 1e40, 1)  # Below 1e-40, the density is taken to be constant.
    return list(np.exp(j * np.log(rates) - rates - gammaln(j + 1)) @ terms)
