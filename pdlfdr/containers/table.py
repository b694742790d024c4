"""``Table`` is the interface through which the library reads any container, and adds results."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Generic, Literal, TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Array, Index, Spec, Vector
from pdlfdr.containers.columns import Column, Columns, Kernel, Rows
from pdlfdr.containers.families import Families, combine, factorize
from pdlfdr.containers.vectors import as_array
from pdlfdr.messages import ArgumentWarning, listing, show, warn
from pdlfdr.stats.arrays.segments import Floats

# A scope says what one row's result depends on: that row, its family, or the whole table.
Scope: TypeAlias = Literal["row", "family", "all"]
C = TypeVar("C", bound=Column)


@dataclass(frozen=True)
class Grouping(Generic[C]):
    """A grouping is one key of ``by=``, with its values.

    ``recall`` is the name or Grouper that finds the key in new data, or None if there is none.
    """

    name: Hashable
    column: C
    recall: Hashable
    keep_missing: bool = False


class Table(ABC, Generic[C]):
    """An adapter wraps the user's container for one call.

    It only fetches and stores columns. The module ``keys`` decides what an argument means.
    """

    noun = "column"
    # If the data is a Series, a DataArray or an array, this is its only column.
    only: C | None = None
    # This is True for a GroupBy, which brings its own groups.
    grouped = False
    groupings: Sequence[Grouping[C]] = ()
    # Each position in these xarray dimensions is a separate family.
    outer_dims: Sequence[Hashable] = ()
    # These are the names of the columns, and the names of the index levels or coordinates.
    names: Sequence[Hashable] = ()
    levels: Sequence[Hashable] = ()
    # The number of rows is known only if the rows are flat and in memory.
    n_rows: int | None = None
    frame: pd.DataFrame | None = None  # This is the data, if it is a pandas table.
    # These attributes say how the results were made. Only xarray results keep them.
    attrs: Mapping[str, str | float] = {}

    def has(self, name: object) -> TypeGuard[Hashable]:
        """Whether this names a column."""
        return _is_label(name) and name in self.names

    def is_name(self, spec: object) -> TypeGuard[Hashable]:
        """Whether this names a column or a level."""
        return self.has(spec) or (_is_label(spec) and spec in self.levels)

    def named(self, name: Any, argument: str) -> C:
        """The column or level for which ``is_name`` holds."""
        return self.level(self.levels.index(name))

    def level(self, position: int | None) -> C:
        """A level of the index, or for None the whole index."""
        raise ValueError("by= works on an index, which this data lacks. Pass the groups as values.")

    @abstractmethod
    def adopt(self, spec: Spec, argument: str, like: C | None) -> C:
        """Turn values that the user passed into a column, by ``alignment.line_up``."""

    def fitted_to(self, column: C, argument: str, like: C | None) -> C:
        """Return the column, after checking that it has no dimension that ``like`` lacks."""
        return column

    @abstractmethod
    def derive(self, column: C, function: Callable[[Vector], Vector | Index]) -> C:
        """Return a new column, computed by a function that needs the whole column at once."""

    @abstractmethod
    def same_values(self, first: C, second: C) -> bool:
        """Whether two columns are known to be equal, without computing lazy ones."""

    @abstractmethod
    def constant(self, value: float) -> C:
        """A column with one value."""

    def spanning(self, columns: Sequence[C]) -> C:
        """Return a column with the shape that these columns have when broadcast together."""
        return max(columns, key=lambda column: column.ndim)

    def unlabelled_size(self, dim: Hashable) -> int | None:
        """The size of a dimension that has positions but no labels."""
        return None

    def first_rows(self) -> list[list[object]]:
        """Return the first rows if they are in memory, to be searched for a misplaced header."""
        return []

    def preview(self) -> pd.DataFrame | None:
        """A table's rows, or on Dask those of its first partition, which this computes."""
        return self.frame

    def columns_of_shares(self) -> list[Hashable]:
        """The columns in memory whose numbers lie in [0, 1], and are not just 0 and 1."""
        return []

    def span(self, dim: Hashable | Iterable[Hashable], like: C) -> None:
        """Set the dimensions that one family spans."""
        if dim is not None:
            raise ValueError(f"dim={show(dim)} is for xarray data. To split a table, use by=.")

    @abstractmethod
    def rows(self, columns: Columns[C]) -> Rows:
        """Load columns into memory."""

    @abstractmethod
    def map(
        self, kernel: Kernel, columns: Columns[C], dtypes: Mapping[str, type], scope: Scope
    ) -> dict[str, C]:
        """Run a kernel that gives the columns named in ``dtypes``; lazily, if the data are."""

    @abstractmethod
    def labelled(self, column: C, name: str, like: C) -> Any:
        """One result, labelled like the input."""

    @abstractmethod
    def assign(self, columns: Mapping[str, C]) -> Any:
        """A new table with these columns set."""

    def in_unit_of(self, column: C, like: C) -> C:
        """Return the column with the physical unit of ``like``, if the container keeps units."""
        return column

    def record(self, **options: object) -> None:
        """Store options for the results' attributes, as text and numbers that NetCDF can hold."""
        attributes = {
            name: _as_attribute(value) for name, value in options.items() if value is not None
        }
        self.attrs = {**self.attrs, **attributes}

    def ungrouped(self) -> Table[C]:
        """An adapter for the same data that can be grouped in another way."""
        duplicate = copy.copy(self)
        duplicate.grouped, duplicate.groupings, duplicate.outer_dims = False, (), ()
        return duplicate

    def per_family(self, result: pd.DataFrame, families: Families) -> Any:
        """A table with a row per family, in the form that suits the container."""
        return result

    def one_per_family(self, values: Floats, name: str, families: Families) -> Any:
        """A float without groups, else a Series by group."""
        if families.keys is None:
            return float(values[0])
        return families.table({name: values}).set_index(list(families.keys.columns))[name]

    def attach(
        self, columns: Mapping[str, C], prefix: str, overwrite: bool, related: Iterable[str] = ()
    ) -> Any:
        """Return a new table with the columns added, each name preceded by ``prefix``.

        Without ``overwrite``, it is an error if an existing column would change. ``related`` names
        other columns that an earlier call may have added. A warning is given if they are left
        beside overwritten results, since they may be out of date.
        """
        stale = [
            prefix + name for name in related if name not in columns and self.has(prefix + name)
        ]
        if overwrite and stale and any(self.has(prefix + name) for name in columns):
            seen = f"The table keeps {listing(stale, len(stale))} from an earlier call."
            effect = "These may not match the results that are overwritten."
            warn(
                ArgumentWarning, Advice(seen, effect, (Remedy(action="drop them"),)), topic="stale"
            )
        new = {prefix + name: column for name, column in columns.items()}
        for name, column in new.items():
            if self.has(name) and not overwrite:
                conflict = ValueError(
                    f"The {self.noun} {name!r} exists and would change. Pass prefix= to keep both, "
                    "or overwrite=True to replace it."
                )
                new[name] = self.checked_against(
                    column, self.named(name, "prefix"), 1e-12, conflict
                )
        return self.assign(new)

    def checked_against(self, new: C, old: C, tolerance: float, error: ValueError) -> C:
        """Return ``new``, and raise ``error`` if it differs from ``old`` beyond the tolerance.

        For lazy data the check is lazy too, so the error comes when the result is computed.
        """
        dtype = bool if new.dtype == np.dtype(bool) else float
        kernel = partial(_require_same, tolerance=tolerance, error=error, dtype=dtype)
        return self.map(kernel, Columns(new, previous=old), {"new": dtype}, "row")["new"]


class MemoryTable(Table[Vector]):
    """A container whose columns are flat and in memory."""

    size: int

    def derive(self, column: Vector, function: Callable[[Vector], Vector | Index]) -> Vector:
        return as_array(function(column))

    def same_values(self, first: Vector, second: Vector) -> bool:
        a, b = (pd.Index(column, tupleize_cols=False) for column in (first, second))
        # pandas treats an interval as equal to a number within it, so columns of different types
        # are compared as objects.
        return a.equals(b) if a.dtype == b.dtype else a.astype(object).equals(b.astype(object))

    def constant(self, value: float) -> Vector:
        return np.full(self.size, value)

    def families(self) -> Families:
        return combine(
            [factorize(key.name, key.column, key.keep_missing) for key in self.groupings]
        )

    def map(
        self, kernel: Kernel, columns: Columns[Vector], dtypes: Mapping[str, type], scope: Scope
    ) -> dict[str, Vector]:
        return dict(kernel(self.rows(columns)))


def as_floats(column: Vector | None) -> Floats | None:
    """A column's plain numbers, or None if it holds anything else."""
    try:
        return np.asarray(
            pd.Series(column).astype("Float64").to_numpy(float, na_value=np.nan), np.float64
        )
    except (TypeError, ValueError):
        return None


def are_shares(column: Vector) -> bool:
    """Return whether all of a column's numbers lie in [0, 1], and some are neither 0 nor 1."""
    values = as_floats(column) if column.dtype.kind == "f" else None
    return (
        values is not None
        and not ((values < 0) | (values > 1)).any()
        and bool((values % 1 > 0).any())
    )


def agree(new: Vector, old: Vector | None, tolerance: float) -> bool:
    """Whether two columns hold the same numbers, up to rounding."""
    a, b = as_floats(new), as_floats(old)
    return a is not None and b is not None and np.allclose(a, b, tolerance, 1e-300, equal_nan=True)


def _require_same(rows: Rows, tolerance: float, error: ValueError, dtype: type) -> dict[str, Array]:
    new = rows.columns.values
    if not agree(new, rows.columns.previous, tolerance):
        raise error
    return {"new": new if isinstance(new, np.ndarray) else np.asarray(as_floats(new), dtype)}


def _as_attribute(value: object) -> str | float:
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return ", ".join(value)
    if isinstance(value, str | bool):
        return str(value)
    return float(value) if isinstance(value, Real) else "given"


def _is_label(spec: object) -> bool:
    if isinstance(spec, tuple):
        return all(item is None or _is_label(item) for item in spec)
    return spec is not None and spec is not pd.NA and pd.api.types.is_scalar(spec)
