"""The smooth method: the local FDR is pi0 divided by a mixture of standard densities.

No mixture of smooth, decreasing shapes can follow a step, or a density that rises. Where the counts
show that the mixture does not fit, it is clipped to a band around the isotonic fit, which converges
whatever the shape. The worse the misfit, the narrower the band.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import CANCELLATION, Sample
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.estimation import isotonic, smooth
from pdlfdr.stats.models.curves import Curve, parts_of
from pdlfdr.stats.models.method import Description, Fit, Method
from pdlfdr.stats.models.stored import Json, numbers, require

# Rounded values are spread like the fitted density and fitted again, this many times. More rounds
# change little (tests/benchmarks/ranges.py).
_RESPREADS = 3
# The constants below were chosen on the simulations LARGE_TUNED_ON in tests/benchmarks/models.py.
# The band applies if chi-square exceeds its expectation by this much, which is three SDs.
_CLEAR_MISFIT = 30.0
# In a block of n tests, the band extends r / √n to each side of the isotonic density, on the log
# scale. The *reach* r is this constant, times the number of blocks, divided by the misfit.
_BAND_WIDTH_FACTOR = 3.0
_FEWEST_IN_BLOCK = 10  # A block with fewer tests does not limit the density.
_MIDDLE_P = 0.5  # The isotonic density at this p-value serves as a second estimate of pi0.
_LARGE = 30_000  # From about this many tests, pi0 is clipped even if the mixture fits well.
# pi0 is clipped to within this many standard errors, times the reach, of the estimate from the
# upper tail.
_PI0_ERRORS = 0.7
# If clipping makes the density drop by this factor at one p-value, nodes are added on both sides of
# the drop. The number is a round figure.
_LEAST_STEP = 1.1


@dataclass(frozen=True, kw_only=True)
class Mixture(Curve):
    """Each family's density is kept at the nodes, and is log-log linear between them."""

    density: Floats  # The shape is (n_families, n_nodes).
    nodes: Floats
    # This is each family's reach r, as defined above. It is infinite if the density is not clipped.
    reach: Floats

    @property
    def is_stepped(self) -> bool:
        return False

    @property
    def description(self) -> tuple[str, ...]:
        return ("smooth",)

    def at(self, t: Floats, family: Ints) -> Floats:
        return np.minimum(self.pi0_estimate.value[family] / self.density_at(t, family), 1.0)

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        """Return the lowest and highest density allowed in each block. Neither rises with p."""
        knots = self.knots
        n = knots.weights()
        margin = np.where(n >= _FEWEST_IN_BLOCK, knots.each(self.reach) / np.sqrt(n), np.inf)
        isotonic_density = seg.ratio(knots.each(self.pi0_estimate.value), self._blocks.levels)
        # The cap keeps a product below finite.
        is_clipped = np.isfinite(margin) & (isotonic_density < 1e250)
        factor = np.exp(np.where(is_clipped, margin, 0).clip(max=100))
        lowest = seg.scan(
            np.maximum,
            np.where(is_clipped, isotonic_density / factor, 0),
            knots.start,
            reverse=True,
        )
        return lowest, seg.scan(
            np.minimum, np.where(is_clipped, isotonic_density * factor, np.inf), knots.start
        )

    def density_at(self, t: Floats, family: Ints) -> Floats:
        density = smooth.density_at(self.density, self.nodes, t, family)
        if not len(self.knots.x) or np.isinf(self.reach).all():
            return density
        lowest, highest = self._limits
        position = self.knots.locate(t, family)
        last = self.knots.start[family + 1] - 1
        has_blocks = self.knots.sizes[family] > 0
        highest = seg.pick(highest, np.minimum(position, last), has_blocks, np.inf)
        return np.clip(density, seg.pick(lowest, position, position <= last, 0.0), highest)

    def nodes_of(self, family: int) -> Floats:
        """Return the nodes, and both sides of each step that the family's density takes between
        them.
        """
        if np.isinf(self.reach[family]):
            return self.nodes
        x = self.knots.x[self.knots.start[family] : self.knots.start[family + 1]]
        x = x[(x > self.nodes[0]) & (x < 1 - 2 * CANCELLATION)]
        sides = np.array([x, x * (1 + CANCELLATION)])
        before, after = (self.density_at(side, np.array([family])) for side in sides)
        return np.union1d(self.nodes, sides[:, before > _LEAST_STEP * after])

    def _own_corners(self) -> list[Sample]:
        is_clipped = np.isfinite(self.reach).repeat(self.knots.sizes)
        return [self.knots.take(np.flatnonzero(is_clipped))] if is_clipped.any() else []

    def _shared_corners(self) -> Floats:
        return self.nodes

    def joined(self, later: Sequence[Self], order: Ints) -> Self:
        density = np.concatenate([curve.density for curve in (self, *later)])[order]
        reach = np.concatenate([curve.reach for curve in (self, *later)])[order]
        return replace(super().joined(later, order), density=density, reach=reach)

    def stored(self) -> dict[str, Json]:
        sections = super().stored()
        sections["curves"]["smooth"] = {
            "p": self.nodes.tolist(),
            "density": self.density.tolist(),
            "reach": [None if np.isinf(reach) else reach for reach in self.reach.tolist()],
        }
        return sections


def fit_densities(fit: Fit) -> smooth.Densities:
    """Fit each family's mixture density, by ``estimation.smooth.fit``."""
    densities = smooth.fit(fit.reweighted, fit.reporting)
    if fit.tests is not None and fit.reporting.ranges == "printed":
        # Spreading rounded values uniformly leaves flat stretches, such as (0, .005] for "0.00",
        # that no shape has. So they are spread like the fitted density instead, and fitted again.
        for _ in range(_RESPREADS):
            density = partial(smooth.density_at, densities.density, densities.nodes)
            sample = replace(fit.tests, density=density).sample
            densities = smooth.fit(fit.weigh(sample), fit.reporting)
    return densities


def as_curve(fit: Fit, densities: smooth.Densities) -> Mixture:
    """Turn fitted densities into a curve, with each family's band and pi0.

    A family whose misfit exceeds ``_CLEAR_MISFIT`` gets a band of finite reach. Unless pi0 is
    "auto", it is the estimate from the upper tail, or the given value. Otherwise it is the
    mixture's pi0, which in a badly fitting or large family is clipped to the range

        from  min(π, d) / F − b   to   π F

    Here π is the tail's estimate, d the isotonic density at ``_MIDDLE_P``, and b the tail's bias,
    halved if the fit is bad. log F is a multiple of the standard error of log π, and that multiple
    shrinks as the misfit or the family grows.
    """
    knots = fit.knots
    # Under selection, a row that stands for k tests is still only one observation, so the misfit of
    # the weighted counts is scaled down.
    tests_per_row = fit.selection.ratio
    misfit = densities.misfit / tests_per_row
    fits_badly = misfit > _CLEAR_MISFIT
    reach = np.where(fits_badly, _BAND_WIDTH_FACTOR * knots.sizes / np.maximum(misfit, 1), np.inf)
    pi0 = fit.tail_estimate
    if fit.estimator.pi0 == "auto":
        # A shape that falls only near p = 1 is almost uniform, so it can take weight from the null
        # without causing any misfit. For that reason pi0 is clipped in a large family even if the
        # fit is good. The lower limit leaves room for a density that is still falling in the tail.
        pi0_reach = np.minimum(reach, 1 + (_LARGE / np.maximum(fit.observed.m, 1)) ** 2)
        factor = np.exp(np.minimum(_PI0_ERRORS * pi0_reach * pi0.error, 10))
        # A histogram that rises toward 1 inflates the tail's estimate, but hardly changes the
        # isotonic density. The lower limit therefore starts from the smaller of the two.
        family = np.arange(knots.n_families)
        position = knots.locate(np.full(len(family), _MIDDLE_P), family)
        inverse_density = isotonic.pseudo_labels(knots, np.ones(knots.n_families))
        inverse_density = seg.pick(inverse_density, position, position < knots.start[1:], 0.0)
        level = np.minimum(pi0.value, 1 / np.maximum(inverse_density, 1e-300))
        lowest = level / factor - fit.bias / (1 + fits_badly)
        clipped = np.clip(densities.pi0, lowest, pi0.value * factor)
        is_unclipped = ~fits_badly & (fit.observed.m < _LARGE / 3)
        pi0 = pi0._replace(
            value=np.where(pi0.is_fallback, 1, np.where(is_unclipped, densities.pi0, clipped))
        )
    reach *= np.sqrt(tests_per_row)
    return Mixture(knots, pi0, density=densities.density, nodes=densities.nodes, reach=reach)


@dataclass(frozen=True)
class Smooth(Method):
    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        return cls() if options["method"] == "smooth" else so_far

    def fit(self, fit: Fit) -> Curve:
        return as_curve(fit, fit_densities(fit))

    def describe(self) -> Description:
        return Description(
            "from a smooth estimate of the density of the p-values", has_own_pi0=True
        )

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Curve) -> Curve:
        if (stored := document["curves"]["smooth"]) is None:
            return so_far
        nodes = numbers(stored["p"], len(stored["p"]), "smooth p", 1)
        require(nodes[0] > 0 and nodes[-1] == 1 and np.all(np.diff(nodes) > 0), "smooth p")
        rows = [numbers(row, len(nodes), "density") for row in stored["density"]]
        density = np.array(rows).reshape(n_families, len(nodes))
        require(np.all(density > 0) and np.all(np.diff(density) <= 0), "density")
        is_free = np.array([value is None for value in stored["reach"]], dtype=bool)
        reach = numbers([value or 0 for value in stored["reach"]], n_families, "reach", 1e6)
        reach[is_free] = np.inf
        return Mixture(**parts_of(so_far), density=density, nodes=nodes, reach=reach)
