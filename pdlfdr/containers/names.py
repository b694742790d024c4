"""Find the column of p-values by its name."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TypeVar

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Spec
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Column
from pdlfdr.containers.table import Table
from pdlfdr.inputs import names
from pdlfdr.messages import InputWarning, listing, show, warn

C = TypeVar("C", bound=Column)

_WIDE = (
    "To use several columns of p-values, stack them first with melt(value_vars=..., "
    'value_name="p"), and pass by="variable" to fit each on its own.'
)


def find_p(table: Table[C], p: Spec) -> tuple[Hashable, C]:
    """The name and the column of the p-values, with a warning if the name says otherwise."""
    name, column = _find(table, p)
    warn_of_name(name, table)
    return name, column


def warn_of_name(name: Hashable, table: Table[C]) -> None:
    if isinstance(name, str) and (advice := _doubt(name, table)):
        is_log = names.is_logarithm(name)
        raw = (Remedy(action="use the raw p-values"),)
        warn(InputWarning, advice._replace(remedies=raw) if is_log else advice)


def _doubt(name: str, table: Table[C]) -> Advice | None:
    if name in ("p", "p_value"):
        return None
    others = [other for other in table.names if isinstance(other, str)]
    if permuted := names.permutation_p(name, others):
        return Advice(
            f"Beside {show(permuted)}, {show(name)} is the smallest of many p-values.",
            "It is small under the null too, so nulls look like discoveries.",
            (Remedy(arguments={"p": permuted}),),
        )
    if names.is_adjusted(name):
        raw = next(filter(names.is_usual, others), None)
        return Advice(
            f"By its name, {show(name)} is already adjusted for multiple testing.",
            "Such values are not uniform under the null, so the results mean nothing.",
            (Remedy(arguments={"p": raw}) if raw else Remedy(action="use the raw p-values"),),
        )
    return None


def _find(table: Table[C], p: Spec) -> tuple[Hashable, C]:
    if isinstance(p, list) and len(p) > 1 and all(map(table.has, p)):
        raise ValueError(f"p= names {len(p)} {table.noun}s. {_WIDE}")
    if p is not None:
        column = keys.column(table, p, "p")
        return (p if table.has(p) else None), column
    if table.only is not None:
        return getattr(table.only, "name", None), table.only
    usual = [name for name in table.names if names.is_usual(name)]
    usual = usual or [name for name in table.names if names.is_a_tools(name)]
    if not usual:
        raise KeyError(
            f"No {table.noun} has a usual name for p-values, such as 'p' or 'p_value'. "
            f"{_way_out(table)} There are: {listing(table.names, len(table.names), 30)}."
        )
    several = ValueError(
        f"Several {table.noun}s could hold the p-values: {listing(usual, len(usual), 30)}. "
        f"Name one with p=. {_WIDE}"
    )
    if len(usual) == 1:
        return usual[0], keys.column(table, usual[0], "p")
    if "p_value" not in usual:
        raise several
    # add_p_value may have recomputed a column that was there. If they agree, either will do.
    column = keys.column(table, "p_value", "p")
    if usual[-1] == "p_value" and usual.count("p_value") == 1:  # where add_p_value puts it
        return "p_value", column
    for name in usual:
        if name != "p_value":
            column = table.checked_against(column, keys.column(table, name, "p"), 1e-6, several)
    return "p_value", column


def _way_out(table: Table[C]) -> str:
    """Why no column of p-values was found, as far as the table shows it."""
    texts = [name for name in table.names if isinstance(name, str)]
    for mark in ("\t", ";", ",", "|", " "):
        split = [name.split(mark) for name in texts]
        if len(texts) <= 2 and any(
            len(parts) > 1 + (mark == " ") and any(map(names.could_be_p, parts))
            for parts in split
            if not parts[0].casefold().lstrip("-−").startswith("log")
        ):
            sep = 'r"\\s+"' if mark == " " else repr(mark)
            return f"The header has not been split: read the file again with sep={sep}."
    for number, row in enumerate(table.first_rows(), 1):
        if any(map(names.could_be_p, row)):
            return (
                f"Row {number} looks like the header, with a title above it: read the file again "
                f"with header={number} (for a spreadsheet, count blank rows too)."
            )
    logs = [name for name in texts if names.is_logarithm(name)]
    if adjusted := [name for name in logs or texts if names.is_adjusted(name)]:
        logs = [name for name in logs if name not in adjusted]
        if not logs:
            return (
                f"{adjusted[0]!r} is adjusted for multiple testing, and cannot be used: get the "
                "raw p-values, or the test statistics for add_p_value."
            )
    if logs:
        return (
            f"If {logs[0]!r} holds -log10 p, call add_p_value(neg_log10={logs[0]!r}) first. If its "
            "values are below 0, negate them; divide a natural logarithm by log(10)."
        )
    if len([name for name in texts if names.has_p_in_it(name)]) > 1:
        return f"Name one with p=. {_WIDE}"
    return "Name one with p=, or call add_p_value."
