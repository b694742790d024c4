"""pandas DataFrames and Series. Results go back by position, never by label."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, TypeGuard

import pandas as pd

from pdlfdr.aliases import Series, Spec, Vector
from pdlfdr.containers.alignment import Axis, Unnamed, line_up
from pdlfdr.containers.columns import Columns, Rows
from pdlfdr.containers.table import MemoryTable, are_shares
from pdlfdr.containers.vectors import as_array, native
from pdlfdr.messages import show


class FrameTable(MemoryTable):
    """A DataFrame, or a Series taken as a table of one column."""

    frame: pd.DataFrame

    def __init__(self, data: pd.DataFrame | Series) -> None:
        if isinstance(data, pd.Series):
            self.only = native(data)
            data = data.to_frame("p_value" if data.name is None else data.name)
        self.frame, self._index = data, data.index
        self.names, self.levels = list(data.columns), list(data.index.names)
        self.size = self.n_rows = len(data)

    def has(self, name: object) -> TypeGuard[Hashable]:
        if self.frame.columns.nlevels > 1 and isinstance(name, str):
            return name in self.frame.columns
        return super().has(name)

    def named(self, name: Any, argument: str) -> Vector:
        if not self.has(name):
            return super().named(name, argument)
        column: Series = self.frame[name]
        if column.ndim > 1:
            raise ValueError(
                f"{argument}={show(name)} matches {column.shape[-1]} columns. "
                "Rename or drop the duplicates."
            )
        return native(column)

    def level(self, position: int | None) -> Vector:
        return as_array(self._index if position is None else self._index.get_level_values(position))

    def first_rows(self) -> list[list[object]]:
        head = self.frame.head(10)
        index = [list(label) if isinstance(label, tuple) else [label] for label in head.index]
        return [
            [*label, *row] for label, row in zip(index, head.to_numpy(object).tolist(), strict=True)
        ]

    def columns_of_shares(self) -> list[Hashable]:
        return [name for name, column in self.frame.items() if are_shares(column)]

    def adopt(self, spec: Spec, argument: str, like: Vector | None) -> Vector:
        return as_array(line_up(spec, {Unnamed(0): Axis(self.size, self._index)}, argument))

    def rows(self, columns: Columns[Vector]) -> Rows:
        return Rows(columns, self.families(), lambda rows: self._index.take(rows).tolist())

    def labelled(self, column: Vector, name: str, like: Vector) -> Series:
        return pd.Series(column, index=self._index, name=name, copy=False)

    def assign(self, columns: Mapping[str, Vector]) -> pd.DataFrame:
        result = self.frame.assign()  # This makes a copy, which pandas 3 does lazily.
        padding = ("",) * (result.columns.nlevels - 1)
        for name, values in columns.items():
            result[(name, *padding) if padding else name] = pd.Series(
                values, index=result.index, copy=False
            )
        return result
