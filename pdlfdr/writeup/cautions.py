"""What to be careful of: each finding once, with a line of code for each remedy."""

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

_LONGEST_VALUE = 200  # in characters; a longer argument is not written out


class Item(NamedTuple):
    title: str
    text: str
    remedies: list[tuple[str, str]]  # each in words, and as code if it can be
    is_mild: bool


class Code(NamedTuple):
    """Writes the report's own call again, with a remedy."""

    arguments: Mapping[str, object]
    has_accessor: bool
    p_values: str  # how code refers to the column of p-values, if it can

    @classmethod
    def of(cls, data: Data, arguments: Mapping[str, object], found: Analysis) -> Code:
        is_lazy = hasattr(type(data), "npartitions")
        is_table = isinstance(data, pd.DataFrame | xr.Dataset) or (
            is_lazy and hasattr(data, "columns")
        )
        column = ""
        if not found.is_text and found.source.how is None:
            if is_table and found.p_name is not None and _literal(found.p_name):
                column = f"data[{_literal(found.p_name)}]"
            elif isinstance(data, xr.DataArray | pd.Series) and arguments.get("p") is None:
                column = "data"
        return cls(arguments, hasattr(type(data), "lfdr"), column)

    def line(self, remedy: Remedy) -> str:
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
        asked = {name: v.meaning for name, v in remedy.arguments.items() if isinstance(v, Yours)}
        open_ = [f"{name}: {asked.get(name, 'as before')}" for name in kept if not kept[name]]
        return call + f"  # {'; '.join(open_)}" * bool(open_)


def _literal(value: object) -> str:
    """The value as code, or "" if it cannot be written out."""
    text = ""
    if isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False) if value.isprintable() else repr(str(value))
    elif value is None or isinstance(value, bool | np.bool_):
        text = str(value)
    elif isinstance(value, Real) and np.isfinite(float(value)):
        text = repr(int(value) if isinstance(value, Integral) else float(value))
    elif type(value) in (list, tuple) and len(value) < _LONGEST_VALUE:  # type: ignore[arg-type]
        parts = [_literal(item) for item in value]  # type: ignore[attr-defined]
        ends = "[]" if isinstance(value, list) else ("(", "," * (len(parts) == 1) + ")")
        text = (ends[0] + ", ".join(parts) + ends[1]) * all(parts)
    elif isinstance(value, dict) and len(value) < _LONGEST_VALUE:
        pairs = [(_literal(key), _literal(item)) for key, item in value.items()]
        text = ("{" + ", ".join(map(": ".join, pairs)) + "}") * all(map(all, pairs))
    return text if len(text) <= _LONGEST_VALUE else ""


def _described(one: Caution, found: Analysis) -> str:
    """What was seen and where, and what that does to the results."""

    def said(advice: Advice) -> str:
        return f"{advice.seen} {advice.effect}".strip()

    example, _ = one.typical()
    advice = one.advice[example]
    if example == WHOLE or found.families.keys is None:
        return sentence(said(advice))
    names = names_of(found.families)
    concerned = [names[g] for g in sorted(one.advice) if g != WHOLE]
    n = found.families.n
    where = concerned[0]
    if len(concerned) == n > 1:
        where = "both families" if n == 2 else f"all {n:,} families"
    elif len(concerned) > 1:
        where = f"{len(concerned):,} of {n:,} families ({answer.listed(concerned)})"
    figures_differ = len({said(advice) for advice in one.advice.values()}) > 1
    whose = f" (with the figures of {names[example]})" * figures_differ
    return f"In {where}{whose}, {said(advice)}"


def items(found: Analysis, code: Code) -> list[Item]:
    every = []
    for one in found.cautions:
        text = _described(one, found)
        example, others = one.typical()
        if one.check is not None and one.check.counts_discoveries:
            text += f" The check makes its own count, at a local FDR of {ALPHA}."
        if others:
            text += f" For {others:,} of them the remedy differs: see the report's findings."
        remedies = [(str(remedy), code.line(remedy)) for remedy in one.advice[example].remedies]
        every.append(
            Item(TITLES[one.kind], text, remedies, one.kind is None or not one.casts_doubt)
        )
    return every + [Item("Left out", text, [], True) for text in found.left_out]
