"""Dask task graphs in which a partition's result depends on all the other partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, TypeAlias

from dask.dataframe.api import new_collection
from dask.dataframe.dask_expr._cumulative import CumulativeAggregations
from dask.dataframe.dask_expr._expr import Partitions
from dask.dataframe.dask_expr.io import FromGraph
from dask.delayed import Delayed
from dask.tokenize import tokenize
from dask.utils import funcname

TaskKey: TypeAlias = tuple[str, int]


class Graph:
    """Tasks over the partitions ``parts``. Arguments are keys; bind all else with ``partial``."""

    def __init__(self, parts: Sequence[TaskKey], token: str) -> None:
        self.parts = list(parts)
        self.tasks: dict[TaskKey, Any] = {}
        self._token = token

    def add(self, function: Callable[..., Any], *arguments: TaskKey) -> TaskKey:
        key = f"{funcname(function).strip('_')}-{self._token}", len(self.tasks)
        self.tasks[key] = (function, *arguments)
        return key

    def unpack(self, key: TaskKey, n: int) -> list[TaskKey]:
        """A task for each item of a sequence, so that workers fetch only what they need."""
        return [self.add(itemgetter(i), key) for i in range(n)]

    def add_up(self, items: Sequence[TaskKey]) -> TaskKey:
        """The sum, as a tree."""
        while len(items) > 1:
            items = [self.add(_sum, *items[i : i + 4]) for i in range(0, len(items), 4)]
        return items[0]


def _sum(first: Any, *others: Any) -> Any:
    return sum(others, first)


def compute(frame: Any, build: Callable[[Graph], TaskKey]) -> Any:
    """Run the graph that ``build`` makes for the frame's partitions."""
    frame = frame.optimize()
    graph = Graph(frame.__dask_keys__(), tokenize(frame, build))
    key = build(graph)
    return Delayed(key, {**frame.__dask_graph__(), **graph.tasks}).compute()


def lazy_frame(frame: Any, build: Callable[[Graph], list[TaskKey]], meta: Any) -> Any:
    """A frame whose partitions, one for each of ``frame``'s, are the keys that ``build`` gives."""
    return new_collection(AcrossPartitions(frame.expr, build, meta))


class AcrossPartitions(CumulativeAggregations):
    """Like a cumulative sum, this keeps the rows where they are but reads other partitions.

    That base class is the one way to tell Dask so. Anything made with ``from_delayed`` counts as
    unrelated data, which ``assign`` lines up by shuffling on the index: the row order is lost, and
    duplicated labels get each other's values. The graph is also built only after the optimiser has
    run, since it may merge the files of a Parquet data set into fewer partitions.
    """

    _parameters = ["frame", "build", "meta"]  # noqa: RUF012

    @property
    def _meta(self) -> Any:
        return self.operand("meta")

    def _divisions(self) -> Any:
        return self.frame.divisions

    def _lower(self) -> None:
        return None

    def _simplify_up(self, parent: Any, dependents: Any) -> Any:
        if not isinstance(parent, Partitions) or isinstance(self.frame, FromGraph):
            return None
        # Partitions were picked by number, so from here on the optimiser must not merge any.
        fixed = self.frame.simplify().lower_completely()
        layout = fixed._meta, fixed.divisions, fixed.__dask_keys__(), "partitions"
        held = FromGraph(fixed.__dask_graph__(), *layout)
        return Partitions(AcrossPartitions(held, *self.operands[1:]), parent.partitions)

    def _layer(self) -> dict[Any, Any]:
        graph = Graph(self.frame.__dask_keys__(), self.deterministic_token)
        results = self.operand("build")(graph)
        return graph.tasks | {(self._name, i): key for i, key in enumerate(results)}
