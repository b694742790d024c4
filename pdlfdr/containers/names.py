"""Find the column of p-values by its name."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TypeVar

from pdlfdr.aliases import Spec
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Column
from pdlfdr.containers.table import Table
from pdlfdr.messages import listing

C = TypeVar("C", bound=Column)

_USUAL = {"p", "pval", "pvals", "pvalue", "pvalues", "punc", "puncorrected"}
_USUAL_TAIL = re.compile(r"(?:p|pr|prob)>(?:t|z|f|chi|chi2|chisq)")


def find_p(table: Table[C], p: Spec) -> tuple[Hashable, C]:
    """The name and the column of the p-values."""
    if p is not None:
        column = keys.column(table, p, "p")
        return (p if table.has(p) else None), column
    if table.only is not None:
        return getattr(table.only, "name", None), table.only
    usual = [name for name in table.names if _is_usual(name)]
    if not usual:
        raise KeyError(
            f"No {table.noun} has a usual name for p-values, such as 'p' or 'p_value'. "
            "Name one with p=, or call add_p_value. "
            f"There are: {listing(table.names, len(table.names), 30)}."
        )
    several = ValueError(
        f"Several {table.noun}s could hold the p-values: {listing(usual, len(usual), 30)}. "
        "Name one with p=."
    )
    if len(usual) == 1:
        return usual[0], keys.column(table, usual[0], "p")
    if "p_value" not in usual:
        raise several
    # add_p_value may have recomputed a column that was there. If they agree, either will do.
    column = keys.column(table, "p_value", "p")
    for name in usual:
        if name != "p_value":
            column = table.checked_against(column, keys.column(table, name, "p"), 1e-6, several)
    return "p_value", column


def _is_usual(name: Hashable) -> bool:
    if not isinstance(name, str):
        return False
    # "<" is not passed over like other punctuation: a column "p<" holds flags or bounds.
    letters = re.sub(r"[^\w<>]|_", "", name.casefold())
    # R turns "Pr(>|t|)" into "Pr...t.." when it makes a data frame.
    return letters in _USUAL or bool(_USUAL_TAIL.fullmatch(letters)) or name.startswith("Pr...")
