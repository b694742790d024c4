"""The dictionary of p-value distributions behind the smooth method, and the prior over them."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats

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

    one, two = ndtri(p), ndtri(p / 2)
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
