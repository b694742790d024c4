"""Dask DataFrames and Series. Each partition is read as a pandas table."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.api import are_co_aligned
from dask.tokenize import tokenize

from pdlfdr.aliases import Index, Spec, Vector
from pdlfdr.containers.columns import Columns, Kernel, Rows
from pdlfdr.containers.families import combine, factorize
from pdlfdr.containers.table import Scope, Table
from pdlfdr.distributed import graph
from pdlfdr.distributed.graph import Graph, TaskKey
from pdlfdr.distributed.refusals import not_on_dask


@dataclass(frozen=True)
class Reader:
    """Turns one partition of ``PartitionedTable._narrow`` into rows."""

    roles: Columns[bool]
    key_names: tuple[Hashable, ...]
    keep_missing: tuple[bool, ...]

    def __call__(self, part: pd.DataFrame) -> Rows:
        columns = [column for _, column in part.items()]
        keys = zip(self.key_names, columns[len(list(self.roles)) :], self.keep_missing, strict=True)
        return Rows(
            self.roles.filled(columns),
            combine([factorize(*key) for key in keys]),
            lambda rows: part.index.take(rows).tolist(),
        )


class PartitionedTable(Table[dd.Series]):
    """Columns are lazy Series with the same partitions."""

    def __init__(self, data: dd.DataFrame | dd.Series) -> None:
        if data.ndim == 1:
            self.only = data
            data = data.to_frame("p_value" if data.name is None else data.name)
        self._data = data
        self.names, self.levels = list(data.columns), [data.index.name]

    def named(self, name: Hashable, argument: str) -> dd.Series:
        return self._data[name] if self.has(name) else self.level(0)

    def level(self, position: int | None) -> dd.Series:
        return self._data.index.to_series()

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

    def same_values(self, one: dd.Series, other: dd.Series) -> bool:
        return bool(tokenize(one) == tokenize(other))

    def constant(self, value: float) -> dd.Series:
        return self._data.map_partitions(_constant, value, meta=(None, float))

    def rows(self, columns: Columns[dd.Series]) -> Rows:
        raise not_on_dask("This operation", "fit, summary, reliability and evaluate can")

    def _narrow(self, columns: Columns[dd.Series]) -> tuple[Any, Reader]:
        """A frame of just these columns and the keys, and how to read its partitions."""
        series = [*columns, *(key.column for key in self.groupings)]
        meta = _side_by_side(*(column._meta for column in series))
        frame = _over_partitions(_side_by_side, series, meta)
        names = tuple(key.name for key in self.groupings)
        return frame, Reader(
            columns.convert(lambda _: True),
            names,
            tuple(key.keep_missing for key in self.groupings),
        )

    def map(
        self,
        kernel: Kernel,
        columns: Columns[dd.Series],
        dtypes: Mapping[str, type],
        scope: Scope,
    ) -> dict[str, dd.Series]:
        assert scope == "row", "families span partitions"
        frame, reader = self._narrow(columns)
        result = _over_partitions(partial(_run, kernel, reader), [frame], _meta(frame, dtypes))
        return {name: result[name] for name in dtypes}

    def map_across(
        self,
        build: Callable[[Reader, Graph], Sequence[Sequence[TaskKey]]],
        kernel: Callable[..., Mapping[str, Any]],
        columns: Columns[dd.Series],
        dtypes: Mapping[str, type],
    ) -> dict[str, dd.Series]:
        """Lazily call ``kernel(rows, *extra)``; ``build`` gives each partition its ``extra``."""
        frame, reader = self._narrow(columns)
        result = graph.lazy_frame(
            frame, partial(_run_all, build, kernel, reader), _meta(frame, dtypes)
        )
        return {name: result[name] for name in dtypes}

    def reduce(self, build: Callable[[Reader, Graph], TaskKey], columns: Columns[dd.Series]) -> Any:
        """Compute the task that ``build`` gives."""
        frame, reader = self._narrow(columns)
        return graph.compute(frame, partial(build, reader))

    def labelled(self, column: dd.Series, name: str, like: dd.Series) -> Any:
        return column.rename(name)

    def assign(self, columns: Mapping[str, dd.Series]) -> Any:
        return self._data.assign(**columns)


def _meta(frame: Any, dtypes: Mapping[str, type]) -> pd.DataFrame:
    return pd.DataFrame({name: np.zeros(0, t) for name, t in dtypes.items()}, frame._meta.index)


def _over_partitions(function: Any, arguments: Sequence[Any], meta: Any) -> Any:
    return dd.map_partitions(
        function, *arguments, meta=meta, align_dataframes=False, enforce_metadata=False
    )


def _constant(part: pd.DataFrame, value: float) -> pd.Series[float]:
    return pd.Series(value, index=part.index, dtype=float)


def _side_by_side(*series: pd.Series[Any]) -> pd.DataFrame:
    index = series[0].index
    if not all(column.index.equals(index) for column in series):
        raise ValueError("A Series passed with a Dask DataFrame has other rows than the data.")
    return pd.DataFrame({f"c{i}": s.array for i, s in enumerate(series)}, index, copy=False)


def _run(kernel: Any, reader: Reader, part: pd.DataFrame, *arguments: Any) -> pd.DataFrame:
    return pd.DataFrame(dict(kernel(reader(part), *arguments)), part.index, copy=False)


def _run_all(build: Any, kernel: Any, reader: Reader, tasks: Graph) -> list[TaskKey]:
    run = partial(_run, kernel, reader)
    extras = zip(tasks.parts, build(reader, tasks), strict=True)
    return [tasks.add(run, part, *extra) for part, extra in extras]
