"""The ways of fitting. Listing one here gives it every operation, container and check."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pdlfdr.stats.models.covariates import WithCovariates
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.effects import OfEffects
from pdlfdr.stats.models.method import Method
from pdlfdr.stats.models.mixture import Smooth
from pdlfdr.stats.models.pooling import Pooling
from pdlfdr.stats.models.step_function import Isotonic, load_steps
from pdlfdr.stats.models.stored import Json

# The order matters: a later method may build on, or replace, the methods before it.
METHODS: tuple[type[Method], ...] = (Isotonic, Smooth, Pooling, WithCovariates, OfEffects)
# The option method= accepts these values.
NAMES: tuple[str, ...] = ("isotonic", "smooth")


def choose(options: Mapping[str, Any]) -> Method:
    """Return the method that a call's checked options ask for."""
    method: Method = Isotonic()
    for kind in METHODS:
        method = kind.chosen(options, method)
    return method


def load(document: Json, n_families: int) -> Curve:
    """Return the curve in a stored document of the current format."""
    curve = load_steps(document, n_families)
    for kind in METHODS:
        curve = kind.load(document, n_families, curve)
    return curve
