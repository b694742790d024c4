"""This module reads ``score=`` and the other options that say how scores are to be judged."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.aliases import FunctionOfP, Seed
from pdlfdr.api import calls
from pdlfdr.api.options import checked
from pdlfdr.calibrator.model import Calibrator
from pdlfdr.containers import keys
from pdlfdr.containers.families import Families
from pdlfdr.engine.assessment.diagram_views import DRAWN_BINS, Diagram, look_at_diagrams
from pdlfdr.engine.call import BUILT_IN, Call, Scoring
from pdlfdr.engine.operations import Backend
from pdlfdr.inputs.checks import fraction, level
from pdlfdr.messages import show
from pdlfdr.stats.paper import ALPHA


def with_scores(
    call: Call,
    options: Mapping[str, object],
    alpha: float,
    *,
    measuring: bool,
    confidence: float | None = None,
) -> tuple[Call, Scoring]:
    """Return the call with its score and label columns added, and the settings for judging them."""
    given = checked(options)
    table = call.table
    p = call.columns.values
    scores: dict[str, str | FunctionOfP | None] = {}
    columns = {}
    namesakes = {}
    for name, spec in _named(given["score"]).items():
        scores[name] = None
        if _is_built_in(spec):
            scores[name] = spec
            if given["score"] is not None and table.has(spec) and spec != call.p_name:
                namesakes[str(spec)] = keys.column(table, spec, "score", p)
        elif isinstance(spec, Calibrator):
            if spec._record.summary.codings and given["labels"] is None:
                raise ValueError(
                    "score= is a Calibrator with covariates, which pseudo-labels cannot judge. "
                    "Pass "
                    'covariates= and judge the cross-fitted "local_fdr", or pass labels=.'
                )
            columns[name] = spec._as_score(table, p)
        elif callable(spec):
            scores[name] = spec
        else:
            columns[name] = keys.column(table, spec, "score", p)
    labels = None if given["labels"] is None else keys.column(table, given["labels"], "labels", p)
    has_fitted_score = any(_is_built_in(spec) and spec != "p_value" for spec in scores.values())
    why_unused = not has_fitted_score and "where no score is fitted"
    calls.warn_of_idle(
        options,
        bins=given["bandwidth"] is not None
        and not measuring
        and confidence is None
        and "with bandwidth=",
        folds=why_unused,
        rng=confidence is None and why_unused,
    )
    scoring = Scoring(
        scores,
        given["folds"] if has_fitted_score else 1,
        seed(given["rng"]),
        given["bins"],
        given["bandwidth"],
        fraction("alpha", alpha),
        measuring,
        None if confidence is None else level("confidence", confidence),
    )
    all_columns = replace(call.columns, scores=columns, namesakes=namesakes, labels=labels)
    return call._replace(columns=all_columns), scoring


def _is_built_in(spec: object) -> bool:
    return isinstance(spec, str) and spec in BUILT_IN


def _named(score: Any) -> dict[str, Any]:
    """Return each score under a distinct name.

    Built-in scores keep their names. Any other score whose name is taken gets a number after it.
    """
    if isinstance(score, Mapping):
        named = {str(name): spec for name, spec in score.items()}
    else:
        is_list_of_scores = isinstance(score, list | tuple) and not (
            len(score) > 3 and all(isinstance(item, float) for item in score)
        )
        specs = BUILT_IN if score is None else score if is_list_of_scores else [score]
        taken = {spec for spec in specs if _is_built_in(spec)}
        named = {}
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


def _name(spec: object) -> str:
    if isinstance(spec, Calibrator):
        return "calibrator"
    if pd.api.types.is_scalar(spec):
        return str(spec)
    name = getattr(spec, "__name__" if callable(spec) else "name", None)
    return "score" if name in (None, "<lambda>") else str(name)


def seed(rng: Seed) -> int:
    """Draw an integer seed from the user's ``rng=``."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(f"rng={show(rng)} must be a seed, a NumPy Generator or None.") from None


def diagrams_of(
    backend: Backend, call: Call, options: Mapping[str, object], confidence: float | None
) -> tuple[Families, list[Diagram]]:
    """Return the families, and the reliability diagram of each family.

    If ``confidence`` is given, each diagram also holds the result of a test of calibration.
    """
    call, scoring = with_scores(call, options, ALPHA, measuring=False, confidence=confidence)
    as_given = "bins" in options or scoring.bandwidth is not None
    scorings = [scoring if as_given else replace(scoring, bins=DRAWN_BINS)]
    # The test of calibration must agree with ``evaluate``, so it uses that function's default bins
    # unless the user gave bins that can be tested. Isotonic bins cannot be tested.
    is_isotonic = isinstance(scoring.bins, str) and scoring.bins == "isotonic"
    if confidence is not None and (is_isotonic or not as_given):
        scorings.append(replace(scoring, bins=checked({})["bins"]))
    assessed = backend.assessments(call, *scorings)
    return assessed[0].families, look_at_diagrams(
        assessed[0], assessed[-1], scoring, as_given=as_given
    )
