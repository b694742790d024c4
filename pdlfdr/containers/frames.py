"""pandas DataFrames, Series and GroupBy objects. Results go back by position, never by label."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.containers.arrays import as_array
from pdlfdr.containers.columns import Column, Columns, Rows
from pdlfdr.containers.families import Families, Key, combine, factorize, key_frame
from pdlfdr.containers.table import MemoryTable, no_dim
from pdlfdr.messages import show


class FrameTable(MemoryTable):
    """A DataFrame, or a Series taken as a table of one column."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self._index = data.index
        if isinstance(data, pd.Series):
            self.only = data

    @property
    def _frame(self) -> Any:
        if self.only is None:
            return self._data
        return self._data.to_frame("p_value" if self._data.name is None else self._data.name)

    @property
    def names(self) -> list[Hashable]:
        return list(self._frame.columns)

    def has(self, name: Any) -> bool:
        return pd.api.types.is_hashable(name) and name in self._frame.columns

    def is_name(self, spec: Any) -> bool:
        return self.has(spec) or self._is_level(spec)

    def _is_level(self, spec: Any) -> bool:
        return spec is not None and pd.api.types.is_hashable(spec) and spec in self._index.names

    def fits(self, values: Sequence[Any]) -> bool:
        return len(values) == len(self._index) and not any(map(self.is_name, values))

    def column(self, spec: Any, argument: str, like: Column = None) -> Column:
        if self.has(spec):
            found = self._frame[spec]
            if found.ndim > 1:
                raise ValueError(
                    f"{argument}={show(spec)} matches {found.shape[1]} columns. "
                    "Rename or drop the duplicates."
                )
            return found
        if self._is_level(spec):
            return pd.Series(self._index.get_level_values(spec))
        if pd.api.types.is_scalar(spec) or isinstance(spec, tuple):
            levels = [name for name in self._index.names if name is not None]
            raise self.unknown(spec, argument, self.names + levels)
        if isinstance(spec, pd.Series) and not spec.index.equals(self._index):
            if not (spec.index.is_unique and self._index.isin(spec.index).all()):
                raise ValueError(
                    f"{argument}= is a Series whose index does not match the data's. Give it the "
                    "same index, or pass its .to_numpy() to match by position."
                )
            return spec.reindex(self._index)
        values = as_array(spec)
        if values.shape != (len(self._index),):
            raise ValueError(
                f"{argument}= has shape {values.shape}, but the data has {len(self._index)} rows."
            )
        return values

    def constant(self, value: float) -> Column:
        return np.full(len(self._index), value)

    def group(self, by: Any, dim: Any, like: Column, keep_missing: bool = False) -> None:
        no_dim(dim)
        specs = self.several(by)
        keys = [self._key(spec, keep_missing) for spec in specs]
        self.families = combine(keys)
        self.remembered = [self._recall(spec) for spec in specs]

    def _key(self, spec: Any, keep_missing: bool) -> Key:
        if isinstance(spec, pd.Grouper):
            if spec.key is not None and not self.has(spec.key):
                raise self.unknown(spec.key, "by", self.names)
            # A Grouper keeps state from its last use, and on its own would sort the table.
            found = _families(self._frame.groupby([copy.copy(spec)], observed=True))
            assert found.keys is not None
            return Key(found.keys.columns[0], found.codes, pd.Index(found.keys.iloc[:, 0]))
        if self.is_name(spec):
            values = self.column(spec, "by")
            if self.has(spec) and self._is_level(spec):
                level = self._index.get_level_values(spec)
                if not level.equals(pd.Index(values)):
                    raise ValueError(f"by={show(spec)} is both a column and another index level.")
            return factorize(spec, values, keep_missing)
        if callable(spec) or isinstance(spec, Mapping):
            return factorize(None, as_array(self._index.map(spec)), keep_missing)
        return factorize(getattr(spec, "name", None), self.column(spec, "by"), keep_missing)

    def _recall(self, spec: Any) -> Any:
        """What finds this key in other data. A key derived from a column is not that column."""
        if isinstance(spec, pd.Grouper):
            if spec.freq is not None:
                return copy.copy(spec)
            level = spec.level
            return spec.key if level is None else self._level_name(level)
        if pd.api.types.is_scalar(spec) or isinstance(spec, tuple):
            return spec
        name = getattr(spec, "name", None)
        if self.is_name(name):
            given, own = (pd.Index(self.column(item, "by")) for item in (spec, name))
            if given.dtype != own.dtype:  # to pandas, bins equal the numbers that fall in them
                given, own = given.astype(object), own.astype(object)
            return name if given.equals(own) else None
        return name

    def _level_name(self, level: Any) -> Any:
        return level if self._is_level(level) else self._index.names[level]

    def rows(self, columns: Columns[Column]) -> Rows:
        return Rows(columns, self.families, lambda rows: self._index.take(rows).tolist())

    def labelled(self, column: Column, name: str, like: Column) -> Any:
        return pd.Series(column, index=self._index, name=name, copy=False)

    def assign(self, columns: Mapping[str, Column]) -> Any:
        result = self._frame.assign()  # a copy that pandas 3 makes lazily
        padding = ("",) * (result.columns.nlevels - 1)
        for name, values in columns.items():
            result[(name, *padding) if padding else name] = pd.Series(
                values, index=result.index, copy=False
            )
        return result


class GroupedTable(FrameTable):
    """A GroupBy: its table, with its groups as the families."""

    grouped = True

    def __init__(self, grouped: Any) -> None:
        data, families = grouped.obj, _families(grouped)
        if data.ndim == 2 and grouped._selection is not None:
            data = data[grouped._selection]
        if isinstance(grouped.keys, pd.Grouper):
            # pandas sorted the table for the Grouper, and only these attributes tell how.
            order = getattr(grouped._grouper, "indexer", None)
            if order is None:
                order = getattr(grouped.keys, "_indexer_deprecated", None)
            if order is not None and len(order) == len(data):
                back = np.argsort(order)
                data, families = data.take(back), Families(families.codes[back], families.keys)
        super().__init__(data)
        self.families = families
        self._grouped = grouped

    def ungrouped(self) -> FrameTable:
        # A Series has no columns in which to find keys, so its own groups have to serve.
        return FrameTable(self._data) if self.only is None else copy.copy(self)

    def group(self, by: Any, dim: Any, like: Column, keep_missing: bool = False) -> None:
        no_dim(dim)
        if by is not None:
            raise ValueError("by= was given for data that is already grouped. Use one of the two.")
        assert self.families.keys is not None
        specs, width = self._grouped.keys, self.families.keys.shape[1]
        if specs is None:
            level = self._grouped.level
            levels = level if isinstance(level, list | tuple) else [level]
            self.remembered = [self._level_name(item) for item in levels]
        else:
            specs = specs if isinstance(specs, list) and len(specs) == width else [specs]
            self.remembered = [self._recall(spec) for spec in specs]


def _families(grouped: Any) -> Families:
    """The groups that have rows, in the GroupBy's order."""
    codes = factorize(None, grouped.ngroup().to_numpy()).codes
    sizes = grouped.size()
    if sizes.ndim == 2:  # as_index=False
        found = sizes[sizes.iloc[:, -1] > 0].iloc[:, :-1]
        return Families(codes, found.reset_index(drop=True))
    index = sizes.index[sizes.to_numpy() > 0]
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    return Families(codes, key_frame(index.names, levels))
