"""Find the group keys of a fitted model in new data, by name or with the fitted time bins."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from pdlfdr.aliases import Keys, KeySpec
from pdlfdr.containers import keys, time_bins
from pdlfdr.containers.columns import Column
from pdlfdr.containers.families import Families, match
from pdlfdr.containers.table import Grouping, Table
from pdlfdr.messages import listing
from pdlfdr.stats.arrays.segments import ONLY, Floats, Ints


class Groups(NamedTuple):
    """The families of a fitted model, and how to find them in new data."""

    kind: str  # This is the name of the model's class, for messages.
    families: Families
    # Each key has the name or Grouper that finds it in new data, or None if it has neither.
    by: tuple[Hashable, ...]
    dims: tuple[Hashable, ...]

    @classmethod
    def of(cls, kind: str, table: Table[Column], families: Families) -> Groups:
        by = tuple(key.recall for key in table.groupings)
        return cls(kind, families, by, tuple(table.outer_dims))

    def matched(self, wanted: Families, counts: Floats) -> Ints:
        """Return the position of each ``wanted`` family among the fitted families.

        It is an error if a family that has tests, by ``counts``, was not fitted.
        """
        known = self.families
        if known.keys is None or wanted.keys is None:
            return ONLY
        position = match(wanted, known)
        if (unseen := (position < 0) & (counts > 0)).any():
            raise ValueError(
                f"This {self.kind} has not seen {wanted.describe(unseen)}. "
                f"It knows {listing(known.labels(slice(5)), known.n)}."
            )
        return position


def group_like(table: Table[Column], groups: Groups, by: Keys, like: Column) -> Table[Column]:
    """The table, grouped by the fitted keys in their fitted order."""
    known = groups.families.keys
    if known is None:
        if by is not None:
            raise ValueError(f"by= was given, but this {groups.kind} was fitted without groups.")
        return table.ungrouped()
    if table.grouped and by is not None:
        raise ValueError("by= was given for data that is already grouped. Use one of the two.")
    names = list(known.columns)
    recalled = [*groups.by, *groups.dims]
    for dim in groups.dims:
        size = table.unlabelled_size(dim)
        if by is None and size is not None and size != (fitted := known[dim].nunique()):
            raise ValueError(
                f"The dimension {dim!r} has no coordinate, and {size} positions where the fit had "
                f"{fitted}, so its families cannot be matched. Give it a coordinate before slicing."
            )
    given_groupings = table.groupings if table.grouped else None
    table = table.ungrouped()

    def find(spec: KeySpec, slot: int) -> Grouping[Column]:
        first = known.iloc[:, slot].min() if _has_bins(spec) and _has_bins(recalled[slot]) else None
        return keys.grouping(table, spec, like, first)

    if given_groupings is None and by is None:
        if any(spec is None for spec in recalled):
            raise ValueError(
                f"This {groups.kind}'s groups {names} were not all columns of its data. "
                "Pass the groups of the new data to predict, with by=."
            )
        groupings = [find(spec, slot) for slot, spec in enumerate(recalled)]
    elif given_groupings is None:
        specs = keys.several(table, by)
        given = [keys.grouping(table, spec, like).name for spec in specs]
        absent = [dim for dim in groups.dims if dim not in given] if len(specs) < len(names) else []
        specs = [*specs, *absent]
        given = [*given, *absent]
        order = _order(given, names, groups.kind)
        groupings = [
            find(_as_fitted(specs[i], recalled[slot]), slot) for slot, i in enumerate(order)
        ]
    else:
        order = _order([key.name for key in given_groupings], names, groups.kind)
        groupings = [given_groupings[i] for i in order]
        _refuse_other_keys(table, groupings, names, recalled, groups.kind)
        # A GroupBy starts its time bins from the new data, so they are rebuilt to line up with the
        # fitted bins.
        groupings = [
            find(key.recall, i) if _has_bins(key.recall) else key for i, key in enumerate(groupings)
        ]
    missing = known.isna().any().tolist()
    table.groupings = [
        replace(key, keep_missing=keep) for key, keep in zip(groupings, missing, strict=True)
    ]
    return table


def _has_bins(spec: object) -> bool:
    return isinstance(spec, pd.Grouper) and spec.freq is not None


def _as_fitted(spec: KeySpec, recalled: Hashable) -> KeySpec:
    """If a key was fitted in time bins, apply the same bins to the column that ``spec`` names."""
    if isinstance(recalled, pd.Grouper) and isinstance(spec, str):
        return time_bins.fresh(recalled, key=spec, level=None)
    return spec


def _order(given: Sequence[Hashable], names: Sequence[Hashable], kind: str) -> list[int]:
    """Return, for each fitted key, the position of the given key that has its name.

    Given keys with other names are matched, in order, to the fitted keys that remain.
    """
    if len(given) != len(names):
        raise ValueError(f"The new data is grouped by {list(given)}, but this {kind} by {names}.")
    rest = iter([i for i, name in enumerate(given) if name not in names or name in given[:i]])
    return [given.index(name) if name in given else next(rest) for name in names]


def _refuse_other_keys(
    table: Table[Column],
    groupings: Sequence[Grouping[Column]],
    names: Sequence[Hashable],
    recalled: Sequence[Hashable],
    kind: str,
) -> None:
    """Raise an error if a GroupBy's keys have other names than the fitted keys, and are ambiguous.

    A key with another name is accepted as a renamed key only if no second key is renamed, and the
    table has no column under the fitted name.
    """
    other = [i for i, key in enumerate(groupings) if key.name is not None and key.name != names[i]]
    named = [i for i in other if recalled[i] is not None]
    if len(named) > 1 or any(table.is_name(recalled[i]) for i in named):
        raise ValueError(
            f"The new data is grouped by {[key.name for key in groupings]}, but this {kind} by "
            f"{names}. Pass the table itself, with by= if other keys stand for the fitted ones."
        )
