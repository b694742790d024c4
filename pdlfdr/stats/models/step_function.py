"""The paper's method: the isotonic regression of the pseudo-labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.spreading import Bounds
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.models.blocks import Band, Blocks
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.method import Description, Fit, Method
from pdlfdr.stats.models.stored import Json, ascends, load_points, numbers, require


@dataclass(frozen=True)
class Isotonic(Method):
    """This method is used unless the options choose another."""

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        return so_far

    def fit(self, fit: Fit) -> Curve:
        return Curve(fit.knots, fit.tail_estimate)

    def pi0_estimate(self, fit: Fit) -> Pi0Estimate:
        return fit.tail_estimate

    def describe(self) -> Description:
        return Description("by isotonic regression of pseudo-labels on the p-values")


def load_steps(document: Json, n: int) -> Curve:
    """Return the isotonic fit of n families, on which every stored curve builds."""
    stored = document["curves"]
    points = load_points(stored, n)
    rank = numbers(stored["rank"], len(points.x), "rank")
    knots = Sample(points.x, points.start, numbers(stored["m"], n, "m", 1e30), rank)
    require(np.all(knots.weights() > 0) and np.all(knots.present < knots.m + 0.5), "rank")
    pi0 = numbers(stored["pi0"], n, "pi0", 1)
    require(pi0 > 0, "pi0")
    is_fallback = np.array([error is None for error in stored["pi0_error"]], dtype=bool)
    error = numbers([error or 0 for error in stored["pi0_error"]], n, "pi0_error")
    curve = Curve(
        knots,
        Pi0Estimate(pi0, np.where(is_fallback, np.inf, error), is_fallback),
        _load_band(document["band"], n),
        _load_imputed(document["bounds"], n),
    )
    levels = Blocks(knots, pi0).levels
    require(ascends(levels, knots.start) | (np.diff(levels) == 0), "curve")
    return curve


def _load_band(stored: Json, n_families: int) -> Band | None:
    if stored is None:
        return None
    points = load_points(stored, n_families)
    lower, upper = (numbers(stored[end], len(points.x), "band", 1) for end in ("lower", "upper"))
    require(lower <= upper, "band")
    return Band(points, lower, upper)


def _load_imputed(stored: Json, n_families: int) -> tuple[Bounds, Floats] | None:
    if stored is None:
        return None
    family, low, values = (
        numbers(stored[name], len(stored["is_below"]), "bounds", maximum)
        for name, maximum in (("family", n_families - 1), ("low", 1), ("local_fdr", 1 + 1e-9))
    )
    return Bounds(family.astype(np.intp), low, np.array(stored["is_below"], bool)), values
