"""This module reads arguments that have a value for each group, as ``n_tests=`` may."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.aliases import Series
from pdlfdr.containers.families import Families, hashable
from pdlfdr.containers.table import Table
from pdlfdr.stats.arrays.segments import Floats


class GroupValues(NamedTuple):
    """This record holds a number for each group, under the group's key.

    If the numbers came as a Series, ``levels`` holds the names of its index levels.
    """

    values: Mapping[Hashable, float]
    levels: tuple[Hashable, ...] = ()

    def for_families(self, argument: str, families: Families) -> Floats:
        """Return each family's value in order, with NaN for a family without an entry."""
        if families.keys is None:
            raise ValueError(
                f"{argument}= is a mapping by group, but there is no by=. Give one number."
            )
        names = list(families.keys.columns)
        positions: dict[Hashable, int] = {name: i for i, name in enumerate(names)}
        unnamed = [i for name, i in positions.items() if str(name).startswith("group")]
        order = [
            positions.get(name, i if name is None or i in unnamed else -1)
            for i, name in enumerate(self.levels)
        ]
        if any(name is not None for name in self.levels):
            if -1 in order or len(set(order)) < len(order):
                raise ValueError(
                    f"{argument}= is a Series indexed by {list(self.levels)}, but the families are "
                    f"by {names}. Give its index those names."
                )
            families = Families(families.codes, families.keys.iloc[:, order])
        by_key = {hashable(key): value for key, value in self.values.items()}
        return np.array(
            [by_key.get(key, np.nan) for key in families.hashable_labels()], dtype=float
        )


def refuse_column(argument: str, given: object, table: Table[Any]) -> None:
    """Raise an error if the user passed a column where one value for each group is needed.

    Otherwise the column's row numbers could be mistaken for the keys of groups.
    """
    if isinstance(given, pd.Series) and _is_column(given, table):
        raise ValueError(
            f"{argument}= looks like a column, but it takes one value for each group. Pass a dict, "
            "or a Series indexed by the keys, as data.groupby(keys)[column].first() is."
        )


def _is_column(given: Series, table: Table[Any]) -> bool:
    """Return whether a Series seems to have a value for each row, and not for each group."""
    if not given.index.is_unique:
        return True
    if any(name is not None for name in given.index.names):
        return False
    by_row = isinstance(given.index, pd.RangeIndex) and len(given) == table.n_rows
    return by_row or (table.has(given.name) and given.index.dtype.kind in "iu")
