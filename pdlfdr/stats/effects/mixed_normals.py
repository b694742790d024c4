"""A mixture of normals for each of many tests: its tails and its quantiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.effects.likelihood import quick_ndtr
from pdlfdr.stats.effects.weights import MAX_ITER

# The search for a quantile ends after a Newton step smaller than this, on the normal scale. The
# remaining error is under 0.001 standard errors.
_LAST_STEP = 2e-3
_QUICK_ABOVE = 1e-3  # From this tail probability on, ``quick_ndtr`` has digits enough.


class MixedNormals(NamedTuple):
    """The normals of ``n`` tests in flat arrays. ``test`` says to which test each belongs."""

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
        """Return each test's weight below its limit and above it, accurately even if tiny."""
        from scipy.special import ndtr

        gap = self.mean - (limit if np.ndim(limit) == 0 else np.asarray(limit)[self.test])
        smaller_tail = ndtr(-np.abs(gap) / self.sd)
        return (
            self.total(np.where(gap > 0, smaller_tail, 1 - smaller_tail)),
            self.total(np.where(gap > 0, 1 - smaller_tail, smaller_tail)),
        )

    def quantile(self, share: Floats, wanted: Bools, tail: float) -> Floats:
        """Return the point q below which the given ``share`` of each test's weight lies.

        This solves Φ⁻¹(F(q)) = Φ⁻¹(share) by Newton's method, where F is the distribution function
        of the test's mixture. A step that leaves the known bounds on q is replaced by bisection.

        Parameters
        ----------
        share : (n,) array
            The probability for each test.
        wanted : (n,) array
            The tests whose quantile is needed. The others get 0.
        tail : float
            The tail probability of the interval. A small tail needs the slower, more exact Φ.
        """
        from scipy.special import ndtr, ndtri

        share = share.clip(1e-12, 1 - 1e-12)
        cdf = quick_ndtr if tail > _QUICK_ABOVE else ndtr
        target_z = ndtri(share)
        mass = np.maximum(self.total(1.0), 1e-300)
        mean = self.total(self.mean) / mass
        variance = self.total(self.sd**2 + (self.mean - mean[self.test]) ** 2) / mass
        quantile = np.where(wanted, mean + target_z * np.sqrt(variance), 0)
        # By Cantelli's inequality, the quantile lies between these bounds.
        low = mean - np.sqrt(variance * (1 - share) / share)
        high = mean + np.sqrt(variance * share / (1 - share))
        is_active = wanted.copy()
        normals = self
        for _ in range(MAX_ITER):
            if not is_active.any():
                break
            needed = is_active[normals.test]
            # The arrays are copied without the converged tests only once that shortens them by a
            # third.
            if 3 * np.count_nonzero(needed) < 2 * len(needed):
                normals = normals.take(needed)
            u = (quantile[normals.test] - normals.mean) / normals.sd
            below = (normals.total(cdf(u)) / mass).clip(1e-15, 1 - 1e-15)
            slope = normals.total(np.exp(-0.5 * np.minimum(u * u, 200)) / normals.sd) / mass
            current_z = ndtri(below)
            low = np.where(is_active & (below < share), quantile, low)
            high = np.where(is_active & (below > share), quantile, high)
            proposal = quantile + (target_z - current_z) * np.exp(-0.5 * current_z**2) / np.maximum(
                slope, 1e-200
            )
            is_inside = (proposal >= low) & (proposal <= high)
            quantile[is_active] = np.where(is_inside, proposal, (low + high) / 2)[is_active]
            is_active &= ~(is_inside & (np.abs(target_z - current_z) < _LAST_STEP))
        return quantile
