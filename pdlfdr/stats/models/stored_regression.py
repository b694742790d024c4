"""The stored form of one family's regression on the covariates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Pair, Regression, Term
from pdlfdr.stats.models.stored import Json, require

# These arrays of a regression are stored unchanged.
_ARRAYS = ("intercepts", "pooled", "strength", "tests_per_row", "density", "nodes")
# No fit gives an effect or a strength beyond this, and within it nothing overflows.
_LARGEST = 1e6
_WHAT = "model of the covariates"


def dump(regression: Regression) -> Json:
    """Return the regression as JSON values, which ``load`` reads."""
    terms = regression.terms
    return {name: getattr(regression, name).tolist() for name in _ARRAYS} | {
        "terms": [[t.levels.tolist(), t.has_missing, t.effects.tolist()] for t in terms],
        "spreads": [None if t.spread is None else t.spread.tolist() for t in terms],
        "pairs": [
            [
                p.first,
                p.second,
                p.rows.levels.tolist(),
                p.columns.levels.tolist(),
                p.effects.tolist(),
            ]
            for p in regression.pairs
        ],
    }


def _array(values: Json, *shape: int, least: float = -_LARGEST, most: float = _LARGEST) -> Floats:
    array = np.array(values)
    require(array.shape == shape and array.dtype.kind in "if", _WHAT)
    require((array >= least) & (array <= most), _WHAT)
    return array.astype(float)


def _levels(stored: Json, n_categories: int | None) -> Floats:
    largest = float(np.finfo(float).max)
    levels = _array(stored, len(stored), least=-largest, most=largest)
    require(levels[1:] > levels[:-1], "levels of a covariate")
    require(n_categories is None or np.isin(levels, np.arange(n_categories)), "categories")
    return levels


def load(stored: Json, n_categories: Sequence[int | None], nodes: Floats) -> Regression:
    """Rebuild a regression from its stored form, and check every value.

    ``n_categories`` has an item for each covariate, which is None for a numeric covariate.
    """
    terms = []
    for n, term, spread in zip(n_categories, stored["terms"], stored["spreads"], strict=True):
        levels, has_missing, effects = term
        require(type(has_missing) is bool, _WHAT)
        effects = _array(effects, N_FUNCTIONS, len(levels) + 1)
        spread = None if spread is None else _array(spread, len(levels) + 1, least=0)
        terms.append(Term(n is not None, _levels(levels, n), has_missing, effects, spread))
    pairs = []
    for first, second, *levels, effects in stored["pairs"]:
        require(type(first) is type(second) is int and 0 <= first < second < len(terms), _WHAT)
        rows, columns = (
            terms[j]._replace(levels=_levels(stored_levels, n_categories[j]))
            for j, stored_levels in zip((first, second), levels, strict=True)
        )
        effects = _array(effects, N_FUNCTIONS, len(rows.levels) + 1, len(columns.levels) + 1)
        pairs.append(Pair(first, second, rows, columns, effects))
    # Format 3 stored no nodes here, and uses the nodes of the fit without covariates.
    if "nodes" in stored:
        nodes = _array(stored["nodes"], len(stored["nodes"]), least=1e-310, most=1)
        require(len(nodes) > 1 and nodes[-1] == 1 and np.all(np.diff(nodes) > 0), _WHAT)
    n_parts = len(stored["pooled"])
    pooled = _array(stored["pooled"], n_parts, least=1e-310, most=1)
    density = _array(stored["density"], n_parts, len(nodes), least=0, most=np.finfo(float).max)
    require(n_parts > 1 and abs(pooled.sum() - 1) < 1e-6, _WHAT)
    require((density[0] == density[0, 0]) & (density[0] > 0), _WHAT)
    require(density[:, 1:] <= density[:, :-1] * (1 + 1e-9), _WHAT)
    return Regression(
        tuple(terms),
        _array(stored["intercepts"], N_FUNCTIONS),
        pooled,
        _array(stored["strength"], n_parts - 1, least=-100, most=100),
        _array(stored["tests_per_row"], n_parts, least=1e-310, most=1e12),
        density,
        nodes,
        tuple(pairs),
    )
