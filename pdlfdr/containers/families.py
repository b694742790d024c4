"""This module codes group keys as integers. A family is a group of tests fitted together."""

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
    """A key is one grouping variable. Each row's code indexes ``values``, or is -1 if missing."""

    name: Hashable
    codes: Ints
    values: Index


@dataclass(frozen=True)
class Families:
    """``codes`` has each row's family, or -1. ``keys`` has a row per family, or is None.

    ``keys`` is None if the data are not grouped, and so form a single family.
    """

    codes: Ints
    keys: pd.DataFrame | None
    # For xarray data, this is each family's flat position in the outer dimensions, which are the
    # dimensions that a family does not span.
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
        """Return ``labels`` with None for any missing value, so that equal keys compare equal."""

        return list(map(hashable, self.labels()))

    def without_rows(self) -> Families:
        """Return the families without the rows' codes, to be kept after the data are gone."""
        return replace(self, codes=ONLY)

    def describe(self, mask: Bools, room: int = 200) -> str:
        """Name as many families in ``mask`` as fit in ``room`` characters, and count the rest."""
        if self.keys is None:
            return "the data"
        which = np.flatnonzero(mask)
        noun = "family" if len(which) == 1 else "families"
        for n_named in range(MOST_LISTED, 0, -1):
            text = f"{noun} {listing(self.labels(which[:n_named]), len(which), n_named)}"
            if len(text) <= room:
                return text
        rest = f" and {len(which) - 1:,} more" * (len(which) > 1)
        return f"{text[: max(room - len(rest) - 3, 12)]}...{rest}"

    def table(
        self, columns: dict[str, Any] | pd.DataFrame, family: Ints | None = None
    ) -> pd.DataFrame:
        """Return the columns as a table, with the families' keys in front.

        ``family`` gives the family of each row. By default there is one row for each family.
        """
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
    """Return the key with None in place of any kind of missing value."""
    if isinstance(label, tuple):
        return tuple(map(hashable, label))
    return None if pd.isna(label) else label


def factorize(name: Hashable, values: Vector, keep_missing: bool = False) -> Key:
    """Code one key, in sorted order where its values can be sorted."""
    values = native(values)
    if values.dtype == np.float16:  # An Index cannot hold float16.
        values = values.astype(np.float32)
    try:
        codes, distinct = pd.factorize(values, sort=True, use_na_sentinel=not keep_missing)
    except TypeError:
        codes, distinct = pd.factorize(values, use_na_sentinel=not keep_missing)
    return Key(name, codes, pd.Index(distinct, tupleize_cols=False))


def combine(keys: Sequence[Key]) -> Families:
    """Return a family for each combination of keys that occurs, in sorted order."""
    if not keys:
        return UNGROUPED
    codes, levels = keys[0].codes, [np.arange(len(keys[0].values))]
    for key in keys[1:]:
        width = max(len(key.values), 1)
        valid = (codes >= 0) & (key.codes >= 0)
        inner, pair_codes = pd.factorize((codes * width + key.codes)[valid], sort=True)
        codes = np.full(len(valid), -1)
        codes[valid] = inner
        levels = [level[pair_codes // width] for level in levels] + [pair_codes % width]
    columns = [key.values.take(level) for key, level in zip(keys, levels, strict=True)]
    return Families(codes, key_frame([key.name for key in keys], columns))


def key_frame(names: Sequence[Hashable], columns: Sequence[Any]) -> pd.DataFrame:
    """Return keys as a table. An unnamed key is called ``group``, and repeats are numbered."""
    unique: list[Hashable] = []
    for position, name in enumerate(names, 1):
        name = "group" if name is None else name
        unique.append(f"{name}_{position}" if name in unique else name)
    frame = pd.DataFrame(dict(enumerate(columns)))
    frame.columns = pd.Index(unique, tupleize_cols=False)
    return frame


def match(wanted: Families, known: Families) -> Ints:
    """Return, for each wanted family, the number of the known family with the same key, or -1."""
    lookup = {label: g for g, label in enumerate(known.hashable_labels())}
    if len(lookup) < known.n:
        raise ValueError("Several families have the same key, so they cannot be told apart.")
    return np.array([lookup.get(label, -1) for label in wanted.hashable_labels()], dtype=np.intp)


def unite(parts: Sequence[pd.DataFrame | None]) -> Families:
    """Return the families of a whole table, given the keys of the families of each piece.

    The result has a code for each row of the pieces' keys, taken one piece after another.
    """
    frames = [keys for keys in parts if keys is not None]
    if not frames:
        return Families(np.zeros(len(parts), dtype=np.intp), None)
    listed = pd.concat([frame for frame in frames if len(frame)] or frames[:1])
    return combine([factorize(name, column, True) for name, column in listed.items()])


def recode(families: Families, known: Families) -> Families:
    """Renumber the rows of one piece of a table by ``known``, the families of the whole table.

    A row whose family is not among the known families gets the code -1.
    """
    if known.keys is None or families.keys is None:
        return families
    # If any piece has a missing key, pandas has turned the integer keys of the whole table into
    # floats. This piece's keys are converted too, so that they match.
    as_floats = {name: dtype for name, dtype in known.keys.dtypes.items() if dtype.kind == "f"}
    families = replace(families, keys=families.keys.astype(as_floats))
    return replace(known, codes=np.append(match(families, known), -1)[families.codes])
