"""The two-groups model, in which the truth is known, and the paper's bounds on regret."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite, pi, sqrt
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pdlfdr.aliases import Seed
from pdlfdr.calibrator.model import Calibrator
from pdlfdr.inputs.checks import fraction, number, whole
from pdlfdr.inputs.publication import reported
from pdlfdr.stats.arrays.segments import Floats

__all__ = ["Steps", "TwoGroups", "regret_bound", "risk_bound"]

# P-values are kept inside these limits, near those of float64, so that their quantiles are finite.
_MIN_P = 1e-300
_MAX_P = 1 - 1e-16
# These are round figures.
_MIN_P_HEAVY_TAIL = 1e-100  # This replaces _MIN_P if the null's density would underflow there.
_MIN_DENSITY = 1e-303  # A density under this counts as underflowing.
_GRID_START = 1e-16  # The grid of integration starts here, with geometric spacing.
_GRID_BEND = 0.01  # From here on, its spacing is linear.
_N_GEOMETRIC = 2**14  # The geometric part of the grid has this many points.
_N_LINEAR = 2**16  # The linear part has this many.


@dataclass(frozen=True)
class Steps:
    """A step function: the value at the first of ``p`` at or above t, and ``beyond`` after all.

    This is how a fitted q-value or local FDR extends to new p-values.

    >>> import pdlfdr
    >>> pdlfdr.simulate.Steps([0.5, 0.1], [0.8, 0.3])([0.1, 0.2, 0.9])
    array([0.3, 0.8, 1. ])
    """

    p: ArrayLike
    values: ArrayLike
    beyond: float = 1.0

    @cached_property
    def _sorted(self) -> tuple[Floats, Floats]:
        p = np.asarray(self.p, dtype=float)
        values = np.asarray(self.values, dtype=float)
        if p.ndim != 1 or p.shape != values.shape or not ((p >= 0) & (p <= 1)).all():
            raise ValueError("Steps needs p-values in [0, 1], and one value for each.")
        order = np.argsort(p, kind="stable")
        p = p[order]
        values = np.append(values[order], self.beyond)
        changes = np.append(values[:-1] != values[1:], True)
        return p[changes[:-1]], values[changes]

    def __call__(self, t: ArrayLike) -> Floats:
        ends, values = self._sorted
        return values[ends.searchsorted(np.asarray(t, dtype=float))]


class TwoGroups:
    """Independent tests whose null is true with probability ``pi0``, and then has a uniform p.

    Parameters
    ----------
    pi0 : float
        The share of true nulls, in [0, 1].
    alternative : pair of float, or distribution
        The distribution of the other p-values: a pair of Beta parameters, or a SciPy distribution
        on [0, 1]. With ``null``, it is the distribution of the test statistic instead.
    null : distribution
        The SciPy distribution of the test statistic under the null. Large values are evidence.
    two_sided : bool
        With a ``null`` that is symmetric about 0, count both tails.

    Notes
    -----
    A *score* is a vectorised function of p, a ``Steps``, or a ``Calibrator`` without groups. Step
    functions are integrated exactly, and others on a grid of about 80,000 cells.

    Examples
    --------
    >>> import pdlfdr
    >>> model = pdlfdr.simulate.TwoGroups(0.5, (0.5, 2.3))
    >>> round(model.regret(lambda p: p), 5)
    0.02961
    """

    def __init__(
        self,
        pi0: float,
        alternative: Any = (0.5, 2.3),
        *,
        null: Any = None,
        two_sided: bool = False,
    ) -> None:
        from scipy import stats

        self.pi0 = number("pi0", pi0, lambda v: 0 <= v <= 1, "a number in [0, 1]")
        if isinstance(alternative, tuple | list):
            shape = [number("alternative", v, lambda v: v > 0, "positive") for v in alternative]
            alternative = stats.beta(*shape)
        if not (hasattr(alternative, "cdf") and hasattr(alternative, "pdf")):
            raise ValueError(
                "alternative= must be a pair (a, b) or a continuous SciPy distribution."
            )
        low, high = alternative.support()
        if null is None and (two_sided or low < 0 or high > 1):
            raise ValueError(
                "alternative= must lie in [0, 1]. If it is the distribution of a test statistic, "
                "give that statistic's null distribution as null=."
            )
        if two_sided and not np.isclose(null.cdf(-1.0), _method(null, "sf", "ccdf")(1.0)):
            raise ValueError("two_sided=True needs a null= that is symmetric about 0.")
        self._alternative = alternative
        self._null = null
        self._sides = 2 if two_sided else 1

    def __repr__(self) -> str:
        name = getattr(getattr(self._alternative, "dist", None), "name", self._alternative)
        return f"<TwoGroups: pi0={self.pi0}, {name}{getattr(self._alternative, 'args', '')}>"

    def sample(
        self,
        m: int,
        rng: Seed = 0,
        *,
        selection_ratio: float = 1,
        selection_at: float = 0.05,
        null_mean: float | None = None,
        null_sd: float | None = None,
    ) -> pd.DataFrame:
        """Simulate ``m`` tests: the columns ``p_value`` and, as the hidden label, ``is_null``.

        With a ``selection_ratio``, a test above ``selection_at`` is kept with a chance of 1 in that
        many, so fewer than ``m`` rows come back.

        ``null_mean`` and ``null_sd`` shift and scale every statistic on the z scale, and add it as
        the column ``z``. ``p_value`` still assumes the standard null, so it is then not uniform.
        """
        from scipy.special import ndtr, ndtri

        generator = np.random.default_rng(rng)
        is_null = generator.random(whole("m", m, 0)) < self.pi0
        p = generator.random(len(is_null))
        n_effects = int((~is_null).sum())
        if hasattr(self._alternative, "rvs"):
            drawn = self._alternative.rvs(size=n_effects, random_state=generator)
        else:
            drawn = self._alternative.sample(n_effects, rng=generator)
        p[~is_null] = drawn
        if self._null is not None:
            statistic = np.abs(drawn) if self._sides == 2 else drawn
            p[~is_null] = np.minimum(self._sides * _method(self._null, "sf", "ccdf")(statistic), 1)
        table = {"p_value": p, "is_null": is_null}
        if null_mean is not None or null_sd is not None:
            z = -ndtri(np.clip(p / self._sides, _MIN_P, _MAX_P))
            if self._sides == 2:
                z[is_null] *= generator.choice([-1, 1], len(z) - n_effects)
                z[~is_null] *= np.sign(drawn)
            sd = 1 if null_sd is None else null_sd
            z *= number("null_sd", sd, lambda v: 0 < v < inf, "above 0")
            z += number("null_mean", null_mean or 0, isfinite, "a number")
            table |= {"p_value": 2 * ndtr(-np.abs(z)) if self._sides == 2 else ndtr(-z), "z": z}
        p = np.asarray(table["p_value"], dtype=float)
        kept = reported(p, selection_ratio, selection_at, generator)
        return pd.DataFrame({name: column[kept] for name, column in table.items()})

    def _critical(self, p: Floats) -> Floats:
        return np.asarray(_method(self._null, "isf", "iccdf")(p / self._sides))

    def cdf(self, p: ArrayLike) -> Floats:
        """The distribution function of all the p-values."""
        t = np.asarray(p, dtype=float)
        if self._null is None:
            power = self._alternative.cdf(t)
        else:
            critical = self._critical(t)
            power = _method(self._alternative, "sf", "ccdf")(critical)
            if self._sides == 2:  # SciPy's noncentral t gives NaN far out in its thin tail.
                power = power + np.nan_to_num(self._alternative.cdf(-critical))
        return np.asarray(self.pi0 * t + (1 - self.pi0) * power)

    def local_fdr(self, p: ArrayLike) -> Floats:
        """The true local FDR: ``pi0`` over the density of the p-values."""
        t = np.clip(np.asarray(p, dtype=float), _MIN_P, _MAX_P)
        if self._null is None:
            density = self._alternative.pdf(t)
        else:
            # The density of a heavy-tailed null underflows at _MIN_P. The ratio of the two
            # densities is nearly constant that far out, so it is taken at a larger p.
            with np.errstate(all="ignore"):
                light_tail = self._null.pdf(self._critical(np.array(_MIN_P))) > _MIN_DENSITY
            critical = self._critical(t if light_tail else np.maximum(t, _MIN_P_HEAVY_TAIL))
            sides = [self._alternative.pdf(sign * critical) for sign in (1, -1)[: self._sides]]
            density = np.mean(sides, axis=0) / self._null.pdf(critical)
        return np.asarray(self.pi0 / np.maximum(self.pi0 + (1 - self.pi0) * density, 1e-300))

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, Floats, Any]:
        """The edges of the bins of integration, and three arrays with a value for each bin.

        They hold the bin's probability, its isotonized local FDR, and whether the isotonic
        regression pooled it with a neighbour.
        """
        from scipy.optimize import isotonic_regression

        geometric = np.geomspace(_GRID_START, _GRID_BEND, _N_GEOMETRIC)
        edges = np.concatenate([[0], geometric, np.linspace(_GRID_BEND, 1, _N_LINEAR)[1:]])
        mass = np.maximum(np.diff(self.cdf(edges)), 1e-290)
        fit = isotonic_regression(self.pi0 * np.diff(edges) / mass, weights=mass)
        sizes = np.diff(fit.blocks)
        return edges, mass, np.minimum(fit.x, 1), (sizes > 1).repeat(sizes)

    def isotonized(self, p: ArrayLike) -> Floats:
        """The monotone function closest to the true local FDR, which the fit estimates."""
        edges, _, level, pooled = self._grid
        t = np.asarray(p, dtype=float)
        cell = np.clip(edges.searchsorted(t) - 1, 0, len(level) - 1)
        around = np.concatenate([[0], level, [1]])
        exact = np.clip(self.local_fdr(t), around[cell], around[cell + 2])
        return np.where(pooled[cell] & ~np.isnan(t), level[cell], exact)

    def _cells(self, score: Any) -> tuple[Floats, Floats, Floats]:
        """Cut (0, 1) into bins on which the score is taken as constant.

        The three (n_bins,) results are each bin's score, its probability, and the probability that
        a test lies in it and is null.
        """
        if isinstance(score, Steps):
            edges = np.concatenate([[0], score._sorted[0], [1]])
            return score._sorted[1], np.diff(self.cdf(edges)), self.pi0 * np.diff(edges)
        edges, mass = self._grid[:2]
        if isinstance(score, Calibrator):
            edges = np.union1d(edges, score.to_frame()["p_value"])
            mass = np.diff(self.cdf(edges))
        values = np.broadcast_to(score((edges[1:] + edges[:-1]) / 2), mass.shape)
        return values, mass, self.pi0 * np.diff(edges)

    def brier(self, score: Callable[[Floats], Any]) -> float:
        """The expected squared difference between the score and the hidden label.

        Over bins with the score s, the probability q and the null probability q₀, it is pi0 + Σ (s²
        q − 2 s q₀).
        """
        value, mass, null_mass = self._cells(score)
        return float(self.pi0 + (value * (value * mass - 2 * null_mass)).sum())

    def regret(self, score: Callable[[Floats], Any]) -> float:
        """The Brier score less that of the best monotone score, the isotonized local FDR."""
        return self.brier(score) - self._least_brier

    @cached_property
    def _least_brier(self) -> float:
        _, mass, level, _ = self._grid
        return float(self.pi0 - (level**2 * mass).sum())

    def risk(self, score: Callable[[Floats], Any], alpha: float) -> float:
        """The expected loss of rejecting where ``score <= alpha``.

        A missed effect costs ``alpha``, and a false discovery ``1 - alpha``.
        """
        alpha = fraction("alpha", alpha)
        value, mass, null_mass = self._cells(score)
        return float(alpha * (1 - self.pi0) + (null_mass - alpha * mass)[value <= alpha].sum())


def _method(distribution: Any, classic: str, modern: str) -> Any:
    """A distribution's method, under its name in either of SciPy's two interfaces."""
    return getattr(distribution, classic, None) or getattr(distribution, modern)


def regret_bound(m: int, pi0_error: float = 0.0) -> float:
    """The paper's bound on the expected Brier regret of the isotonic fit to ``m`` tests.

    The bound is √(2π / m) + 2 ``pi0_error``, where ``pi0_error`` is the mean absolute error of the
    estimate of pi0.

    Examples
    --------
    >>> import pdlfdr
    >>> round(pdlfdr.simulate.regret_bound(10_000), 4)
    0.0251
    """
    return risk_bound(m, 1.0, pi0_error)


def risk_bound(m: int, alpha: float, pi0_error: float = 0.0) -> float:
    """The paper's bound on the expected excess risk at ``alpha``, over the best monotone score.

    The bound is ``alpha`` √(2π / m) + 2 ``pi0_error``, where ``pi0_error`` is the mean absolute
    error of the estimate of pi0.

    Examples
    --------
    >>> import pdlfdr
    >>> round(pdlfdr.simulate.risk_bound(10_000, alpha=0.2), 4)
    0.005
    """
    error = number("pi0_error", pi0_error, lambda v: 0 <= v <= 1, "a number in [0, 1]")
    return fraction("alpha", alpha) * sqrt(2 * pi / whole("m", m, 1)) + 2 * error
