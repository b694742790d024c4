"""What is to be compared: the ``candidates=`` argument."""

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
_OWN = ("by", "dim", "method", "shrink", "pi0", "covariates")


def as_calls(call: Call, candidates: Candidates, shared: Mapping[str, object]) -> dict[str, Call]:
    """Each candidate as a call of its own on the same data."""
    if call.settings.n_tests is not None:
        raise ValueError(
            "n_tests= cannot be used to compare fits: the loss reads the share of nulls from the "
            "large p-values, and those are absent."
        )
    given = _defaults(call, shared) if candidates is None else _check(candidates)
    # Where no candidate names a grouping, that of the call holds for all.
    regrouped = candidates is not None and any("by" in own for own in given.values())
    inherited: Any = None if regrouped else shared.get("by")
    found = {}
    tables = dict[object, Table[Any]]()
    for name, own in given.items():
        options = checked({**shared, **own})
        table = call.table
        if "by" in own or own.get("dim") is not None or call.table.outer_dims or regrouped:
            by = own.get("by", inherited)
            dim = own["dim"] if "dim" in own else _spanned(call)
            if (key := (id(by), repr(dim))) not in tables:
                tables[key] = call.table.ungrouped()
                keys.group(tables[key], by, dim, call.columns.values)
            table = tables[key]
        columns = replace(
            call.columns, covariates=covariates(table, options["covariates"], call.columns.values)
        )
        found[name] = call._replace(table=table, settings=settings(options), columns=columns)
    return found


def _spanned(call: Call) -> list[object] | None:
    outer = call.table.outer_dims
    return (
        [dim for dim in getattr(call.columns.values, "dims", ()) if dim not in outer]
        if outer
        else None
    )


def _defaults(call: Call, shared: Mapping[str, object]) -> dict[str, Mapping[str, object]]:
    ways: dict[str, dict[str, object]] = {"": {}}
    if call.table.groupings:
        ways = {
            ", pooled": {"by": None},
            ", separate": {"shrink": False},
            ", shrunk": {"shrink": True},
        }
    every = {
        method + name: {"method": method, **way}
        for method in ("isotonic", "smooth")
        for name, way in ways.items()
    }
    if shared.get("covariates") is not None:
        every = {name: own | {"covariates": None} for name, own in every.items()}
        every |= {f"covariates{name}": way for name, way in ways.items() if not way.get("shrink")}
    fixed = [name for name in ("method", "shrink") if name in shared]
    return {
        name: own
        for name, own in every.items()
        if all(own.get(key, shared[key]) == shared[key] for key in fixed)
    }


def _check(candidates: object) -> Mapping[str, Mapping[str, object]]:
    if not (
        isinstance(candidates, Mapping)
        and candidates
        and all(isinstance(own, Mapping) for own in candidates.values())
    ):
        raise ValueError(
            f"candidates={show(candidates)} must map each name to its options, as in "
            '{"pooled": {}, "by journal": {"by": "journal"}}.'
        )
    for name, own in candidates.items():
        if other := [key for key in own if key not in _OWN]:
            raise ValueError(
                f"The candidate {show(name)} has the option {show(other[0])}. A candidate takes "
                f"{', '.join(_OWN)}. Options that describe the data are passed once, to compare "
                "itself."
            )
    return candidates
