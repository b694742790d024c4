"""This module holds the columns that a call reads, each under its role, such as weights."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np

from pdlfdr.aliases import Array, Vector
from pdlfdr.containers.families import Families
from pdlfdr.messages import MissingKeyWarning, listing, warn
from pdlfdr.stats.arrays.grid import Grid
from pdlfdr.stats.arrays.segments import Bools, Ints

# A block of an xarray grid is sometimes handled as a partition of a Dask table. The block then
# keeps the names of its rows under this key in its ``attrs``.
ROW_NAMES = "pdlfdr.row_names"


class Column(Protocol):
    """A column in its container's own form, which may be lazy."""

    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> object: ...


C = TypeVar("C", covariant=True)
D = TypeVar("D")


@dataclass(frozen=True)
class Columns(Generic[C]):
    """``values`` holds the p-values, or the statistic that they are computed from."""

    values: C
    # These are the other inputs of add_p_value, by the name of their argument.
    arguments: Mapping[str, C] = field(default_factory=dict)
    # This is an existing column that ``values`` is about to replace.
    previous: C | None = None
    lower: C | None = None  # This is the column ``p_lower``.
    covariates: Mapping[Hashable, C] = field(default_factory=dict)
    labels: C | None = None
    controls: C | None = None
    clusters: Sequence[C] = ()
    scores: Mapping[str, C] = field(default_factory=dict)
    # These columns of the data have the same name as a built-in score.
    namesakes: Mapping[str, C] = field(default_factory=dict)
    over: C | None = None  # These are the times of a trend.
    df: C | None = None  # These are the degrees of freedom of the tests behind the p-values.
    weights: C | None = None

    def convert(self, function: Callable[[C], D]) -> Columns[D]:
        """Return a ``Columns`` with the same roles, and the function applied to each column."""

        def converted(member: C | Mapping[Any, C] | Sequence[C] | None) -> object:
            if isinstance(member, dict):
                return {name: function(column) for name, column in member.items()}
            if isinstance(member, tuple):
                return tuple(map(function, member))
            return None if member is None else function(member)  # type: ignore[arg-type]

        return Columns(*map(converted, vars(self).values()))  # type: ignore[arg-type]

    def filled(self, columns: Iterable[D]) -> Columns[D]:
        """Return a ``Columns`` with the same roles, filled from ``columns`` in order."""
        remaining = iter(columns)
        return self.convert(lambda _: next(remaining))

    def __iter__(self) -> Iterator[C]:
        columns: list[C] = []
        self.convert(columns.append)
        return iter(columns)


@dataclass(frozen=True)
class Rows:
    """Flat columns in memory, each row's family, and how to name rows in a message."""

    columns: Columns[Vector]
    families: Families
    labels: Callable[[Ints], Sequence[Hashable]]
    # If these rows are one block of a grid, the call has this many blocks of the same size.
    pieces: float = 1
    grid: Grid | None = None  # This is set if the rows are cells that have neighbours.

    def warn_keyless(self, valid: Bools) -> None:
        """Warn of rows that are ``valid`` but get no result, because their key is missing."""
        if len(rows := np.flatnonzero(valid & (self.families.codes < 0))):
            shown = listing(self.labels(rows[:5]), len(rows))
            warn(
                MissingKeyWarning,
                f"by= is missing in some rows ({shown}), so they get missing results.",
                topic="keys",
            )


Kernel: TypeAlias = Callable[[Rows], Mapping[str, Array]]
