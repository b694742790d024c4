"""The ways of fitting. Listing one here gives it every operation, container and check."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pdlfdr.stats.models.base import Method, Model
from pdlfdr.stats.models.covariates import WithCovariates
from pdlfdr.stats.models.curves import Isotonic
from pdlfdr.stats.models.effects import OfEffects
from pdlfdr.stats.models.mixture import Smooth
from pdlfdr.stats.models.pooling import Pooling
from pdlfdr.stats.models.stored import Json

# A later one may build on, or take the place of, those before it.
METHODS: tuple[type[Method], ...] = (Isotonic, Smooth, Pooling, WithCovariates, OfEffects)
_DEFAULT = Isotonic()


def choose(options: Mapping[str, Any]) -> Method:
    """The method that a call's checked options ask for."""
    method: Method = _DEFAULT
    for kind in METHODS:
        method = kind.chosen(options, method)
    return method


def load(document: Json, n_families: int) -> Model:
    """The model in a stored document of today's format."""
    model: Model = Isotonic.load(document, n_families, None)
    for kind in METHODS[1:]:
        model = kind.load(document, n_families, model)
    return model
