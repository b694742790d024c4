"""This module reads ``candidates=``, which lists the ways of fitting that ``compare`` judges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from pdlfdr.api.calls import covariates, settings
from pdlfdr.api.options import FitOptions, checked
from pdlfdr.containers import keys
from pdlfdr.containers.table import Table
from pdlfdr.engine.call import Call
from pdlfdr.messages import show

Candidates: TypeAlias = Mapping[str, FitOptions] | None
_CANDIDATE_OPTIONS = ("by", "dim", "method", "shrink", "pi0", "covariates")


def as_calls(call: Call, candidates: Candidates, shared: Mapping[str, object]) -> dict[str, Call]:
    """Return a call on the same data for each candidate, under the candidate's name."""
    if call.settings.n_tests is not None:
        raise ValueError(
            "n_tests= cannot be used to compare fits: the loss reads the share of nulls from the "
            "large p-values, and those are absent."
        )
    given = _defaults(call, shared) if candidates is None else _check(candidates)
    # If no candidate has a by=, the call's own by= holds for all candidates.
    regrouped = candidates is not None and any("by" in overrides for overrides in given.values())
    inherited: Any = None if regrouped else shared.get("by")
    candidate_calls = {}
    tables = dict[object, Table[Any]]()
    for name, overrides in given.items():
        options = checked({**shared, **overrides})
        table = call.table
        if (
            "by" in overrides
            or overrides.get("dim") is not None
            or call.table.outer_dims
            or regrouped
        ):
            by = overrides.get("by", inherited)
            dim = overrides["dim"] if "dim" in overrides else _spanned(call)
            if (key := (id(by), repr(dim))) not in tables:
                tables[key] = call.table.ungrouped()
                keys.group(tables[key], by, dim, call.columns.values)
            table = tables[key]
        columns = replace(
            call.columns, covariates=covariates(table, options["covariates"], call.columns.values)
        )
        candidate_calls[name] = call._replace(
            table=table, settings=settings(options), columns=columns
        )
    return candidate_calls


def _spanned(call: Call) -> list[object] | None:
    """Return the xarray dimensions that one family spans, or None if it spans all of them."""
    outer = call.table.outer_dims
    return (
        [dim for dim in getattr(call.columns.values, "dims", ()) if dim not in outer]
        if outer
        else None
    )


def _defaults(call: Call, shared: Mapping[str, object]) -> dict[str, Mapping[str, object]]:
    """Return the options of each default candidate, under its name.

    Candidates that contradict the user's own ``method=`` or ``shrink=`` are left out.
    """
    poolings: dict[str, dict[str, object]] = {"": {}}
    if call.table.groupings:
        poolings = {
            ", pooled": {"by": None},
            ", separate": {"shrink": False},
            ", shrunk": {"shrink": True},
        }
    candidates = {
        method + name: {"method": method, **pooling}
        for method in ("isotonic", "smooth")
        for name, pooling in poolings.items()
    }
    if shared.get("covariates") is not None:
        candidates = {
            name: overrides | {"covariates": None} for name, overrides in candidates.items()
        }
        candidates |= {
            f"covariates{name}": pooling
            for name, pooling in poolings.items()
            if not pooling.get("shrink")
        }
    fixed = [name for name in ("method", "shrink") if name in shared]
    return {
        name: overrides
        for name, overrides in candidates.items()
        if all(overrides.get(key, shared[key]) == shared[key] for key in fixed)
    }


def _check(candidates: object) -> Mapping[str, Mapping[str, object]]:
    if not (
        isinstance(candidates, Mapping)
        and candidates
        and all(isinstance(overrides, Mapping) for overrides in candidates.values())
    ):
        raise ValueError(
            f"candidates={show(candidates)} must map each name to its options, as in "
            '{"pooled": {}, "by journal": {"by": "journal"}}.'
        )
    for name, overrides in candidates.items():
        if unknown := [key for key in overrides if key not in _CANDIDATE_OPTIONS]:
            raise ValueError(
                f"The candidate {show(name)} has the option {show(unknown[0])}. A candidate takes "
                f"{', '.join(_CANDIDATE_OPTIONS)}. Options that describe the data are passed once, "
                "to compare itself."
            )
    return candidates
