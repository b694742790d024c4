"""The general route: bring whole families to a worker, and run the code in memory there.

Families are packed into *batches* of at most the limit on rows. A small table is one batch, and
then has the very results and warnings that pandas gives. Batches are dealt to a few *stations*,
whose number is fixed before the data are seen. A lazy result's rows are looked up there by their
contents, so it is right whatever Dask does to their order.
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
from pdlfdr.distributed.row_hashes import marks_of
from pdlfdr.distributed.survey import Survey
from pdlfdr.engine import notes
from pdlfdr.engine.call import Call, Settings
from pdlfdr.messages import Recorded, WarningCollector, warn_all
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Ints

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader

# What is run on a batch. It is given the call, and for ``compare`` then each candidate's.
Operation: TypeAlias = Callable[..., Any]
CHANGED = (
    "The rows changed between two reads: they are picked by position after a shuffle, whose order "
    "varies. Call .persist() on the data first."
)


@dataclass(frozen=True)
class Plan:
    survey: Survey
    batch: Ints  # of the rows without a family, and then of each family
    n_stations: int

    @classmethod
    def of(cls, n_stations: int, survey: Survey) -> Plan:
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
        return cls(survey, batch, n_stations)

    def batch_of(self, reader: Reader, part: pd.DataFrame) -> Ints:
        """That of each row."""
        if not self.batch.any():
            return np.zeros(len(part), dtype=np.intp)
        return self.batch[recode(reader.families(part), self.survey.families).codes + 1]

    def deal(self, reader: Reader, part: pd.DataFrame) -> list[Ints]:
        """The positions of the rows that go to each station."""
        station = self.batch_of(reader, part) % self.n_stations
        return [np.flatnonzero(station == k) for k in range(self.n_stations)]


class Done(NamedTuple):
    """One batch."""

    families: Families
    warnings: Recorded
    result: Any


class _Batch(FrameTable):
    pieces = 1.0  # how many batches with so many families the table has

    def rows(self, columns: Columns[Vector]) -> Rows:
        return replace(super().rows(columns), pieces=self.pieces)


@dataclass(frozen=True)
class Route:
    """The tasks. The first reader is that of the call, and the others go with ``others``."""

    readers: Sequence[Reader]
    operation: Operation
    others: Sequence[Settings] = ()

    def _send(self, graph: Graph, survey: TaskKey) -> tuple[TaskKey, list[tuple[TaskKey, ...]]]:
        """The plan, and each station's piece of every partition."""
        # Each station adds a task for each partition, so they are few.
        n = min(len(graph.parts), max(4, len(graph.parts) // 8))
        plan = graph.add(partial(Plan.of, n), survey)
        pieces = [graph.unpack(graph.add(self._cut, part, plan), n) for part in graph.parts]
        return plan, list(zip(*pieces, strict=True))

    def _cut(self, part: pd.DataFrame, plan: Plan) -> list[pd.DataFrame]:
        return [part.take(rows) for rows in plan.deal(self.readers[0], part)]

    def _batches(
        self, station: int, plan: Plan, pieces: Sequence[pd.DataFrame]
    ) -> list[pd.DataFrame]:
        frame = pd.concat([piece for piece in pieces if len(piece)] or pieces[:1])
        if not len(frame):  # an empty table still has a result
            return [frame] * (station == 0 and not plan.survey.sizes.any())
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

    # A small result

    def reduce(self, graph: Graph, survey: TaskKey) -> TaskKey:
        """A task that gives each batch's result, and the warnings of them all."""
        plan, pieces = self._send(graph, survey)
        done = [graph.add(partial(self._results, k), plan, *own) for k, own in enumerate(pieces)]
        return graph.add(_together, plan, *done)

    def _results(self, station: int, plan: Plan, *pieces: pd.DataFrame) -> list[Done]:
        return [self._run(plan, frame) for frame in self._batches(station, plan, pieces)]

    # A result for each row

    def look_up(
        self,
        graph: Graph,
        survey: TaskKey,
        asked: Sequence[TaskKey],
        dtypes: Mapping[str, type],
        verify: bool,
    ) -> list[TaskKey]:
        """A task for each partition that is asked about. ``verify``: each row must be known."""
        plan, pieces = self._send(graph, survey)
        held = [
            graph.add(partial(self._hold, k, dtypes), plan, *own) for k, own in enumerate(pieces)
        ]
        said = graph.add(_warn, plan, *(graph.add(_without_results, one) for one in held))
        questions = [graph.unpack(graph.add(self._ask, part, plan), len(held)) for part in asked]
        answers = [
            graph.unpack(graph.add(partial(_answer, verify), one, *own), len(asked))
            for one, *own in zip(held, *questions, strict=True)
        ]
        place = partial(self._place, dtypes)
        return [
            graph.add(place, part, plan, said, *own)
            for part, *own in zip(asked, *answers, strict=True)
        ]

    def _hold(
        self, station: int, dtypes: Mapping[str, type], plan: Plan, *pieces: pd.DataFrame
    ) -> _Held:
        # Joining the pieces may turn large whole numbers into floats, so they are marked before.
        marked = [piece.assign(mark=marks_of(piece)) for piece in pieces]
        frames = self._batches(station, plan, marked)
        done = [self._run(plan, frame) for frame in frames]
        marks = np.concatenate([np.zeros(0, complex), *(frame["mark"] for frame in frames)])
        marks, first = np.unique(marks, return_index=True)
        columns = {
            name: np.concatenate([np.zeros(0, dtype), *(one.result.pop(name) for one in done)])[
                first
            ]
            for name, dtype in dtypes.items()
        }
        return _Held(done, marks, columns)

    def _ask(self, part: pd.DataFrame, plan: Plan) -> list[Array]:
        marks = marks_of(part)
        return [marks[rows] for rows in plan.deal(self.readers[0], part)]

    def _place(
        self,
        dtypes: Mapping[str, type],
        part: pd.DataFrame,
        plan: Plan,
        said: None,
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
    """A station's results, in the order of their rows' marks."""

    done: list[Done]
    marks: Array
    columns: dict[str, Array]


def _answer(verify: bool, held: _Held, *questions: Array) -> list[dict[str, Array]]:
    """The optimiser may ask about rows that a filter drops later. Those get missing results."""
    answers = []
    for marks in questions:
        order = np.argsort(marks.real)  # a search in order stays in the processor's cache
        at = np.empty(len(marks), dtype=np.intp)
        at[order] = held.marks.searchsorted(marks[order])
        is_known = seg.pick(held.marks, at, at < len(held.marks), np.nan) == marks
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


def _together(plan: Plan, *stations: list[Done]) -> tuple[list[Done], Recorded]:
    done = [one for station in stations for one in station]
    warnings = notes.of_batches([(one.families, one.warnings) for one in done])
    return done, plan.survey.warnings | warnings


def _warn(plan: Plan, *stations: list[Done]) -> None:
    warn_all(_together(plan, *stations)[1])
