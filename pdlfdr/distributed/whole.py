"""The general route: bring whole families to a worker, and run the in-memory code there.

Families are packed into *batches* that stay within the limit on rows. A small table is one batch,
and then has exactly the results and warnings of a pandas table. The batches are dealt to a few
*shuffle partitions*, whose number is fixed before the data are seen. Each row of a lazy result is
looked up there by a hash of its values, so it is right whatever Dask does to the rows' order.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array, Vector
from pdlfdr.containers.adapters.frames import FrameTable
from pdlfdr.containers.columns import Columns, Rows
from pdlfdr.containers.families import Families, recode
from pdlfdr.containers.table import Grouping
from pdlfdr.containers.vectors import native
from pdlfdr.distributed.row_hashes import hashes_of
from pdlfdr.distributed.survey import Survey
from pdlfdr.engine import notes
from pdlfdr.engine.call import Call, Settings
from pdlfdr.messages import Recorded, WarningCollector, warn_all
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Ints

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader

# Such a function is run on each batch. It is given the call, and for ``compare`` also the call of
# each candidate.
Operation: TypeAlias = Callable[..., Any]
CHANGED = (
    "The rows changed between two reads: they are picked by position after a shuffle, whose order "
    "varies. Call .persist() on the data first."
)


@dataclass(frozen=True)
class Plan:
    survey: Survey
    batch: Ints  # This is the batch of the rows without a family, and then of each family.
    n_shuffle_partitions: int

    @classmethod
    def of(cls, n_shuffle_partitions: int, survey: Survey) -> Plan:
        survey.refuse_if_large()
        ends = survey.sizes.cumsum()
        batch = np.zeros(len(ends), dtype=np.intp)
        first = 0
        while (
            first := ends.searchsorted(
                ends[first] - survey.sizes[first] + survey.needs.limit, "right"
            )
        ) < len(ends):
            batch[first:] += 1
        return cls(survey, batch, n_shuffle_partitions)

    def batch_of(self, reader: Reader, part: pd.DataFrame) -> Ints:
        """Return the batch of each row."""
        if not self.batch.any():
            return np.zeros(len(part), dtype=np.intp)
        return self.batch[recode(reader.families(part), self.survey.families).codes + 1]

    def deal(self, reader: Reader, part: pd.DataFrame) -> list[Ints]:
        """Return the positions of the rows that go to each shuffle partition."""
        destination = self.batch_of(reader, part) % self.n_shuffle_partitions
        return [np.flatnonzero(destination == k) for k in range(self.n_shuffle_partitions)]


class Done(NamedTuple):
    """The outcome of running the operation on one batch."""

    families: Families
    warnings: Recorded
    result: Any


class _Batch(FrameTable):
    pieces = 1.0  # This is the table's number of families divided by this batch's number.

    def rows(self, columns: Columns[Vector]) -> Rows:
        return replace(super().rows(columns), pieces=self.pieces)


@dataclass(frozen=True)
class Route:
    """The tasks of the general route.

    The first reader belongs to the call itself. Each further reader belongs to one of the settings
    in ``others``.
    """

    readers: Sequence[Reader]
    operation: Operation
    others: Sequence[Settings] = ()

    def _send(self, graph: Graph, survey: TaskKey) -> tuple[TaskKey, list[tuple[TaskKey, ...]]]:
        """Add tasks for the plan, and for each shuffle partition's piece of every partition."""
        # Each shuffle partition adds a task for each partition, so their number is kept small.
        n = min(len(graph.parts), max(4, len(graph.parts) // 8))
        plan = graph.add(partial(Plan.of, n), survey)
        pieces = [graph.unpack(graph.add(self._cut, part, plan), n) for part in graph.parts]
        return plan, list(zip(*pieces, strict=True))

    def _cut(self, part: pd.DataFrame, plan: Plan) -> list[pd.DataFrame]:
        return [part.take(rows) for rows in plan.deal(self.readers[0], part)]

    def _batches(
        self, shuffle_partition: int, plan: Plan, pieces: Sequence[pd.DataFrame]
    ) -> list[pd.DataFrame]:
        frame = pd.concat([piece for piece in pieces if len(piece)] or pieces[:1])
        # An empty table still has a result, which the first shuffle partition computes.
        if not len(frame):
            return [frame] * (shuffle_partition == 0 and not plan.survey.sizes.any())
        batch = plan.batch_of(self.readers[0], frame)
        return [frame[batch == k] for k in np.unique(batch)] if np.ptp(batch) else [frame]

    def _run(self, plan: Plan, frame: pd.DataFrame) -> Done:
        vectors: list[Vector] = [native(column) for _, column in frame.items()]
        families = self.readers[0].families(frame).without_rows()
        tables: dict[object, _Batch] = {}
        calls = []
        for reader, settings in zip(
            self.readers, (plan.survey.settings, *self.others), strict=True
        ):
            table = tables.setdefault(reader.keys, _Batch(frame))
            table.groupings = [
                Grouping(name, vectors[at], None, keep) for name, at, keep in reader.keys
            ]
            if plan.batch.any():
                table.pieces = plan.survey.families.n / max(families.n, 1)
            calls.append(Call(table, settings, None, reader.places.convert(vectors.__getitem__)))
        with WarningCollector(silent=True) as warnings:
            return Done(families, warnings, self.operation(*calls))

    # The next two methods compute a small result, such as a summary.

    def reduce(self, graph: Graph, survey: TaskKey) -> TaskKey:
        """A task that gives each batch's result, and the warnings of them all."""
        plan, pieces = self._send(graph, survey)
        done = [
            graph.add(partial(self._results, k), plan, *received)
            for k, received in enumerate(pieces)
        ]
        return graph.add(_together, plan, *done)

    def _results(self, shuffle_partition: int, plan: Plan, *pieces: pd.DataFrame) -> list[Done]:
        return [self._run(plan, frame) for frame in self._batches(shuffle_partition, plan, pieces)]

    # The remaining methods compute a result for each row.

    def look_up(
        self,
        graph: Graph,
        survey: TaskKey,
        asked: Sequence[TaskKey],
        dtypes: Mapping[str, type],
        verify: bool,
    ) -> list[TaskKey]:
        """Add a task that gives the new columns for each of the ``asked`` partitions.

        With ``verify``, a row that the fit has not seen is an error.
        """
        plan, pieces = self._send(graph, survey)
        held = [
            graph.add(partial(self._hold, k, dtypes), plan, *received)
            for k, received in enumerate(pieces)
        ]
        warned = graph.add(_warn, plan, *(graph.add(_without_results, stored) for stored in held))
        questions = [graph.unpack(graph.add(self._ask, part, plan), len(held)) for part in asked]
        answers = [
            graph.unpack(graph.add(partial(_answer, verify), stored, *received), len(asked))
            for stored, *received in zip(held, *questions, strict=True)
        ]
        place = partial(self._place, dtypes)
        return [
            graph.add(place, part, plan, warned, *received)
            for part, *received in zip(asked, *answers, strict=True)
        ]

    def _hold(
        self, shuffle_partition: int, dtypes: Mapping[str, type], plan: Plan, *pieces: pd.DataFrame
    ) -> _Held:
        # Joining the pieces may turn large integers into floats, so the rows are hashed first.
        hashed = [piece.assign(row_hash=hashes_of(piece)) for piece in pieces]
        frames = self._batches(shuffle_partition, plan, hashed)
        done = [self._run(plan, frame) for frame in frames]
        hashes = np.concatenate([np.zeros(0, complex), *(frame["row_hash"] for frame in frames)])
        hashes, first = np.unique(hashes, return_index=True)
        columns = {
            name: np.concatenate([np.zeros(0, dtype), *(batch.result.pop(name) for batch in done)])[
                first
            ]
            for name, dtype in dtypes.items()
        }
        return _Held(done, hashes, columns)

    def _ask(self, part: pd.DataFrame, plan: Plan) -> list[Array]:
        hashes = hashes_of(part)
        return [hashes[rows] for rows in plan.deal(self.readers[0], part)]

    def _place(
        self,
        dtypes: Mapping[str, type],
        part: pd.DataFrame,
        plan: Plan,
        warned: None,
        *answers: Mapping[str, Array],
    ) -> dict[str, Array]:
        columns: dict[str, Array] = {
            name: np.empty(len(part), dtype) for name, dtype in dtypes.items()
        }
        for rows, answer in zip(plan.deal(self.readers[0], part), answers, strict=True):
            for name, column in columns.items():
                column[rows] = answer[name]
        return columns


class _Held(NamedTuple):
    """A shuffle partition's results, sorted by the hashes of their rows."""

    done: list[Done]
    hashes: Array
    columns: dict[str, Array]


def _answer(verify: bool, held: _Held, *questions: Array) -> list[dict[str, Array]]:
    """Look up the results for each array of row hashes in ``questions``.

    Dask's optimiser may pass rows that a later filter drops. The fit has not seen those rows, so
    they get missing results.
    """
    answers = []
    for hashes in questions:
        # A search for sorted values makes better use of the processor's cache.
        order = np.argsort(hashes.real)
        at = np.empty(len(hashes), dtype=np.intp)
        at[order] = held.hashes.searchsorted(hashes[order])
        is_known = seg.pick(held.hashes, at, at < len(held.hashes), np.nan) == hashes
        if verify and not is_known.all():
            raise ValueError(CHANGED)
        answers.append(
            {
                name: seg.pick(column, at, is_known, False if column.dtype == bool else np.nan)
                for name, column in held.columns.items()
            }
        )
    return answers


def _without_results(held: _Held) -> list[Done]:
    return held.done


def _together(plan: Plan, *by_shuffle_partition: list[Done]) -> tuple[list[Done], Recorded]:
    done = [batch for batches in by_shuffle_partition for batch in batches]
    warnings = notes.of_batches([(batch.families, batch.warnings) for batch in done])
    return done, plan.survey.warnings | warnings


def _warn(plan: Plan, *by_shuffle_partition: list[Done]) -> None:
    warn_all(_together(plan, *by_shuffle_partition)[1])
