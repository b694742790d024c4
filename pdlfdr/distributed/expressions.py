"""Lazy columns that stay on their rows, whatever Dask's optimiser does to the frame.

Every result is a function of its own row and of a fit that is made separately, from a
``FrozenFrame``. So it may be computed for any rows, in any order and any partitions, like ``df["p"]
* 2``.

Dask has no public way to declare that. ``map_partitions`` is not moved along with ``head``, and a
frame from ``from_delayed`` counts as other data, which ``assign`` lines up by index. So this
module, and no other, builds on Dask's private classes. ``tests/distributed/test_expressions.py``
checks the behaviour that it relies on.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import dask.dataframe as dd
import pandas as pd
from dask.dataframe.api import new_collection
from dask.dataframe.dask_expr._cumulative import CumulativeAggregations
from dask.dataframe.dask_expr._expr import Elemwise, Partitions

from pdlfdr.aliases import Series
from pdlfdr.distributed.graph import FrozenFrame, Graph, TaskKey

# Such a function adds a task for each partition whose result is wanted, and returns their keys.
Build: TypeAlias = Callable[[Graph, Sequence[TaskKey]], list[TaskKey]]

# The next two sets hold names of Dask's expression classes. A class that is not listed is assumed
# to lack the property. The steps in this set give the same rows, in whatever order their input
# comes.
ORDER_FREE = {
    "Elemwise",
    "Filter",
    "Repartition",
    "Concat",
    "IO",
    "Merge",
    "ShuffleBase",
    "BaseSetIndexSortValues",
}
# These steps give their rows in the same order at each run, if their input does.
REPEATABLE = {
    "Blockwise",
    "Repartition",
    "Concat",
    "IO",
    "Head",
    "Tail",
    "Partitions",
    "CumulativeAggregations",
}


def rowwise(
    function: Callable[..., pd.DataFrame | Series],
    inputs: Sequence[Any],
    meta: pd.DataFrame | Series,
) -> dd.DataFrame:
    """Apply ``function(*inputs)`` lazily. Each result may depend only on its own row's inputs."""
    first, *others = (item.expr for item in inputs)
    return new_collection(Rowwise(first, function, meta, *others))


def look_up(frame: dd.DataFrame, build: Build, meta: pd.DataFrame) -> dd.DataFrame:
    """Return a lazy result for each row, from a fit to all the rows that the frame has now."""
    return new_collection(LookUp(frame.expr, build, meta, FrozenFrame(frame)))


def may_vary(frame: dd.DataFrame) -> bool:
    """Tell whether two runs of the frame may give different rows.

    That can happen if a step that depends on the order of the rows, such as ``head``, follows a
    step whose order can vary, such as a shuffle.
    """

    def is_one_of(node: Any, names: set[str]) -> bool:
        return any(kind.__name__ in names for kind in type(node).__mro__)

    order_dependent = (node for node in frame.expr.walk() if not is_one_of(node, ORDER_FREE))
    upstream = (step for node in order_dependent for step in node.walk())
    return any(not is_one_of(step, REPEATABLE) for step in upstream)


def _apply(first: object, function: Callable[..., object], meta: object, *others: object) -> object:
    return function(first, *others)


class _GivenMeta:
    @property
    def _meta(self: Any) -> Any:
        return self.operand("meta")


class Rowwise(_GivenMeta, Elemwise):
    _parameters = ["frame", "function", "meta"]  # noqa: RUF012
    operation = staticmethod(_apply)


class LookUp(_GivenMeta, Elemwise):
    """A step that the optimiser treats as elementwise, and that then becomes an ``Exchange``."""

    _parameters = ["frame", "build", "meta", "source"]  # noqa: RUF012

    def _lower(self) -> Exchange:
        # The source's graph is finished here, and not on the scheduler. Its way of shuffling may
        # need a cluster, and so must be chosen for the scheduler that is in use now.
        return Exchange(*self.operands[:-1], self.operand("source").for_current_scheduler())


class Exchange(_GivenMeta, CumulativeAggregations):
    """Like a cumulative sum, this keeps its rows in place but reads other partitions."""

    _parameters = LookUp._parameters

    def _divisions(self) -> Any:
        return self.frame.divisions

    def _lower(self) -> None:
        return None

    def _simplify_up(self, parent: Any, dependents: object) -> Exchange | None:
        if not isinstance(parent, Partitions):
            return None
        # The frame's other columns select the same partitions, so they share any shuffle with this
        # step. Two separate runs of a shuffle could order the rows differently.
        return Exchange(Partitions(self.frame, parent.partitions), *self.operands[1:])

    def _layer(self) -> dict[Hashable, object]:
        graph = self.operand("source").graph(self.deterministic_token)
        results = self.operand("build")(graph, self.frame.__dask_keys__())
        return {**graph.tasks, **{(self._name, i): key for i, key in enumerate(results)}}
