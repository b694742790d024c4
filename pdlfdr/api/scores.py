"""What is to be judged: the ``score=`` argument and its companions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.api.options import DEFAULTS
from pdlfdr.calibrator.model import Calibrator
from pdlfdr.engine.assessment import BUILT_IN, Scoring
from pdlfdr.engine.call import Call, choice, fraction, number, whole
from pdlfdr.messages import show
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.assessment.kernel import NARROWEST


def make_scoring(
    call: Call, options: Mapping[str, Any], alpha: float, *, smoothing: bool
) -> Scoring:
    """Check the options, and add the columns that they name to the call."""
    given = {**DEFAULTS, **options}
    table, p = call.table, call.columns["p"]
    scores: dict[Any, Any] = {}
    for name, spec in _named(given["score"]).items():
        if _is_built_in(spec):
            scores[name] = spec
            if given["score"] is not None and table.has(spec) and spec != call.p_name:
                call.columns[f"namesake {spec}"] = table.column(spec, "score", p)
        elif isinstance(spec, Calibrator):
            scores[name] = None
            call.columns[f"score {name}"] = spec._as_score(table, p)
        elif callable(spec):
            scores[name] = spec
        else:
            scores[name] = None
            call.columns[f"score {name}"] = table.column(spec, "score", p)
    if given["labels"] is not None:
        call.columns["labels"] = table.column(given["labels"], "labels", p)
    call.add_cluster(given["cluster"])

    bandwidth = given["bandwidth"]
    if isinstance(bandwidth, str):
        choice("bandwidth", bandwidth, ["auto"], ", or a number")
    elif bandwidth is not None:
        wanted = f'from {NARROWEST} to 1, or "auto"'
        bandwidth = number("bandwidth", bandwidth, lambda v: NARROWEST <= v <= 1, wanted)
    folds = whole("folds", given["folds"], 2, 1000)
    fitted = any(_is_built_in(spec) and spec != "p_value" for spec in scores.values())
    return Scoring(
        scores,
        folds if fitted else 1,
        _seed(given["rng"]),
        _edges(given["bins"]),
        bandwidth,
        fraction("alpha", alpha),
        smoothing or bandwidth is not None,
    )


def _is_built_in(spec: Any) -> bool:
    return isinstance(spec, str) and spec in BUILT_IN


def _named(score: Any) -> dict[str, Any]:
    """Each score under a name of its own. The built-in ones keep theirs."""
    if isinstance(score, Mapping):
        named = {str(name): spec for name, spec in score.items()}
    else:
        several = isinstance(score, list | tuple) and not (
            len(score) > 3 and all(isinstance(item, float) for item in score)
        )
        specs = BUILT_IN if score is None else score if several else [score]
        taken, named = {spec for spec in specs if _is_built_in(spec)}, {}
        for spec in specs:
            name = base = _name(spec)
            copies = 1
            while name in taken and not _is_built_in(spec):
                copies += 1
                name = f"{base}_{copies}"
            taken.add(name)
            named[name] = spec
    if not named:
        raise ValueError("score= is empty. Name at least one score, or leave it out.")
    return named


def _name(spec: Any) -> str:
    if isinstance(spec, Calibrator):
        return "calibrator"
    if pd.api.types.is_scalar(spec):
        return str(spec)
    name = getattr(spec, "__name__" if callable(spec) else "name", None)
    return "score" if name in (None, "<lambda>") else str(name)


def _seed(rng: Any) -> int:
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(f"rng={show(rng)} must be a seed, a NumPy Generator or None.") from None


def _edges(bins: Any) -> Floats | None:
    if isinstance(bins, str):
        choice("bins", bins, ["quantile"], ", a number of bins, or their edges")
        return None
    if not pd.api.types.is_list_like(bins):
        n = whole("bins", bins, 1, 10_000)
        return np.arange(n + 1) / n
    edges = np.array([number("bins", e, lambda v: 0 <= v <= 1, "edges in [0, 1]") for e in bins])
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"bins={show(bins)} must be two or more increasing edges.")
    return edges
