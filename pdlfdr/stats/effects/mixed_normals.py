"""A mixture of normals for each of many tests: its tails and its quantiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.effects.likelihood import quick_ndtr
from pdlfdr.stats.effects.weights import MAX_ITER

# The Newton step that ends the search for a quantile, on the normal scale. It leaves an error of
# under 0.001 standard errors.
_LAST_STEP = 2e-3
_QUICK_ABOVE = 1e-3  # From this tail probability on, ``quick_ndtr`` has digits enough.


class MixedNormals(NamedTuple):
    """The normals of ``n`` tests, end to end. Each belongs to one ``test``."""

    n: int
    test: Ints
    weight: Floats
    mean: Floats
    sd: Floats

    def take(self, index: Bools) -> MixedNormals:
        return MixedNormals(self.n, self.test[index], *(values[index] for values in self[2:]))

    def total(self, values: Floats | float) -> Floats:
        """Each test's weighted sum of a value of its normals."""
        return np.bincount(self.test, self.weight * values, self.n).astype(float)

    def tails(self, limit: Floats | float) -> tuple[Floats, Floats]:
        """The weight below each test's limit, and that above it. A tiny one keeps its digits."""
        from scipy.special import ndtr

        gap = self.mean - (limit if np.ndim(limit) == 0 else np.asarray(limit)[self.test])
        across = ndtr(-np.abs(gap) / self.sd)
        return (
            self.total(np.where(gap > 0, across, 1 - across)),
            self.total(np.where(gap > 0, 1 - across, across)),
        )

    def quantile(self, share: Floats, wanted: Bools, tail: float) -> Floats:
        """The point below which this share of each test's weight lies, or 0 if it is not wanted.

        This is Newton's method on the normal scale, inside a bracket. ``tail`` is the probability
        that the shares stem from, and decides how exact the normal distribution function must be.
        """
        from scipy.special import ndtr, ndtri

        share = share.clip(1e-12, 1 - 1e-12)
        cdf = quick_ndtr if tail > _QUICK_ABOVE else ndtr
        goal = ndtri(share)
        mass = np.maximum(self.total(1.0), 1e-300)
        centre = self.total(self.mean) / mass
        variance = self.total(self.sd**2 + (self.mean - centre[self.test]) ** 2) / mass
        quantile = np.where(wanted, centre + goal * np.sqrt(variance), 0)
        # By Cantelli's inequality, the quantile lies within these.
        low = centre - np.sqrt(variance * (1 - share) / share)
        high = centre + np.sqrt(variance * share / (1 - share))
        going = wanted.copy()
        normals = self
        for _ in range(MAX_ITER):
            if not going.any():
                break
            needed = going[normals.test]
            if 3 * np.count_nonzero(needed) < 2 * len(needed):  # A few are not worth a copy.
                normals = normals.take(needed)
            u = (quantile[normals.test] - normals.mean) / normals.sd
            below = (normals.total(cdf(u)) / mass).clip(1e-15, 1 - 1e-15)
            slope = normals.total(np.exp(-0.5 * np.minimum(u * u, 200)) / normals.sd) / mass
            now = ndtri(below)
            low = np.where(going & (below < share), quantile, low)
            high = np.where(going & (below > share), quantile, high)
            guess = quantile + (goal - now) * np.exp(-0.5 * now**2) / np.maximum(slope, 1e-200)
            is_inside = (guess >= low) & (guess <= high)
            quantile[going] = np.where(is_inside, guess, (low + high) / 2)[going]
            going &= ~(is_inside & (np.abs(goal - now) < _LAST_STEP))
        return quantile
