"""The smooth method: pi0 over a density that is a mixture of standard shapes.

No mixture of smooth shapes can follow a step, or a density that rises. Where the counts show that
it does not fit, it is held within a band around the isotonic fit, which converges whatever the
shape. The worse the misfit, the narrower the band.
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

# EM steps that spread rounded values like the fit. More change little (tests/benchmarks/ranges.py).
_RESPREADS = 3
# These were chosen on LARGE_TUNED_ON in tests/benchmarks/models.py.
_CLEAR_MISFIT = 30.0  # the excess of chi-square from which the band applies: three SDs
# In a block of n tests, the band reaches r / √n to each side, on the log scale. The reach r is this
# times the number of the isotonic fit's blocks, over the misfit.
_WIDENING = 3.0
_FEWEST_IN_BLOCK = 10  # a shorter block bounds nothing
_MIDDLE = 0.5  # the p-value at which the isotonic density is read, as a second estimate of pi0
_LARGE = 30_000  # from about this size, pi0 is held whatever the misfit
_PI0_ERRORS = 0.7  # pi0 is held within so many errors of the tail's estimate, times that reach
_LEAST_STEP = 1.1  # a fall by this factor gets nodes of its own. A round figure


@dataclass(frozen=True, kw_only=True)
class Mixture(Curve):
    """Each family's density is kept at the nodes, and is log-log linear between them."""

    density: Floats  # family x node
    nodes: Floats
    # How far each density may be from the isotonic one; infinite where it is not held.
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
        """The least and the largest density in each block. Neither rises."""
        knots = self.knots
        n = knots.weights()
        margin = np.where(n >= _FEWEST_IN_BLOCK, knots.each(self.reach) / np.sqrt(n), np.inf)
        steps = seg.ratio(knots.each(self.pi0_estimate.value), self._blocks.levels)
        is_held = np.isfinite(margin) & (steps < 1e250)  # so that the product below is finite
        factor = np.exp(np.where(is_held, margin, 0).clip(max=100))
        least = seg.scan(
            np.maximum, np.where(is_held, steps / factor, 0), knots.start, reverse=True
        )
        return least, seg.scan(np.minimum, np.where(is_held, steps * factor, np.inf), knots.start)

    def density_at(self, t: Floats, family: Ints) -> Floats:
        density = smooth.density_at(self.density, self.nodes, t, family)
        if not len(self.knots.x) or np.isinf(self.reach).all():
            return density
        least, largest = self._limits
        position = self.knots.locate(t, family)
        last = self.knots.start[family + 1] - 1
        has_blocks = self.knots.sizes[family] > 0
        largest = seg.pick(largest, np.minimum(position, last), has_blocks, np.inf)
        return np.clip(density, seg.pick(least, position, position <= last, 0.0), largest)

    def nodes_of(self, family: int) -> Floats:
        """The nodes, and both sides of each step that the family's density takes between them."""
        if np.isinf(self.reach[family]):
            return self.nodes
        x = self.knots.x[self.knots.start[family] : self.knots.start[family + 1]]
        x = x[(x > self.nodes[0]) & (x < 1 - 2 * CANCELLATION)]
        sides = np.array([x, x * (1 + CANCELLATION)])
        before, after = (self.density_at(side, np.array([family])) for side in sides)
        return np.union1d(self.nodes, sides[:, before > _LEAST_STEP * after])

    def _own_corners(self) -> list[Sample]:
        is_held = np.isfinite(self.reach).repeat(self.knots.sizes)
        return [self.knots.take(np.flatnonzero(is_held))] if is_held.any() else []

    def _shared_corners(self) -> Floats:
        return self.nodes

    def joined(self, later: Sequence[Self], order: Ints) -> Self:
        density = np.concatenate([part.density for part in (self, *later)])[order]
        reach = np.concatenate([part.reach for part in (self, *later)])[order]
        return replace(super().joined(later, order), density=density, reach=reach)

    def stored(self) -> dict[str, Json]:
        sections = super().stored()
        sections["curves"]["smooth"] = {
            "p": self.nodes.tolist(),
            "density": self.density.tolist(),
            "reach": [None if np.isinf(one) else one for one in self.reach.tolist()],
        }
        return sections


def fit_densities(fit: Fit) -> smooth.Densities:
    densities = smooth.fit(fit.reweighted, fit.reporting)
    if fit.tests is not None and fit.reporting.ranges == "printed":
        # Even spreading leaves plateaus, as over the (0, .005] of "0.00", that no shape has.
        for _ in range(_RESPREADS):
            density = partial(smooth.density_at, densities.density, densities.nodes)
            sample = replace(fit.tests, density=density).sample
            densities = smooth.fit(fit.weigh(sample), fit.reporting)
    return densities


def as_curve(fit: Fit, densities: smooth.Densities) -> Mixture:
    knots = fit.knots
    # Under selection, a row that stands for k tests is no more evidence than one.
    tests_per_row = fit.selection.ratio
    misfit = densities.misfit / tests_per_row
    is_held = misfit > _CLEAR_MISFIT
    reach = np.where(is_held, _WIDENING * knots.sizes / np.maximum(misfit, 1), np.inf)
    pi0 = fit.tail_estimate
    if fit.estimator.pi0 == "auto":
        # Shapes that fall only near p = 1 can take a share of the nulls without any misfit. So a
        # large family is held too, with room below for a tail that is still falling.
        errors = np.minimum(reach, 1 + (_LARGE / np.maximum(fit.observed.m, 1)) ** 2)
        factor = np.exp(np.minimum(_PI0_ERRORS * errors * pi0.error, 10))
        # A histogram that rises toward 1 inflates the tail, but hardly the isotonic fit.
        family = np.arange(knots.n_families)
        position = knots.locate(np.full(len(family), _MIDDLE), family)
        inverse = isotonic.pseudo_labels(knots, np.ones(knots.n_families))
        inverse = seg.pick(inverse, position, position < knots.start[1:], 0.0)
        level = np.minimum(pi0.value, 1 / np.maximum(inverse, 1e-300))
        least = level / factor - fit.bias / (1 + is_held)
        held = np.clip(densities.pi0, least, pi0.value * factor)
        is_free = ~is_held & (fit.observed.m < _LARGE / 3)
        pi0 = pi0._replace(
            value=np.where(pi0.is_fallback, 1, np.where(is_free, densities.pi0, held))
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
        is_free = np.array([one is None for one in stored["reach"]], dtype=bool)
        reach = numbers([one or 0 for one in stored["reach"]], n_families, "reach", 1e6)
        reach[is_free] = np.inf
        return Mixture(**parts_of(so_far), density=density, nodes=nodes, reach=reach)
