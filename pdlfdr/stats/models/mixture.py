"""The smooth method: pi0 over a density that is a mixture of standard shapes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.estimation import isotonic, smooth
from pdlfdr.stats.models.base import Fit, Method
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.stored import Json, numbers, require

# EM steps that spread rounded values like the fit. More change little (tests/benchmarks/ranges.py).
_RESPREADS = 3


@dataclass(frozen=True, kw_only=True)
class Mixture(Curve):
    """Each family's density is kept at the nodes, and is log-log linear between them."""

    density: Floats  # family x node
    nodes: Floats

    @property
    def is_stepped(self) -> bool:
        return False

    def at(self, t: Floats, family: Ints) -> Floats:
        return np.minimum(self.pi0_estimate.value[family] / self.density_at(t, family), 1.0)

    def density_at(self, t: Floats, family: Ints) -> Floats:
        return smooth.density_at(self.density, self.nodes, t, family)

    def _own_corners(self) -> list[Sample]:
        return []

    def _shared_corners(self) -> Floats:
        return self.nodes

    def joined(self, later: Sequence[Self], order: Ints) -> Self:
        density = np.concatenate([part.density for part in (self, *later)])[order]
        return replace(super().joined(later, order), density=density)

    def stored(self) -> dict[str, Json]:
        sections = super().stored()
        sections["curves"]["smooth"] = {"p": self.nodes.tolist(), "density": self.density.tolist()}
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
    pi0 = fit.tail_estimate
    if fit.estimator.pi0 == "auto":
        pi0 = pi0._replace(value=np.where(pi0.is_fallback, 1.0, densities.pi0))
    knots = isotonic.knots(fit.reweighted)
    return Mixture(knots, pi0, density=densities.density, nodes=densities.nodes)


@dataclass(frozen=True)
class Smooth(Method):
    example: ClassVar[Mapping[str, object]] = {"method": "smooth"}

    @property
    def is_smooth(self) -> bool:
        return True

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        return cls() if options["method"] == "smooth" else so_far

    def curve(self, fit: Fit) -> Curve:
        return as_curve(fit, fit_densities(fit))

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Curve) -> Curve:
        if (stored := document["curves"]["smooth"]) is None:
            return so_far
        nodes = numbers(stored["p"], len(stored["p"]), "smooth p", 1)
        require(nodes[0] > 0 and nodes[-1] == 1 and np.all(np.diff(nodes) > 0), "smooth p")
        rows = [numbers(row, len(nodes), "density") for row in stored["density"]]
        density = np.array(rows).reshape(n_families, len(nodes))
        require(np.all(density > 0) and np.all(np.diff(density) <= 0), "density")
        return Mixture(**so_far.parts(), density=density, nodes=nodes)
