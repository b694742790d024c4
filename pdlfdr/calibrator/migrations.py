"""Bring what a released version stored up to today's format.

Whatever a released version wrote must load for ever. A change to the layout needs a new step here,
and a stored example among the tests.
"""

from __future__ import annotations

from pdlfdr.calibrator.codec import Json


def _from_1(document: Json) -> Json:
    """Version 2 adds selection, more types of key, and the band that version 1 did not keep."""
    return document | {"band": None, "scale": document["scale"] | {"selection_at": None}}


def _from_2(document: Json) -> Json:
    """Version 3 adds ranges and covariates, and a flag for a value printed as "< cut-off".

    Version 2 recorded such a value by multiplying the lower end of its range by 1 + 1e-12.
    """
    bounds = document["bounds"]
    scale = document["scale"]
    if bounds is not None:
        cut_off = scale["selected_below"] or scale["selection_at"]
        low = (1.0 if scale["selected_below"] and not scale["has_absent"] else cut_off or 1.0) / 5
        is_below = [p == low * (1 + 1e-12) for p in bounds["p"]]
        if sum(bounds["sizes"]) != len(is_below) or min(bounds["sizes"]) < 0:
            raise ValueError("invalid sizes")
        bounds = {
            "family": [g for g, size in enumerate(bounds["sizes"]) for _ in range(size)],
            "low": [low if below else p for p, below in zip(bounds["p"], is_below, strict=True)],
            "is_below": is_below,
            "local_fdr": bounds["local_fdr"],
        }
    return document | {
        "bounds": bounds,
        "scale": scale | {"ranges": None},
        "p_lower": None,
        "covariates": None,
    }


def _from_3(document: Json) -> Json:
    """Version 4 adds pairs of covariates, sparse categories, and a band on the smooth density."""
    for curves in (document["curves"], (document["pooled"] or {}).get("curves")):
        if curves is not None and curves["smooth"] is not None:
            curves["smooth"]["reach"] = [None] * len(curves["m"])
    for model in (document["covariates"] or {"models": []})["models"]:
        if model is not None:
            model |= {"pairs": [], "spreads": [None] * len(model["terms"])}
    return document


_STEPS = [_from_1, _from_2, _from_3]
VERSION = len(_STEPS) + 1


def upgrade(document: Json, version: int) -> Json:
    """A document of this version, in the layout of ``VERSION``."""
    for step in _STEPS[version - 1 :]:
        document = step(document)
    return document
