"""This module words the report's section on what to be careful of, with code for each remedy."""

from __future__ import annotations

import json
from collections.abc import Mapping
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.aliases import Data
from pdlfdr.api.options import DEFAULTS
from pdlfdr.plot._text import names_of
from pdlfdr.stats.paper import ALPHA
from pdlfdr.writeup import answer
from pdlfdr.writeup.analysis import Analysis
from pdlfdr.writeup.findings import TITLES, WHOLE, Caution, sentence

_LONGEST_VALUE = 200  # An argument with more characters than this is not written out.


class Item(NamedTuple):
    title: str
    text: str
    remedies: list[tuple[str, str]]  # Each remedy is a pair: its words, and its code or "".
    is_mild: bool


class Code(NamedTuple):
    """This class writes the code that repeats the user's call of ``report`` with a remedy."""

    arguments: Mapping[str, object]
    has_accessor: bool
    p_values: str  # This is the code for the column of p-values, or "" if there is none.

    @classmethod
    def of(cls, data: Data, arguments: Mapping[str, object], analysis: Analysis) -> Code:
        is_lazy = hasattr(type(data), "npartitions")
        is_table = isinstance(data, pd.DataFrame | xr.Dataset) or (
            is_lazy and hasattr(data, "columns")
        )
        column = ""
        if not analysis.is_text and analysis.source.how is None:
            if is_table and analysis.p_name is not None and _literal(analysis.p_name):
                column = f"data[{_literal(analysis.p_name)}]"
            elif isinstance(data, xr.DataArray | pd.Series) and arguments.get("p") is None:
                column = "data"
        return cls(arguments, hasattr(type(data), "lfdr"), column)

    def line(self, remedy: Remedy) -> str:
        """Return the call with the remedy applied, or "" if the remedy cannot be put as code.

        An argument that cannot be written out appears as "...", and a comment says what to put
        there.
        """
        changes = {name: _literal(value) for name, value in remedy.arguments.items()}
        if remedy.mask is not None and self.p_values:
            changes["p"] = f"{self.p_values}.where({self.p_values} != {float(remedy.mask)!r})"
        if not changes:
            return ""
        values = {name: _literal(value) for name, value in self.arguments.items()} | changes
        kept = {
            name: value
            for name, value in values.items()
            if value not in ("None", _literal(DEFAULTS.get(name)))
        }
        written = [f"{name}={value or '...'}" for name, value in kept.items()]
        call = f"pdlfdr.report({', '.join(['data', *written])})"
        if self.has_accessor:
            call = f"data.lfdr({', '.join(written)}).report()"
        meanings = {name: v.meaning for name, v in remedy.arguments.items() if isinstance(v, Yours)}
        to_fill_in = [
            f"{name}: {meanings.get(name, 'as before')}" for name in kept if not kept[name]
        ]
        return call + f"  # {'; '.join(to_fill_in)}" * bool(to_fill_in)


def _literal(value: object) -> str:
    """Return the value as Python code, or "" if it cannot be written out."""
    text = ""
    if isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False) if value.isprintable() else repr(str(value))
    elif value is None or isinstance(value, bool | np.bool_):
        text = str(value)
    elif isinstance(value, Real) and np.isfinite(float(value)):
        text = repr(int(value) if isinstance(value, Integral) else float(value))
    elif type(value) in (list, tuple) and len(value) < _LONGEST_VALUE:  # type: ignore[arg-type]
        literals = [_literal(item) for item in value]  # type: ignore[attr-defined]
        brackets = "[]" if isinstance(value, list) else ("(", "," * (len(literals) == 1) + ")")
        text = (brackets[0] + ", ".join(literals) + brackets[1]) * all(literals)
    elif isinstance(value, dict) and len(value) < _LONGEST_VALUE:
        pairs = [(_literal(key), _literal(item)) for key, item in value.items()]
        text = ("{" + ", ".join(map(": ".join, pairs)) + "}") * all(map(all, pairs))
    return text if len(text) <= _LONGEST_VALUE else ""


def _described(caution: Caution, analysis: Analysis) -> str:
    """Say what a check saw, in which families, and what that does to the results."""

    def worded(advice: Advice) -> str:
        return f"{advice.seen} {advice.effect}".strip()

    example, _ = caution.typical()
    advice = caution.advice[example]
    if example == WHOLE or analysis.families.keys is None:
        return sentence(worded(advice))
    names = names_of(analysis.families)
    concerned = [names[g] for g in sorted(caution.advice) if g != WHOLE]
    n = analysis.families.n
    where = concerned[0]
    if len(concerned) == n > 1:
        where = "both families" if n == 2 else f"all {n:,} families"
    elif len(concerned) > 1:
        where = f"{len(concerned):,} of {n:,} families ({answer.listed(concerned)})"
    figures_differ = len({worded(advice) for advice in caution.advice.values()}) > 1
    whose = f" (with the figures of {names[example]})" * figures_differ
    return f"In {where}{whose}, {worded(advice)}"


def items(analysis: Analysis, code: Code) -> list[Item]:
    """Return an item for each finding, and for each section that the report had to leave out."""
    finding_items = []
    for caution in analysis.cautions:
        text = _described(caution, analysis)
        example, n_others = caution.typical()
        if caution.check is not None and caution.check.counts_discoveries:
            text += f" The check makes its own count, at a local FDR of {ALPHA}."
        if n_others:
            text += f" For {n_others:,} of them the remedy differs: see the report's findings."
        remedies = [(str(remedy), code.line(remedy)) for remedy in caution.advice[example].remedies]
        finding_items.append(Item(TITLES[caution.kind], text, remedies, not caution.casts_doubt))
    return finding_items + [Item("Left out", text, [], True) for text in analysis.left_out]
