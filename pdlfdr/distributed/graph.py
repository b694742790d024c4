"""Dask task graphs in which a partition's result depends on all the other partitions."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, TypeAlias

import dask.dataframe as dd
from dask.delayed import Delayed
from dask.tokenize import tokenize
from dask.utils import funcname, get_default_shuffle_method

TaskKey: TypeAlias = tuple[str, int]


class Graph:
    """A graph of tasks over the partitions ``parts``.

    A task's arguments must be the keys of other tasks. Any other value is bound with ``partial``.
    """

    def __init__(
        self, parts: Sequence[TaskKey], token: str, tasks: Mapping[Hashable, object]
    ) -> None:
        self.parts = list(parts)
        self.tasks: dict[Hashable, object] = dict(tasks)
        self._token = token
        self._condition: TaskKey | None = None

    def add(self, function: Callable[..., object], *arguments: TaskKey) -> TaskKey:
        key = f"{funcname(function).strip('_')}-{self._token}", len(self.tasks)
        self.tasks[key] = (function, *arguments)
        if self._condition is not None:
            self.tasks[key] = (partial(_only_if, function), self._condition, *arguments)
        return key

    def constant(self, value: object) -> TaskKey:
        return self.add(partial(_constant, value))

    def when(self, condition: TaskKey) -> Graph:
        """Return a view of this graph whose new tasks give None unless the ``condition`` holds.

        A lazy result's graph is built before the data are seen, but the data decide which route a
        call takes. So the graph holds the tasks of both routes, and each is switched by a
        condition.
        """
        view = copy.copy(self)
        view._condition = condition
        return view

    def compute(self, build: Callable[[Graph], TaskKey]) -> Any:
        """Run the task that ``build`` adds."""
        return Delayed(build(self), self.tasks).compute()

    def unpack(self, key: TaskKey, n: int) -> list[TaskKey]:
        """Add a task for each item of a sequence, so that workers fetch only what they need."""
        return [self.add(itemgetter(i), key) for i in range(n)]

    def add_up(self, items: Sequence[TaskKey]) -> TaskKey:
        """Add tasks that sum the items in a tree, and return the key of the total."""
        while len(items) > 1:
            items = [self.add(_sum, *items[i : i + 4]) for i in range(0, len(items), 4)]
        return items[0]


def _only_if(function: Callable[..., object], condition: bool, *arguments: object) -> object:
    return function(*arguments) if condition else None


def _constant(value: object) -> object:
    return value


def _sum(first: Any, *others: Any) -> Any:
    return sum(others, first)


class FrozenFrame:
    """A frame's partitions as a finished graph, which the optimiser can no longer rewrite.

    A fit reads its rows from here. If they were part of the user's expression, the optimiser would
    move a later filter or ``head`` before the fit, which would then see the wrong rows.
    """

    def __init__(self, frame: dd.DataFrame) -> None:
        self._frame = frame
        self._token = tokenize(frame, get_default_shuffle_method())

    def __dask_tokenize__(self) -> str:
        return str(self._token)

    @cached_property
    def partitions(self) -> tuple[dict[Hashable, object], list[TaskKey]]:
        """The tasks, and each partition's key. They are built late, as optimising may compute."""
        frame = self._frame.optimize()
        return dict(frame.__dask_graph__()), frame.__dask_keys__()

    def for_current_scheduler(self) -> FrozenFrame:
        """The source with its graph finished, for the way of shuffling that is now in force."""
        fresh = FrozenFrame(self._frame)
        source = self if fresh._token == self._token else fresh
        source.partitions  # noqa: B018
        return source

    def graph(self, token: str) -> Graph:
        tasks, parts = self.partitions
        return Graph(parts, token, tasks)

    def compute(self, build: Callable[[Graph], TaskKey]) -> Any:
        return self.graph(tokenize(self, build)).compute(build)
