"""What every container adapter offers."""

from __future__ import annotations

import copy
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from pdlfdr.aliases import Vector
from pdlfdr.containers.columns import Column, Columns, Kernel, Rows
from pdlfdr.containers.families import UNGROUPED, Families
from pdlfdr.messages import listing, show

# What a result for one row depends on: that row, its family, or the whole table.
Scope: TypeAlias = Literal["row", "family", "all"]

_USUAL = {"p", "pval", "pvals", "pvalue", "pvalues", "punc", "puncorrected"}
_USUAL_TAIL = re.compile(r"(?:p|pr|prob)>(?:t|z|f|chi|chi2|chisq)")


C = TypeVar("C", bound=Column)


class Table(ABC, Generic[C]):
    """An adapter, made for one call."""

    noun = "column"
    # The column that a Series, DataArray or array is.
    only: C | None = None
    # Whether the container brings its own groups.
    grouped = False
    # The keys as they can be looked up in other data (None where they cannot), then the
    # dimensions that index families.
    remembered: Sequence[Any] = ()
    outer_dims: Sequence[Hashable] = ()

    @property
    @abstractmethod
    def names(self) -> list[Hashable]:
        """The names of the columns."""

    @abstractmethod
    def column(self, spec: Any, argument: str, like: C = None) -> C:
        """A column given by name or as data. ``like`` is the column it must line up with."""

    @abstractmethod
    def constant(self, value: float) -> C:
        """A column with one value."""

    @abstractmethod
    def group(self, by: Any, dim: Any, like: C, keep_missing: bool = False) -> None:
        """Set the families."""

    @abstractmethod
    def rows(self, columns: Columns[C]) -> Rows:
        """Load columns into memory."""

    @abstractmethod
    def map(
        self,
        kernel: Kernel,
        columns: Columns[C],
        dtypes: Mapping[str, type],
        scope: Scope,
    ) -> dict[str, C]:
        """Run a kernel that gives the columns named in ``dtypes``; lazily, if the data are."""

    @abstractmethod
    def labelled(self, column: C, name: str, like: C) -> Any:
        """One result, labelled like the input."""

    @abstractmethod
    def assign(self, columns: Mapping[str, C]) -> Any:
        """A new table with these columns set."""

    def ungrouped(self) -> Table:
        """An adapter for the same data that can be grouped in another way."""
        return copy.copy(self)

    def per_family(self, result: pd.DataFrame, families: Families) -> Any:
        """A table with a row per family, in the form that suits the container."""
        return result

    def one_per_family(self, values: Any, name: str, families: Families) -> Any:
        """A float without groups, else a Series by group."""
        if families.keys is None:
            return float(values[0])
        return families.table({name: values}).set_index(list(families.keys.columns))[name]

    def has(self, name: Any) -> bool:
        return pd.api.types.is_hashable(name) and name in self.names

    def is_name(self, spec: Any) -> bool:
        """Whether ``column`` would look this up, and find it."""
        return self.has(spec)

    def several(self, spec: Any) -> list[Any]:
        """One key or a list of keys, as a list. A list of plain values is one key."""
        if spec is None:
            return []
        if not isinstance(spec, list | tuple) or self.is_name(spec):
            return [spec]
        plain = [item for item in spec if pd.api.types.is_scalar(item) and not self.is_name(item)]
        return [spec] if plain and self.fits(spec) else list(spec)

    def fits(self, values: Sequence[Any]) -> bool:
        """Whether a list has one entry per row."""
        return False

    def unknown(self, spec: Any, argument: str, names: Sequence[Hashable]) -> KeyError:
        return KeyError(
            f"{argument}={show(spec)} is not a {self.noun} of the data. "
            f"There are: {listing(names, len(names), 30)}."
        )

    def find_p(self, p: Any) -> tuple[Hashable, C]:
        """The name and the column of the p-values."""
        if p is not None:
            column = self.column(p, "p")
            return (p if self.has(p) else None), column
        if self.only is not None:
            return getattr(self.only, "name", None), self.only
        usual = [name for name in self.names if _is_usual(name)]
        if not usual:
            raise KeyError(
                f"No {self.noun} has a usual name for p-values, such as 'p' or 'p_value'. "
                "Name one with p=, or call add_p_value. "
                f"There are: {listing(self.names, len(self.names), 30)}."
            )
        several = ValueError(
            f"Several {self.noun}s could hold the p-values: {listing(usual, len(usual), 30)}. "
            "Name one with p=."
        )
        if len(usual) == 1:
            return usual[0], self.column(usual[0], "p")
        if "p_value" not in usual:
            raise several
        # add_p_value may have recomputed a column that was there. If they agree, either will do.
        column = self.column("p_value", "p")
        for name in usual:
            if name != "p_value":
                column = self._same(column, self.column(name, "p"), 1e-6, several)
        return "p_value", column

    def attach(self, columns: Mapping[str, C], prefix: str, overwrite: bool) -> Any:
        """Add columns, but never change one silently."""
        new = {prefix + name: column for name, column in columns.items()}
        for name, column in new.items():
            if self.has(name) and not overwrite:
                conflict = ValueError(
                    f"The {self.noun} {name!r} exists and would change. Pass prefix= to keep both, "
                    "or overwrite=True to replace it."
                )
                new[name] = self._same(column, self.column(name, "prefix"), 1e-12, conflict)
        return self.assign(new)

    def _same(self, new: C, old: C, tolerance: float, error: ValueError) -> C:
        """``new``, after a check that is as lazy as the data."""
        dtype = bool if new.dtype == bool else float
        kernel = partial(_require_same, tolerance=tolerance, error=error, dtype=dtype)
        return self.map(kernel, Columns(new, previous=old), {"new": dtype}, "row")["new"]


class MemoryTable(Table[Vector]):
    """A container whose columns are flat and in memory."""

    families = UNGROUPED

    def map(
        self,
        kernel: Kernel,
        columns: Columns[C],
        dtypes: Mapping[str, type],
        scope: Scope,
    ) -> dict[str, C]:
        return dict(kernel(self.rows(columns)))


def no_dim(dim: Any) -> None:
    if dim is not None:
        raise ValueError(f"dim={show(dim)} is for xarray data. To split a table, use by=.")


def as_floats(column: Any) -> Any:
    """A column's plain numbers, or None if it holds anything else."""
    try:
        return pd.Series(column).astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return None


def agree(new: Any, old: Any, tolerance: float) -> bool:
    """Whether two columns hold the same numbers, up to rounding."""
    a, b = as_floats(new), as_floats(old)
    return a is not None and b is not None and np.allclose(a, b, tolerance, 1e-300, equal_nan=True)


def _require_same(rows: Rows, tolerance: float, error: ValueError, dtype: type) -> dict[str, Any]:
    new = rows.columns.values
    if not agree(new, rows.columns.previous, tolerance):
        raise error
    return {"new": new if isinstance(new, np.ndarray) else as_floats(new).astype(dtype)}


def _is_usual(name: Hashable) -> bool:
    if not isinstance(name, str):
        return False
    # "<" is not passed over like other punctuation: a column "p<" holds flags or bounds.
    letters = re.sub(r"[^\w<>]|_", "", name.casefold())
    # R turns "Pr(>|t|)" into "Pr...t.." when it makes a data frame.
    return letters in _USUAL or bool(_USUAL_TAIL.fullmatch(letters)) or name.startswith("Pr...")
