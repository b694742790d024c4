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

_MEAN_NOTHING = "Such values are not uniform under the null, so the results mean nothing."
_WIDE = (
    "To use several columns of p-values, stack them first with melt(value_vars=..., "
    'value_name="p"), and pass by="variable" to fit each on its own.'
)


def find_p(table: Table[C], p: Spec) -> tuple[Hashable, C]:
    """Return the name and the column of the p-values.

    This warns if the name suggests that the column holds something other than raw p-values.
    """
    name, column = _find(table, p)
    warn_of_name(name, table)
    if p is None and isinstance(name, str) and (others := names.repeats(name, _texts(table))):
        advice = Advice(
            f"Only {show(name)} is analysed, and not {listing(others, len(others), 3)}.",
            "The file had that header several times, as for several contrasts.",
            (
                Remedy("If that is the one you mean", {"p": name}),
                Remedy("For all", action="melt them"),
            ),
        )
        warn(InputWarning, advice, topic="repeats")
    return name, column


def _texts(table: Table[C]) -> list[str]:
    return [name for name in table.names if isinstance(name, str)]


def warn_of_name(name: Hashable, table: Table[C]) -> None:
    if isinstance(name, str) and (advice := _doubt(name, table)):
        is_log = names.is_logarithm(name)
        raw = (Remedy(action="use the raw p-values"),)
        warn(InputWarning, advice._replace(remedies=raw) if is_log else advice)


def _doubt(name: str, table: Table[C]) -> Advice | None:
    """Return advice if the name suggests that the column does not hold raw p-values, or None."""
    others = _texts(table)
    if names.is_g_profilers(name, others):
        return Advice(
            "In a table from g:Profiler, 'p_value' is already adjusted for multiple testing.",
            _MEAN_NOTHING,
            (Remedy(action="compute the raw ones from the sizes, with add_p_value(counts=...)"),),
        )
    if name in ("p", "p_value"):
        return None
    if permuted := names.permutation_p(name, others):
        return Advice(
            f"Beside {show(permuted)}, {show(name)} is the smallest of many p-values.",
            "It is small under the null too, so nulls look like discoveries.",
            (Remedy(arguments={"p": permuted}),),
        )
    if names.is_adjusted(name):
        raw = next(iter(names.p_value_names(others)), None)
        return Advice(
            f"By its name, {show(name)} is already adjusted for multiple testing.",
            _MEAN_NOTHING,
            (Remedy(arguments={"p": raw}) if raw else Remedy(action="use the raw p-values"),),
        )
    return None


def _find(table: Table[C], p: Spec) -> tuple[Hashable, C]:
    """Return the name and the column that ``p`` gives, or else that have a usual name for p."""
    if isinstance(p, list) and len(p) > 1 and all(map(table.has, p)):
        raise ValueError(f"p= names {len(p)} {table.noun}s. {_WIDE}")
    if p is not None:
        column = keys.column(table, p, "p")
        return (p if table.has(p) else None), column
    if table.only is not None:
        return getattr(table.only, "name", None), table.only
    usual = names.p_value_names(table.names)
    if not usual:
        raise KeyError(
            f"No {table.noun} has a usual name for p-values, such as 'p' or 'p_value'. "
            f"{_way_out(table)} There are: {listing(table.names, len(table.names), 30)}."
        )
    ambiguity_error = ValueError(
        f"Several {table.noun}s could hold the p-values: {listing(usual, len(usual), 30)}. "
        f"Name one with p=. {_WIDE}"
    )
    if len(usual) == 1:
        return usual[0], keys.column(table, usual[0], "p")
    if "p_value" not in usual:
        raise ambiguity_error
    # add_p_value may have recomputed a column that was there. If they agree, either will do.
    column = keys.column(table, "p_value", "p")
    if usual[-1] == "p_value" and usual.count("p_value") == 1:  # add_p_value puts its column last.
        return "p_value", column
    for name in usual:
        if name != "p_value":
            column = table.checked_against(
                column, keys.column(table, name, "p"), 1e-6, ambiguity_error
            )
    return "p_value", column


def _way_out(table: Table[C]) -> str:
    """Explain why no column of p-values was found, if the table shows why, and say what to do."""
    texts = _texts(table)
    if unsplit := names.unsplit_header(texts, names.could_be_p):
        return f"{unsplit} Otherwise, name one with p=."
    for number, row in enumerate(table.first_rows(), 1):
        if any(map(names.could_be_p, row)):
            return (
                f"Row {number} looks like the header, with a title above it: read the file again "
                f"with header={number} (for a spreadsheet, count blank rows too). Otherwise, name "
                "one with p=."
            )
    sentences = []
    adjusted = [name for name in texts if names.is_adjusted(name)]
    if logs := [name for name in texts if names.is_logarithm(name) and name not in adjusted]:
        sentences.append(
            f"If {logs[0]!r} holds -log10 p, call add_p_value(neg_log10={logs[0]!r}) first. If its "
            "values are below 0, negate them; divide a natural logarithm by log(10)."
        )
    elif adjusted:
        sentences.append(
            f"{adjusted[0]!r} is adjusted for multiple testing, so get the raw p-values."
        )
    shares = [name for name in table.columns_of_shares() if name not in adjusted]
    shares.sort(key=lambda name: not (isinstance(name, str) and "p" in name.casefold()))
    if shares:
        sentences.append(
            f"By their values, these could be p-values: {listing(shares, len(shares), 10)}. "
            f"If one really holds p-values, name it, as in p={show(shares[0])}. If none does, give "
            "the test statistics to add_p_value."
        )
    else:
        sentences.append("Name one with p=, or give the test statistics to add_p_value.")
    is_matrix = len(shares) > max(len(table.names) / 2, 1)
    if is_matrix or sum(map(names.has_p_in_it, texts)) > 1:
        sentences.append(_WIDE)
    return " ".join(sentences)
