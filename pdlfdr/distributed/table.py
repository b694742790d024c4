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

from pdlfdr.containers.columns import Column, Columns, Kernel, Rows
from pdlfdr.containers.families import combine, factorize
from pdlfdr.containers.table import Scope, Table, no_dim
from pdlfdr.distributed import graph
from pdlfdr.distributed.graph import Graph, TaskKey
from pdlfdr.distributed.refusals import not_on_dask


@dataclass(frozen=True)
class Reader:
    """Turns one partition of ``PartitionedTable._narrow`` into rows."""

    roles: Columns[bool]
    key_names: tuple[Hashable, ...]
    keep_missing: bool

    def __call__(self, part: pd.DataFrame) -> Rows:
        columns = [column for _, column in part.items()]
        keys = zip(self.key_names, columns[len(list(self.roles)) :], strict=True)
        return Rows(
            self.roles.filled(columns),
            combine([factorize(name, key, self.keep_missing) for name, key in keys]),
            lambda rows: part.index.take(rows).tolist(),
        )


class PartitionedTable(Table):
    """Columns are lazy Series with the same partitions."""

    def __init__(self, data: Any) -> None:
        self._keys: list[Any] = []
        self._keep_missing = False
        if data.ndim == 1:
            self.only = data
            data = data.to_frame("p_value" if data.name is None else data.name)
        self._data = data

    @property
    def names(self) -> list[Hashable]:
        return list(self._data.columns)

    def is_name(self, spec: Any) -> bool:
        return self.has(spec) or (isinstance(spec, str) and spec == self._data.index.name)

    def has(self, name: Any) -> bool:
        return not isinstance(name, dd.Series) and super().has(name)

    def column(self, spec: Any, argument: str, like: Column = None) -> Column:
        if isinstance(spec, dd.Series):
            if not are_co_aligned(spec.expr, self._data.expr):
                raise ValueError(
                    f"{argument}= is a Series from another table. Make it a column, and name it."
                )
            return spec
        if self.is_name(spec):
            return self._data[spec] if self.has(spec) else self._data.index.to_series()
        if pd.api.types.is_scalar(spec):
            raise self.unknown(spec, argument, self.names)
        raise not_on_dask(
            f"{argument}= as a {type(spec).__name__}", "make it a column, and name it"
        )

    def constant(self, value: float) -> Column:
        return self._data.map_partitions(_constant, value, meta=(None, float))

    def group(self, by: Any, dim: Any, like: Column, keep_missing: bool = False) -> None:
        no_dim(dim)
        specs = self.several(by)
        self._keys = [self.column(spec, "by") for spec in specs]
        self._keep_missing = keep_missing
        self.remembered = [
            spec if self.is_name(spec) else None if self.has(spec.name) else spec.name
            for spec in specs
        ]

    def rows(self, columns: Columns[Column]) -> Rows:
        raise not_on_dask("This operation", "fit, summary, reliability and evaluate can")

    def _narrow(self, columns: Columns[Column]) -> tuple[Any, Reader]:
        """A frame of just these columns and the keys, and how to read its partitions."""
        series = [*columns, *self._keys]
        meta = _side_by_side(*(column._meta for column in series))
        frame = _over_partitions(_side_by_side, series, meta)
        names = tuple(key.name for key in self._keys)
        return frame, Reader(columns.convert(lambda _: True), names, self._keep_missing)

    def map(
        self,
        kernel: Kernel,
        columns: Columns[Column],
        dtypes: Mapping[str, type],
        scope: Scope,
    ) -> dict[str, Column]:
        assert scope == "row", "families span partitions"
        frame, reader = self._narrow(columns)
        result = _over_partitions(partial(_run, kernel, reader), [frame], _meta(frame, dtypes))
        return {name: result[name] for name in dtypes}

    def map_across(
        self,
        build: Callable[[Reader, Graph], Sequence[Sequence[TaskKey]]],
        kernel: Callable[..., Mapping[str, Any]],
        columns: Columns[Column],
        dtypes: Mapping[str, type],
    ) -> dict[str, Column]:
        """Lazily call ``kernel(rows, *extra)``; ``build`` gives each partition its ``extra``."""
        frame, reader = self._narrow(columns)
        result = graph.lazy_frame(
            frame, partial(_run_all, build, kernel, reader), _meta(frame, dtypes)
        )
        return {name: result[name] for name in dtypes}

    def reduce(
        self, build: Callable[[Reader, Graph], TaskKey], columns: Mapping[str, Column]
    ) -> Any:
        """Compute the task that ``build`` gives."""
        frame, reader = self._narrow(columns)
        return graph.compute(frame, partial(build, reader))

    def labelled(self, column: Column, name: str, like: Column) -> Any:
        return column.rename(name)

    def assign(self, columns: Mapping[str, Column]) -> Any:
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
