"""The task graph that sorts a Dask table's tests into ranges, and thins the ranges into digests.

Each partition sends its sorted p-values, and nothing else, to ranges of family and p. Each range is
thinned to the few points on which the isotonic fit can depend. These are joined into a *digest*,
which has the same fit as the full table (see ``range_partitions.py``). Columns that depend on a
test's rank are computed in the ranges, and sent back.

A *layer* is a subset of the tests that needs a fit of its own: all of them, or a fold.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families, recode, unite
from pdlfdr.distributed import range_partitions
from pdlfdr.distributed.range_partitions import Piece
from pdlfdr.engine.call import Settings
from pdlfdr.engine.intake import Intake, given_selection, harmonic_mean, totals
from pdlfdr.messages import IN_ONE_PIECE, Recorded, WarningCollector
from pdlfdr.stats import screen
from pdlfdr.stats.arrays import buckets
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.buckets import FineBuckets
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.models.observations import Censoring

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader

# Such a function returns the layers of one partition, given its tests and its number.
Layers: TypeAlias = Callable[[Intake, int], list[Tests]]
# This holds one partition's keys, its numbers of tests by layer and family, its censored values,
# its values with more digits than ``decimals``, its sums of df, and its warnings.
_Counted: TypeAlias = tuple[
    pd.DataFrame | None, Floats, Sample | None, Sample | None, Floats | None, Recorded
]


@dataclass(frozen=True)
class FamilyCounts:
    """What the first pass learns about the families of the whole table."""

    settings: Settings
    families: Families
    counts: Floats  # These are the numbers of tests that have a row, by layer and family.
    m: Floats  # These are the same numbers, plus each layer's share of the unreported tests.
    censoring: Censoring
    warnings: Recorded
    df: Floats | None
    reader: Callable[[pd.DataFrame], Rows]

    def prepare(self, part: pd.DataFrame) -> Intake:
        """Read a partition's tests. The first pass has raised their errors and warnings already.

        Dask's optimiser may pass rows that a later filter drops, so no value is refused here.
        """
        rows = self.reader(part)
        rows = replace(rows, families=recode(rows.families, self.families))
        intake = _prepare(rows, replace(self.settings, errors="coerce"))[0]
        if intake.tests.known.censored is not None:
            intake.narrow(np.flatnonzero(~intake.tests.known.censored))
        return intake

    def fit(self, digest: Sample, sample: Tests | None = None) -> Fit:
        """Return the fit to all the tests, from their digest."""
        settings = self.settings
        selection = given_selection(settings, self.families, self.counts[0])
        return Fit(
            digest,
            settings.estimator,
            settings.reporting,
            self.censoring,
            selection,
            sample,
            self.df,
        )


def _prepare(rows: Rows, settings: Settings) -> tuple[Intake, Recorded]:
    with WarningCollector(silent=True) as warnings:
        intake = Intake(rows, replace(settings, n_tests=None))
    return intake, warnings


def everything(intake: Intake, number: int) -> list[Tests]:
    """Return a single layer, which holds all the tests."""
    return [intake.tests]


class DistributedSort:
    """The tasks of the sort, which are added to a graph.

    With ``screened``, the tests that cannot affect the curve are left out before anything is sent.
    That is possible only for a single family.

    Attributes
    ----------
    family_counts
        The task that gives the ``FamilyCounts``.
    pieces
        ``pieces[i][j]`` gives the points that partition i sends to range j, for each layer.
    ranges
        ``ranges[j]`` gives the sorted points of range j, for each layer.
    digests
        The task that gives the digest of each layer.
    """

    def __init__(
        self,
        graph: Graph,
        reader: Reader,
        settings: TaskKey,
        layers: Layers = everything,
        *,
        screened: bool = False,
    ) -> None:
        self._graph = graph
        self._steps = _SortTasks(reader, layers)
        add = graph.add
        parts = graph.parts
        steps = self._steps
        counted = [add(partial(steps.count, i), part, settings) for i, part in enumerate(parts)]
        self.family_counts = family_counts = add(steps.family_counts, settings, *counted)
        if screened and not reader.keys:
            counts = graph.add_up([add(steps.bucket_counts, part, family_counts) for part in parts])
            cells = add(steps.split, counts, family_counts)
            counts = graph.add_up(
                [add(steps.cell_counts, part, family_counts, cells) for part in parts]
            )
            wanted, filler = graph.unpack(add(steps.plan, counts, family_counts, cells), 2)
            runs = [add(steps.candidates, part, family_counts, cells, wanted) for part in parts] + [
                filler
            ]
        else:
            runs = [
                add(partial(steps.sort, i), part, family_counts) for i, part in enumerate(parts)
            ]

        # There is a task for each pair of a partition and a range, and too many would swamp Dask's
        # scheduler. So beyond 32 partitions, there are fewer ranges than partitions.
        self._n = min(len(parts), max(32, len(parts) // 8))
        self._ends = add(
            partial(_borders, self._n), family_counts, *(add(_probes, run) for run in runs)
        )
        self.pieces = self._cut(runs)
        self.ranges = [
            add(_join, family_counts, *column) for column in zip(*self.pieces, strict=True)
        ]
        thinned = [add(_thin, range_partition, family_counts) for range_partition in self.ranges]
        self.digests = add(_join, family_counts, *thinned)

    def _cut(self, runs: Sequence[TaskKey]) -> list[list[TaskKey]]:
        graph = self._graph
        n = self._n
        return [graph.unpack(graph.add(partial(_cut, n), run, self._ends), n) for run in runs]

    def ask(
        self,
        answer: Callable[..., Sequence[object]],
        fitted: TaskKey,
        parts: Sequence[TaskKey] | None = None,
    ) -> list[tuple[TaskKey, ...]]:
        """Compute values in the ranges, and send them back to the partitions that have the points.

        Each range runs ``answer(range_partition, digests, fitted, *pieces)``, which returns an item
        for each partition. The result holds each partition's items from all the ranges. If
        ``parts`` is given, the points come from those partitions, and not from the partitions that
        were sorted.
        """
        graph = self._graph
        sent = self.pieces
        if parts is not None:
            sent = self._cut(
                [
                    graph.add(partial(self._steps.sort, 0), part, self.family_counts)
                    for part in parts
                ]
            )
        answers = [
            graph.unpack(
                graph.add(answer, range_partition, self.digests, fitted, *pieces), len(pieces)
            )
            for range_partition, *pieces in zip(self.ranges, *sent, strict=True)
        ]
        return list(zip(*answers, strict=True))


@dataclass(frozen=True)
class _SortTasks:
    """The tasks that read partitions."""

    reader: Callable[[pd.DataFrame], Rows]
    layers: Layers

    def count(self, number: int, part: pd.DataFrame, settings: Settings) -> _Counted:
        intake, warnings = _prepare(self.reader(part), settings)
        counts = [tests.counts for tests in (intake.tests, *self.layers(intake, number))]
        censoring = intake.typed(), intake.finer()
        return intake.families.keys, np.array(counts), *censoring, intake.df_sums(), warnings

    def family_counts(self, settings: Settings, *counted: _Counted) -> FamilyCounts:
        keys, counts, typed, finer, df_sums, warnings = zip(*counted, strict=True)
        families = unite(keys)
        stacked = np.hstack(counts)
        codes = families.codes
        total = np.array([seg.sums(codes, layer, families.n) for layer in stacked])
        m = total[1:]
        if settings.n_tests is not None:
            m = totals(settings.n_tests, families, total[0]) * m / np.maximum(total[0], 1)
        df = None
        if df_sums[0] is not None:
            df = np.array([seg.sums(codes, row, families.n) for row in np.hstack(df_sums)])
        merged = {
            kind: (*findings, IN_ONE_PIECE)
            for recorded in reversed(warnings)
            for kind, findings in recorded.items()
        }
        return FamilyCounts(
            settings,
            Families(seg.ONLY, families.keys),
            total[1:],
            m,
            Censoring(
                _join_typed(typed, counts, codes, total[0]),
                finer=_join_typed(finer, counts, codes, total[0]),
            ),
            merged,
            harmonic_mean(df),
            self.reader,
        )

    def sort(self, number: int, part: pd.DataFrame, family_counts: FamilyCounts) -> list[Sample]:
        layers = self.layers(family_counts.prepare(part), number)
        return [collect(tests.x, tests.codes, None, tests.m).distinct() for tests in layers]

    def bucket_counts(self, part: pd.DataFrame, family_counts: FamilyCounts) -> _PackedCounts:
        n = screen.n_buckets(family_counts.counts[0, 0] / 8)
        return _PackedCounts(buckets.count(family_counts.prepare(part).tests.x, n))

    def split(self, counts: _PackedCounts, family_counts: FamilyCounts) -> FineBuckets:
        return screen.split(counts.widened(), family_counts.m[0], family_counts.settings.reporting)

    def cell_counts(
        self, part: pd.DataFrame, family_counts: FamilyCounts, cells: FineBuckets
    ) -> _PackedCounts:
        return _PackedCounts(cells.count(family_counts.prepare(part).tests.x))

    def plan(
        self, counts: _PackedCounts, family_counts: FamilyCounts, cells: FineBuckets
    ) -> tuple[Bools, list[Sample]]:
        wanted, filler = screen.plan(
            counts.widened(), family_counts.m[0], family_counts.settings.reporting, cells.lower()
        )
        return wanted, [filler]

    def candidates(
        self, part: pd.DataFrame, family_counts: FamilyCounts, cells: FineBuckets, wanted: Bools
    ) -> list[Sample]:
        kept = cells.select(family_counts.prepare(part).tests.x, wanted)
        return [collect(kept, None, None, family_counts.m[0]).distinct()]


class _PackedCounts:
    """Counts in the narrowest type that holds them, since they are sent between workers."""

    def __init__(self, counts: Ints) -> None:
        self._counts = counts.astype(np.min_scalar_type(counts.max()))

    def __sizeof__(self) -> int:
        return self._counts.nbytes

    def widened(self) -> Ints:
        return self._counts.astype(np.intp)

    def __add__(self, other: _PackedCounts) -> _PackedCounts:
        return _PackedCounts(self.widened() + other.widened())


def _join_typed(
    typed: Sequence[Sample | None], counts: Sequence[Floats], codes: Ints, m: Floats
) -> Sample | None:
    """Join the partitions' censored values into one sample.

    ``codes`` gives the overall family of each partition's families, one partition after another.
    """
    first = seg.starts(np.array([layers.shape[1] for layers in counts]))
    pieces = [
        Piece(censored.x, codes[first[i] + seg.group_ids(censored.start)], censored.weights())
        for i, censored in enumerate(typed)
        if censored is not None
    ]
    return range_partitions.join(pieces, m) if pieces else None


def _probes(run: list[Sample]) -> list[Piece]:
    return [range_partitions.probe(layer) for layer in run]


def _borders(n: int, family_counts: FamilyCounts, *probes: list[Piece]) -> tuple[Floats, Ints]:
    return range_partitions.borders(
        [piece for run in probes for piece in run], family_counts.m[0], n
    )


def _cut(n: int, run: list[Sample], ends: tuple[Floats, Ints]) -> list[tuple[Piece, ...]]:
    return list(zip(*(range_partitions.cut(layer, ends, n) for layer in run), strict=True))


def _join(family_counts: FamilyCounts, *pieces: Sequence[Piece]) -> list[Sample]:
    return [
        range_partitions.join([item[i] for item in pieces], m)
        for i, m in enumerate(family_counts.m)
    ]


def _thin(range_partition: list[Sample], family_counts: FamilyCounts) -> list[Piece]:
    return [
        range_partitions.thin(layer, family_counts.settings.reporting, n)
        for layer, n in zip(range_partition, family_counts.counts, strict=True)
    ]
