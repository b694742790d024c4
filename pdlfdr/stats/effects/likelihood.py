"""The distribution of a t statistic whose true effect comes from a normal component.

Write s for the reported standard error, σ for the true one, and x = log(σ / s). Given x, the
statistic is normal. And exp(-2x) is a chi-square over its degrees of freedom, so each quantity is
an integral over x. It is taken by Gauss-Hermite quadrature about the integrand's own peak, which
follows the heavy tails of t. Without degrees of freedom x is 0, and the statistic is a z.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import CHUNK, Floats, log_sum_exp

# This many quadrature nodes keep errors near 2% at 4 degrees of freedom
# (tests/stats/effects/test_likelihood.py).
N_NODES = 5
# This many Gauss-Legendre nodes within a range of z give a posterior mean to 1%.
_N_RANGE_NODES = 12
# With more degrees of freedom than this, t is z to six digits.
_MOST_DF = 1e7
# These are the coefficients of the polynomial in ``quick_ndtr``, from the sixth power down.
_NDTR = (0.0000053830, 0.0000488906, 0.0000380036, 0.0032776263, 0.0211410061, 0.0498673470)


class Component(NamedTuple):
    """A normal distribution of effects: arrays that broadcast against the statistics.

    If ``standardised``, it is that of the effect over σ, and t is a noncentral t. Otherwise it is
    that of the effect over s, and t is the sum of the effect and a Student's t.
    """

    mean: Floats
    variance: Floats
    standardised: bool

    def of_statistic(self, x: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of t, given x."""
        ratio = np.exp(x)
        if self.standardised:
            return self.mean * ratio, (1 + self.variance) * ratio**2
        return self.mean, self.variance + ratio**2

    def peak(self, t: Floats, df: Floats) -> tuple[Floats, Floats]:
        """Return the approximate mode and standard deviation of x given t."""
        if self.standardised:  # The mode solves a quadratic equation in exp(-x).
            a = df + t**2 / (1 + self.variance)
            b = t * self.mean / (1 + self.variance)
            root = np.sqrt(b**2 + 4 * a * (df + 1)) + np.abs(b)
            inverse = np.where(b > 0, root / (2 * a), 2 * (df + 1) / root)
            return -np.log(inverse), 1 / np.sqrt(a * inverse**2 + df + 1)
        square = (t - self.mean) ** 2
        noise = (df + square / (1 + self.variance)) / (df + 1)
        share = noise / (self.variance + noise)  # One step of EM comes near enough.
        noise = (df + share * (share * square + self.variance)) / (df + 1)
        return np.log(noise) / 2, 1 / np.sqrt(2 * df + 2)

    def nodes(self, t: Floats, df: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Values of x, each with the log of its weight in the density of t."""
        df = np.minimum(df, _MOST_DF)
        for x, log_weight in _nodes(*self.peak(t, df), df):
            yield x, log_weight + _log_normal(t, *self.of_statistic(x))

    def log_density(self, t: Floats, df: Floats | None) -> Floats:
        """The log density of t, up to a constant that depends on ``df`` alone."""
        if df is None:
            return _log_normal(t, self.mean, 1 + self.variance)
        logs = np.array([log for _, log in self.nodes(t, df)])
        return log_sum_exp(logs, axis=0)

    def _log_tails(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the SD of z, negated if the range lies below the mean, and two log tail areas.

        The tails lie beyond the range's nearer and farther ends, on that side of the mean.
        """
        from scipy.special import log_ndtr

        sd = np.sqrt(1 + self.variance)
        side = np.where(low + high > 2 * self.mean, 1, -1)
        ends = side * (self.mean - low) / sd, side * (self.mean - high) / sd
        return side * sd, log_ndtr(np.maximum(*ends)), log_ndtr(np.minimum(*ends))

    def log_between(self, low: Floats, high: Floats) -> Floats:
        """The log of the chance that a z lies in a range."""
        _, near, far = self._log_tails(low, high)
        return near + np.log(np.maximum(-np.expm1(far - near), 1e-300))

    def within(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Values of a z that lies in a range, along a new first axis; and their probabilities."""
        from scipy.special import ndtri_exp

        nodes, weights = np.polynomial.legendre.leggauss(_N_RANGE_NODES)
        share = (nodes[:, None] + 1) / 2
        step, near, far = self._log_tails(low, high)
        log_tail = np.logaddexp(near + np.log(share), far + np.log1p(-share))
        return self.mean - step * ndtri_exp(log_tail), weights[:, None] / 2

    def beyond(
        self, cut: Floats, df: Floats | None, blur: Floats | None = None, *, is_rough: bool = False
    ) -> Floats:
        """Return P(|t| > cut), in the shape to which the arrays broadcast.

        If t has the mean m and the SD s given x, this is the mean over x of

            Φ((m − cut) / s) + Φ((−m − cut) / s).

        With ``blur``, the cut is itself normal with that SD, as under gradual selection. With
        ``is_rough`` the result is faster and has an absolute error of up to 1e-6, so it is useless
        for tiny probabilities.
        """
        from scipy import special

        ndtr = quick_ndtr if is_rough else special.ndtr
        size = np.abs(self.mean)
        cut_variance = 0.0 if blur is None else blur**2
        if df is None:
            sd = np.sqrt(1 + self.variance + cut_variance)
            return ndtr((size - cut) / sd) + ndtr((-size - cut) / sd)
        df = np.minimum(df, _MOST_DF)
        spread = 1 / np.sqrt(2 * df)
        # The tail is reached through a large σ only if the effect does not reach it alone.
        mode = self._replace(mean=np.minimum(size, cut)).peak(cut, df)[0].clip(0)
        chance = np.zeros(1)
        for x, log_weight in _nodes(mode, spread, df):
            mean, variance = self._replace(mean=size).of_statistic(x)
            sd = np.sqrt(variance + cut_variance)
            tails = ndtr((mean - cut) / sd) + ndtr((-mean - cut) / sd)
            chance = chance + np.exp(log_weight) * tails
        total = sum(np.exp(log) for _, log in _nodes(spread * 0, spread, df))
        return np.minimum(chance / total, 1)


def _nodes(centre: Floats, spread: Floats, df: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield Gauss-Hermite nodes x, each with log(quadrature weight × prior density of x)."""
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(N_NODES), strict=True):
        x = centre + spread * node
        log_prior = -df * (x + np.expm1(-2 * x) / 2)
        yield x, log_prior + np.log(weight * spread) + node**2 / 2


def _log_normal(t: Floats, mean: Floats, variance: Floats) -> Floats:
    return -0.5 * ((t - mean) ** 2 / variance + np.log(variance))


def quick_ndtr(x: Floats) -> Floats:
    """The normal distribution function to within 2e-7, in half of SciPy's time (``speed.kernels``).

    It is formula 26.2.19 of Abramowitz and Stegun (1964). Far tails have no right digits.
    """
    out = np.empty(x.size)
    flat = x.ravel()
    for first in range(0, x.size, CHUNK // 4):
        chunk = slice(first, first + CHUNK // 4)
        size = np.abs(flat[chunk]).clip(max=40)
        base = size * _NDTR[0]
        for coefficient in _NDTR[1:]:
            base += coefficient
            base *= size
        base += 1
        for _ in range(4):
            base *= base
        out[chunk] = 0.5 + np.copysign(0.5 - 0.5 / base, flat[chunk])
    return out.reshape(x.shape)


def critical_t(p: Floats | float, df: Floats | None) -> Floats:
    """The |t| whose two-sided p-value is ``p``."""
    from scipy.special import ndtri, stdtrit

    half = np.maximum(np.asarray(p) / 2, 1e-300)
    return np.asarray(-(ndtri(half) if df is None else stdtrit(np.minimum(df, _MOST_DF), half)))


def power(mean: Floats, variance: Floats | float, test: Floats) -> Floats:
    """The chance of a significantly positive result, for a normal effect in units of σ.

    ``test`` holds the three rows of ``significance_threshold``.
    """
    median, below, above = test
    gap = mean - median
    return quick_ndtr(gap / np.sqrt(variance + np.where(gap < 0, below, above)))


def significance_threshold(p: float, df: Floats | None, n: int) -> Floats:
    """Approximate the distribution of what a true effect must exceed to give a significant result.

    A new result is significantly positive if effect / σ > c s / σ − Z, where c is the critical t at
    ``p`` and Z is standard normal. The right side is approximated by a two-piece normal, which has
    a different variance on each side of its median. That is exact for an effect of zero, and gives
    the power to within 0.01 from 4 degrees of freedom on.

    Returns
    -------
    (3, n) array
        The median, the variance below it and the variance above it, for each of the n tests.
    """
    from scipy.special import chdtri, ndtr

    z = critical_t(p, None)
    if df is None:
        return np.broadcast_to(np.array([[z], [1.0], [1.0]]), (3, n))
    df, which = np.unique(np.minimum(df, _MOST_DF), return_inverse=True)
    median, high = (critical_t(p, df) * np.sqrt(chdtri(df, q) / df) for q in (0.5, ndtr(-1)))
    return np.array([median, (median / z) ** 2, 1 + (high - median) ** 2])[:, which]
