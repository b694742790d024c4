"""The stored form of the covariates' codings and models."""

from __future__ import annotations

from typing import get_args

import numpy as np

from pdlfdr.calibrator import codec
from pdlfdr.calibrator.codec import Json
from pdlfdr.engine.summary import Summary
from pdlfdr.inputs.covariates import Coding, Kind
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Regression, Term

_ARRAYS = ("intercepts", "pooled", "strength", "tests_per_row", "density")


def dump(fitted: Summary) -> Json:
    if fitted.curves.models is None:
        return None
    return {
        "codings": [codec.encode(tuple(coding)) for coding in fitted.codings],
        "models": [
            model
            and {name: getattr(model, name).tolist() for name in _ARRAYS}
            | {
                "terms": [
                    [t.levels.tolist(), t.has_missing, t.effects.tolist()] for t in model.terms
                ]
            }
            for model in fitted.curves.models
        ],
    }


def load(
    stored: Json, nodes: Floats, n: int
) -> tuple[tuple[Coding, ...], tuple[Regression | None, ...]]:
    codings = tuple(Coding(*codec.decode(one)) for one in stored["codings"])
    if (
        not codings
        or len(stored["models"]) != n
        or any(c.kind not in get_args(Kind) for c in codings)
    ):
        raise ValueError("invalid covariates")
    return codings, tuple(
        None if one is None else _model(one, codings, nodes) for one in stored["models"]
    )


def _array(values: Json, *shape: int, least: float = -1e300) -> Floats:
    array = np.array(values, dtype=float)
    if array.shape != shape or not (np.isfinite(array) & (array >= least)).all():
        raise ValueError("invalid model of the covariates")
    return array


def _model(stored: Json, codings: tuple[Coding, ...], nodes: Floats) -> Regression:
    terms = []
    k = len(stored["pooled"])
    for coding, (levels, missing, effects) in zip(codings, stored["terms"], strict=True):
        levels, effects = _array(levels, len(levels)), _array(effects, N_FUNCTIONS, len(levels) + 1)
        if (np.diff(levels) <= 0).any():
            raise ValueError("invalid levels of a covariate")
        terms.append(Term(coding.kind == "category", levels, bool(missing), effects))
    return Regression(
        tuple(terms),
        _array(stored["intercepts"], N_FUNCTIONS),
        _array(stored["pooled"], k, least=1e-310),
        _array(stored["strength"], k - 1),
        _array(stored["tests_per_row"], k, least=0),
        _array(stored["density"], k, len(nodes), least=0),
        nodes,
    )
