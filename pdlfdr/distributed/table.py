"""Dask DataFrames and Series. Each partition is read as a pandas table."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, TypeAlias, cast

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.api import are_co_aligned
from dask.tokenize import tokenize

from pdlfdr.aliases import Array, Index, Series, Spec, Vector
from pdlfdr.containers.columns import ROW_NAMES, Columns, Kernel, Rows
from pdlfdr.containers.families import Families, combine, factorize
from pdlfdr.containers.table import Grouping, Scope, Table
from pdlfdr.containers.vectors import native
from pdlfdr.distributed import expressions
from pdlfdr.distributed.expressions import rowwise
from pdlfdr.distributed.graph import FrozenFrame, Graph, TaskKey
from pdlfdr.distributed.refusals import not_on_dask
from pdlfdr.engine.call import Call


@dataclass(frozen=True)
class Reader:
    """A callable that turns one partition of a frame from ``narrow`` into rows."""

    places: Columns[int]  # These are the positions of the columns in that frame.
    # Each key has a name, a position, and a flag for whether its missing values form a group.
    keys: tuple[tuple[Hashable, int, bool], ...]

    @classmethod
    def in_order(cls, columns: Columns[Any], groupings: Sequence[Grouping[Any]]) -> Reader:
        """Make a reader for a frame that holds the columns, and then the keys."""
        place = count()
        places = columns.filled(place)
        return cls(places, tuple((key.name, next(place), key.keep_missing) for key in groupings))

    def __call__(self, part: pd.DataFrame) -> Rows:
        columns = [native(column) for _, column in part.items()]
        return Rows(
            self.places.convert(columns.__getitem__),
            self.families(part),
            part.attrs.get(ROW_NAMES) or (lambda rows: part.index.take(rows).tolist()),
        )

    def families(self, part: pd.DataFrame) -> Families:
        return combine([factorize(name, part[at], keep) for name, at, keep in self.keys])


# Such a function adds a task that gives the new columns of each partition that is wanted.
Build: TypeAlias = Callable[[Reader, Graph, Sequence[TaskKey]], Sequence[TaskKey]]


class PartitionedTable(Table[dd.Series]):
    """A Dask table, whose columns are lazy Series with the same partitions."""

    def __init__(self, data: dd.DataFrame | dd.Series) -> None:
        if data.ndim == 1:
            self.only = data
            data = data.to_frame("p_value" if data.name is None else data.name)
        self._data = data
        self.names = list(data.columns)
        self.levels = [data.index.name]

    def named(self, name: Hashable, argument: str) -> dd.Series:
        return self._data[name] if self.has(name) else self.level(0)

    def level(self, position: int | None) -> dd.Series:
        return self._data.index.to_series()

    def preview(self) -> pd.DataFrame:
        return cast(pd.DataFrame, self._data.partitions[0].compute())

    def adopt(self, spec: Spec, argument: str, like: dd.Series | None) -> dd.Series:
        if not isinstance(spec, dd.Series):
            raise not_on_dask(
                f"{argument}= as a {type(spec).__name__}", "make it a column, and name it"
            )
        if not are_co_aligned(spec.expr, self._data.expr):
            raise ValueError(
                f"{argument}= is a Series from another table. Make it a column, and name it."
            )
        return spec

    def derive(self, column: dd.Series, function: Callable[[Vector], Vector | Index]) -> dd.Series:
        raise not_on_dask("by= as time bins or a function", "make it a column, and name it")

    def same_values(self, first: dd.Series, second: dd.Series) -> bool:
        return bool(tokenize(first) == tokenize(second))

    def constant(self, value: float) -> dd.Series:
        return rowwise(
            partial(_constant, value=value), [self._data], _constant(self._data._meta, 0)
        )

    @property
    def may_vary(self) -> bool:
        """Whether two runs may give other rows."""
        return expressions.may_vary(self._data)

    def rows(self, columns: Columns[dd.Series]) -> Rows:
        raise AssertionError("The rows of a Dask DataFrame never come to the client.")

    def _narrow(self, columns: Columns[dd.Series]) -> tuple[dd.DataFrame, Reader]:
        frame, (reader,) = self.narrow([(columns, self.groupings)])
        return frame, reader

    def narrow(
        self, layouts: Sequence[tuple[Columns[dd.Series], Sequence[Grouping[dd.Series]]]]
    ) -> tuple[dd.DataFrame, list[Reader]]:
        """A frame of just these columns and keys, and how to read each set from its partitions."""
        inputs: dict[str, tuple[int, dd.Series]] = {}

        def place(column: dd.Series) -> int:
            return inputs.setdefault(column.expr._name, (len(inputs), column))[0]

        readers = [
            Reader(
                columns.convert(place),
                tuple((key.name, place(key.column), key.keep_missing) for key in groupings),
            )
            for columns, groupings in layouts
        ]
        series = [column for _, column in inputs.values()]
        meta = _side_by_side(*(column._meta for column in series))
        # If the rows may vary between runs, the whole table is an input too. Dask then cannot drop
        # columns before a shuffle, so all readers share one run of it.
        return rowwise(_side_by_side, series + [self._data] * self.may_vary, meta), readers

    def map(
        self, kernel: Kernel, columns: Columns[dd.Series], dtypes: Mapping[str, type], scope: Scope
    ) -> dict[str, dd.Series]:
        assert scope == "row", "families span partitions"
        frame, reader = self._narrow(columns)
        result = rowwise(partial(_run, kernel, reader), [frame], _meta(frame, dtypes))
        return {name: result[name] for name in dtypes}

    def look_up(
        self, build: Build, columns: Columns[dd.Series], dtypes: Mapping[str, type]
    ) -> dict[str, dd.Series]:
        """Return lazy new columns, in which each row's value may depend on all the other rows."""
        frame, reader = self._narrow(columns)
        result = expressions.look_up(
            frame, partial(_as_frames, build, reader), _meta(frame, dtypes)
        )
        return {name: result[name] for name in dtypes}

    def reduce(self, build: Callable[[Reader, Graph], TaskKey], columns: Columns[dd.Series]) -> Any:
        """Compute the task that ``build`` gives."""
        frame, reader = self._narrow(columns)
        return FrozenFrame(frame).compute(partial(build, reader))

    def labelled(self, column: dd.Series, name: str, like: dd.Series) -> dd.Series:
        return column.rename(name)

    def assign(self, columns: Mapping[str, dd.Series]) -> dd.DataFrame:
        return self._data.assign(**columns)


def partitioned(call: Call) -> PartitionedTable:
    return cast(PartitionedTable, call.table)


def _meta(frame: dd.DataFrame, dtypes: Mapping[str, type]) -> pd.DataFrame:
    return pd.DataFrame({name: np.zeros(0, t) for name, t in dtypes.items()}, frame._meta.index)


def _constant(part: pd.DataFrame, value: float) -> Series:
    return pd.Series(value, index=part.index, dtype=float)


def _side_by_side(*inputs: Series | pd.DataFrame) -> pd.DataFrame:
    series = [column for column in inputs if isinstance(column, pd.Series)]
    index = series[0].index
    if not all(column.index.equals(index) for column in series):
        raise ValueError("A Series passed with a Dask DataFrame has other rows than the data.")
    return pd.DataFrame({i: s.array for i, s in enumerate(series)}, index, copy=False)


def _run(kernel: Kernel, reader: Reader, part: pd.DataFrame) -> pd.DataFrame:
    return _as_frame(part, kernel(reader(part)))


def _as_frame(part: pd.DataFrame, columns: Mapping[str, Array]) -> pd.DataFrame:
    return pd.DataFrame(dict(columns), part.index, copy=False)


def _as_frames(
    build: Build, reader: Reader, graph: Graph, asked: Sequence[TaskKey]
) -> list[TaskKey]:
    results = build(reader, graph, asked)
    return [graph.add(_as_frame, *pair) for pair in zip(asked, results, strict=True)]
