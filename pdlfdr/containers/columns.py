"""The columns that a call reads, by the part that each plays."""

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

# Under this key in its ``attrs``, a block of a grid that poses as a partition names its rows.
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
    # The other inputs of add_p_value, by the name of their argument.
    arguments: Mapping[str, C] = field(default_factory=dict)
    # A column that ``values`` is about to replace.
    previous: C | None = None
    lower: C | None = None  # ``p_lower``
    covariates: Mapping[Hashable, C] = field(default_factory=dict)
    labels: C | None = None
    controls: C | None = None
    clusters: Sequence[C] = ()
    scores: Mapping[str, C] = field(default_factory=dict)
    # Columns that bear the name of a built-in score.
    namesakes: Mapping[str, C] = field(default_factory=dict)
    over: C | None = None  # the times of a trend
    df: C | None = None  # the degrees of freedom of the tests that gave the p-values
    weights: C | None = None

    def convert(self, function: Callable[[C], D]) -> Columns[D]:
        """The same parts, with the function applied to each column in turn."""

        def each(part: C | Mapping[Any, C] | Sequence[C] | None) -> object:
            if isinstance(part, dict):
                return {name: function(column) for name, column in part.items()}
            if isinstance(part, tuple):
                return tuple(map(function, part))
            return None if part is None else function(part)  # type: ignore[arg-type]

        return Columns(*map(each, vars(self).values()))  # type: ignore[arg-type]

    def filled(self, columns: Iterable[D]) -> Columns[D]:
        """The same parts, played by other columns."""
        rest = iter(columns)
        return self.convert(lambda _: next(rest))

    def __iter__(self) -> Iterator[C]:
        found: list[C] = []
        self.convert(found.append)
        return iter(found)


@dataclass(frozen=True)
class Rows:
    """Flat columns in memory, each row's family, and how to name rows in a message."""

    columns: Columns[Vector]
    families: Families
    labels: Callable[[Ints], Sequence[Hashable]]
    # How many blocks of this size the call has, if these rows are one block of a grid.
    pieces: float = 1
    grid: Grid | None = None  # if the rows are cells that have neighbours

    def warn_keyless(self, valid: Bools) -> None:
        """Say which of the rows that could have had a result have no family."""
        if len(rows := np.flatnonzero(valid & (self.families.codes < 0))):
            shown = listing(self.labels(rows[:5]), len(rows))
            warn(
                MissingKeyWarning,
                f"by= is missing in some rows ({shown}), so they get missing results.",
                topic="keys",
            )


Kernel: TypeAlias = Callable[[Rows], Mapping[str, Array]]
