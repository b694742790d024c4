"""Group keys as integer codes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.aliases import Index, Vector
from pdlfdr.containers.vectors import native
from pdlfdr.messages import MOST_LISTED, listing
from pdlfdr.stats.arrays.segments import ONLY, Bools, Ints


class Key(NamedTuple):
    """One grouping variable: a code per row (-1 if missing) into its sorted distinct values."""

    name: Hashable
    codes: Ints
    values: Index


@dataclass(frozen=True)
class Families:
    """The family of each row (-1 for none), and a row of ``keys`` per family, if grouped."""

    codes: Ints
    keys: pd.DataFrame | None
    # On a grid, each family's position among the cells of the outer dimensions.
    cells: Ints | None = None

    @property
    def n(self) -> int:
        return 1 if self.keys is None else len(self.keys)

    def labels(self, which: Ints | slice = slice(None)) -> list[Hashable]:
        """The families' keys as users write them: a value, or a tuple for several keys."""
        if self.keys is None:
            return [None]
        columns = [column.tolist() for _, column in self.keys.iloc[which].items()]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def hashable_labels(self) -> list[Hashable]:
        """The same, with None for every kind of missing value, so that equal keys compare equal."""

        return list(map(hashable, self.labels()))

    def without_rows(self) -> Families:
        """The families alone, to be kept after the data are gone."""
        return replace(self, codes=ONLY)

    def describe(self, mask: Bools, room: int = 200) -> str:
        """Name as many families as fit in so many characters, and count the rest."""
        if self.keys is None:
            return "the data"
        which = np.flatnonzero(mask)
        noun = "family" if len(which) == 1 else "families"
        for most in range(MOST_LISTED, 0, -1):
            text = f"{noun} {listing(self.labels(which[:most]), len(which), most)}"
            if len(text) <= room:
                return text
        rest = f" and {len(which) - 1:,} more" * (len(which) > 1)
        return f"{text[: max(room - len(rest) - 3, 12)]}...{rest}"

    def table(
        self, columns: dict[str, Any] | pd.DataFrame, family: Ints | None = None
    ) -> pd.DataFrame:
        """A result with the keys in front; ``family`` is that of each row, if not one each."""
        result = pd.DataFrame(columns)
        if self.keys is None:
            return result
        clash = [name for name in self.keys.columns if name in columns]
        if clash:
            raise ValueError(
                f"by= has the key {clash[0]!r}, which is also a column of the result. Rename it."
            )
        keys = self.keys if family is None else self.keys.take(family)
        return pd.concat([keys.reset_index(drop=True), result], axis=1)


UNGROUPED = Families(ONLY, None)


def hashable(label: Any) -> Hashable:
    """A key with None for every kind of missing value."""
    if isinstance(label, tuple):
        return tuple(map(hashable, label))
    return None if pd.isna(label) else label


def factorize(name: Hashable, values: Vector, keep_missing: bool = False) -> Key:
    """Code one key, in sorted order where its values can be sorted."""
    values = native(values)
    if values.dtype == np.float16:  # an Index cannot hold these
        values = values.astype(np.float32)
    try:
        codes, distinct = pd.factorize(values, sort=True, use_na_sentinel=not keep_missing)
    except TypeError:
        codes, distinct = pd.factorize(values, use_na_sentinel=not keep_missing)
    return Key(name, codes, pd.Index(distinct, tupleize_cols=False))


def combine(keys: Sequence[Key]) -> Families:
    """One family for each combination of keys that occurs, in sorted order."""
    if not keys:
        return UNGROUPED
    codes, levels = keys[0].codes, [np.arange(len(keys[0].values))]
    for key in keys[1:]:
        width = max(len(key.values), 1)
        valid = (codes >= 0) & (key.codes >= 0)
        inner, found = pd.factorize((codes * width + key.codes)[valid], sort=True)
        codes = np.full(len(valid), -1)
        codes[valid] = inner
        levels = [level[found // width] for level in levels] + [found % width]
    columns = [key.values.take(level) for key, level in zip(keys, levels, strict=True)]
    return Families(codes, key_frame([key.name for key in keys], columns))


def key_frame(names: Sequence[Hashable], columns: Sequence[Any]) -> pd.DataFrame:
    """Keys as columns. Unnamed ones are called ``group``; repeated names are numbered."""
    unique: list[Hashable] = []
    for position, name in enumerate(names, 1):
        name = "group" if name is None else name
        unique.append(f"{name}_{position}" if name in unique else name)
    frame = pd.DataFrame(dict(enumerate(columns)))
    frame.columns = pd.Index(unique, tupleize_cols=False)
    return frame


def match(wanted: Families, known: Families) -> Ints:
    """For each wanted family, the known one with the same key, or -1."""
    lookup = {label: g for g, label in enumerate(known.hashable_labels())}
    if len(lookup) < known.n:
        raise ValueError("Several families have the same key, so they cannot be told apart.")
    return np.array([lookup.get(label, -1) for label in wanted.hashable_labels()], dtype=np.intp)


def unite(parts: Sequence[pd.DataFrame | None]) -> Families:
    """The families of several pieces of a table. The codes are those of their keys, end to end."""
    frames = [keys for keys in parts if keys is not None]
    if not frames:
        return Families(np.zeros(len(parts), dtype=np.intp), None)
    listed = pd.concat([frame for frame in frames if len(frame)] or frames[:1])
    return combine([factorize(name, column, True) for name, column in listed.items()])


def recode(families: Families, known: Families) -> Families:
    """The rows of a piece, in the families of the whole; in none if theirs is not known."""
    if known.keys is None or families.keys is None:
        return families
    # One piece with a missing key turns the whole numbers of all into floats, as pandas does.
    as_floats = {name: dtype for name, dtype in known.keys.dtypes.items() if dtype.kind == "f"}
    families = replace(families, keys=families.keys.astype(as_floats))
    return replace(known, codes=np.append(match(families, known), -1)[families.codes])
