"""Intervals for what a literature's significant results are worth, by profile likelihood.

Each quantity is a ratio of two means over the distribution of |μ|, the true effects in standard
errors. That distribution is left free on a grid. The interval holds the ratio under every such
distribution that fits nearly as well as the best, so it is wide for whatever the data cannot tell
apart: no effect from a tiny one, or how many weak studies went unreported.

References
----------
Bartoš and Schimmack (2022), Z-curve 2.0, Meta-Psychology 6, MP.2021.2720.
Owen (2001), Empirical Likelihood, chapter 2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.effects import weights
from pdlfdr.stats.effects.families import Study
from pdlfdr.stats.effects.likelihood import critical_t
from pdlfdr.stats.effects.points import df_place
from pdlfdr.stats.effects.posterior import REPLICATES_AT

# The rates that describe a family, in the order in which they are returned.
NAMES = ("sign_error_rate", "exaggeration", "replication_rate", "mean_power")
# The grid of |μ|. Its second point is an effect that is as good as none.
_EFFECTS = np.r_[0, 0.01, np.arange(0.4, 4.1, 0.4), 4.5, 5, 5.75, 6.5, 7.5, 10]
LARGEST_EFFECT = _EFFECTS[-1]
# The bins of the z that has each test's p-value.
_EDGES = np.r_[np.arange(0, 4, 0.2), np.arange(4, 8.1, 0.5), np.inf]
_LEAST_P = 1e-15  # a stricter cut lies beyond those bins, and is taken as this
# These were chosen for the coverage in tests/benchmarks/effects.py.
_TINY = 0.002  # the pseudo-count of each effect, for the bounds
_STABLE = 0.25  # and for a stable estimate
_N_STEPS = 36  # the steps toward each bound
# The values of log(s / σ) that a t is averaged over. They reach p-values of 1e-15.
_N_RATIOS = 300
_LEAST_LOG_DENSITY = -36.0


def _edges(cut: Floats) -> Floats:
    """Each family's bins, with the edge that is nearest to its cut moved onto it."""
    critical = critical_t(cut, None)
    edges = np.tile(_EDGES, (len(cut), 1))
    nearest = 1 + np.abs(_EDGES[1:-1] - critical[:, None]).argmin(axis=1)
    edges[np.arange(len(cut)), nearest] = critical
    return edges


def _cut(study: Study) -> Floats:
    return (
        np.full(study.n_families, REPLICATES_AT) if study.cut is None else study.cut.clip(_LEAST_P)
    )


def histogram(z: Floats, family: Ints, study: Study) -> Floats:
    """The counts of |z| that a ``Profile`` rests on: family x bin."""
    n = len(_EDGES) - 1
    size = np.abs(z)
    if study.chance is not None:  # rounding must not carry a test across the cut
        size = np.maximum(size, (critical_t(_cut(study), None) * (study.chance == 0))[family])
    start = np.arange(study.n_families + 1) * n
    edges = _edges(_cut(study))[:, :-1].ravel()
    cell = seg.search(edges, start, size * (1 + 1e-9), family, "right") - 1
    return np.bincount(cell, minlength=start[-1]).reshape(-1, n).astype(float)


class _Test(NamedTuple):
    """A t test, as values of s / σ with their probabilities; for a z test, the one value 1."""

    df: Floats | None
    ratio: Floats
    weight: Floats

    @classmethod
    def of(cls, df: float) -> _Test:
        if np.isinf(df):
            return cls(None, np.ones((1, 1)), np.ones(1))
        reach = np.sqrt(-_LEAST_LOG_DENSITY / df)
        x = np.linspace(-reach - reach**2, min(reach, 3), _N_RATIOS)
        weight = np.exp(df * (x - np.expm1(2 * x) / 2))
        return cls(np.array(df), np.exp(x)[:, None], weight / weight.sum())

    def tails(self, p: float) -> Floats:
        """For each effect, the chance of this p-value or less: with its sign, and against it."""
        from scipy.special import ndtr

        cut = critical_t(p, self.df) * self.ratio
        return np.array([self.weight @ ndtr(side * _EFFECTS - cut) for side in (1, -1)])

    def size(self, p: float, *, of_t: bool) -> Floats:
        """The mean of |estimate| / σ, or of |t|, counting results with a larger p-value as 0."""
        from scipy.special import ndtr

        mu = _EFFECTS
        cut = critical_t(p, self.df) * self.ratio
        height = np.exp(-0.5 * (cut - mu) ** 2) + np.exp(-0.5 * (cut + mu) ** 2)
        size = mu * (ndtr(mu - cut) - ndtr(-mu - cut)) + height / np.sqrt(2 * np.pi)
        return np.asarray(
            self.weight @ (np.minimum(size / self.ratio, 2 * mu[-1]) if of_t else size)
        )


def _design(df: float, cut: float, listed: float, *, of_t: bool) -> tuple[Floats, ...]:
    """Under each effect: the chances of the bins and of passing the cut; and the rates' two sides.

    The rates are those of the results with a p-value up to ``listed``.
    """
    from scipy.special import ndtr

    test = _Test.of(df)
    p_values = 2 * ndtr(-_edges(np.array([cut]))[0, :-1])
    beyond = np.array([*(test.tails(p).sum(axis=0) for p in p_values), _EFFECTS * 0])
    right, wrong = test.tails(listed)
    again = test.tails(REPLICATES_AT)
    top = [
        wrong + right * (_EFFECTS == 0),
        test.size(listed, of_t=of_t),
        right * again[0] + wrong * again[1],
        again.sum(axis=0),
    ]
    bottom = [right + wrong, _EFFECTS * (right + wrong), right + wrong, _EFFECTS * 0 + 1]
    bins = np.maximum(-np.diff(beyond, axis=0), 1e-30)
    passes = np.maximum(test.tails(cut).sum(axis=0), 1e-30)
    return bins, passes, np.array(top), np.maximum(bottom, 1e-300)


class Profile:
    """The likelihood of each family's ``histogram``. ``df`` is its tests' harmonic mean."""

    def __init__(self, count: Floats, df: Floats, study: Study) -> None:
        cut = _cut(study)
        chance = np.ones(len(cut)) if study.chance is None else study.chance
        # Under a stricter cut than .05, the significant rows are those that pass it.
        listed = np.where(chance > 0, REPLICATES_AT, np.minimum(cut, REPLICATES_AT))
        keys = np.column_stack([(5 * df_place(df)).round(), cut, listed])
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        designs = [_design(df[g], cut[g], listed[g], of_t=not study.has_se) for g in first]
        designs = designs or [_design(np.inf, REPLICATES_AT, REPLICATES_AT, of_t=False)]
        bins, passes, self.top, self.bottom = (
            np.array(column)[which.ravel()] for column in zip(*designs, strict=True)
        )
        self.count = count + 1e-9
        if study.n_absent is not None:  # those are counted in the first bin, as "under the cut"
            self.count[:, 0] += study.n_absent
            bins[:, 0] = np.where(study.n_absent[:, None] > 0, 1 - passes + 1e-30, bins[:, 0])
            chance = chance * 0 + 1
        self.shared = len(first) == 1 and study.n_absent is None
        self.likelihood = bins[0] if self.shared else bins
        self.reported = (passes + (1 - passes) * chance[:, None])[:, None]

    def _weights(self, pseudo_count: float) -> Floats:
        alpha = np.full(len(_EFFECTS), pseudo_count)
        return weights.solve(self.likelihood, self.count, self.reported, alpha)

    def estimates(self) -> Floats:
        """Quantity x family."""
        w = self._weights(_STABLE)
        return (weights.times(self.top, w) / weights.times(self.bottom, w)).T

    def bounds(self, critical_z: Floats) -> Floats:
        """Lower or upper x quantity x family. ``critical_z`` is quantity x family.

        From the best fit, a Lagrange multiplier pushes the weights to change the ratio, ever
        harder, until the log likelihood has fallen by half the square of ``critical_z``.
        """
        alpha = np.full(len(_EFFECTS), _TINY)
        shape = (2, *critical_z.shape)
        side, name, family = np.indices(shape).reshape(3, -1)
        w = self._weights(_TINY)[family]
        likelihood = self.likelihood if self.shared else self.likelihood[family]
        count = self.count[family]
        reported = self.reported[family]
        top = self.top[family, name]
        bottom = self.bottom[family, name]

        def log_likelihood(w: Floats) -> Floats:
            chances = weights.times(likelihood, w) / weights.times(reported, w)
            return np.asarray((count * np.log(chances)).sum(axis=1))

        best = log_likelihood(w)
        allowed = critical_z[name, family] ** 2 / 2
        sign = 2 * side - 1
        dual = alpha / w
        multiplier = np.sqrt(count[:, 1:].sum(axis=1))
        extreme = np.full(len(w), -np.inf)
        last_feasible = None  # the signed log ratio, and the drop in log likelihood
        for _ in range(_N_STEPS):
            parts = [(one * w).sum(axis=1, keepdims=True) for one in (top, bottom)]
            loglik_drop = best - log_likelihood(w)
            now = np.array([sign * np.log(parts[0] / parts[1])[:, 0], loglik_drop])
            ratio, drop = now if last_feasible is None else last_feasible
            # The drop is convex between two fits, so where a line meets the limit is feasible.
            share = np.clip((allowed - drop) / np.maximum(loglik_drop - drop, 1e-12), 0, 1)
            is_feasible = loglik_drop <= allowed
            reached = np.where(is_feasible, now[0], ratio + share * (now[0] - ratio))
            extreme = np.maximum(extreme, reached)
            last_feasible = np.where(is_feasible, now, [ratio, drop])
            multiplier *= np.clip(allowed / np.maximum(loglik_drop, 1e-12), 0.3, 3) ** 0.35
            ratio_gradient = top / parts[0] - bottom / parts[1]
            cost = weights.cost_of(reported, count, alpha, w)
            cost = cost - (sign * multiplier)[:, None] * ratio_gradient
            w, dual = weights.step(likelihood, count, cost, alpha, w, dual)
        return np.asarray(np.exp(sign * extreme).reshape(shape))
