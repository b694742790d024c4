"""What a model of covariates or of effects needs beside the digests, added up over partitions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdlfdr.distributed.refusals import too_large
from pdlfdr.distributed.sort import DistributedSort, FamilyCounts
from pdlfdr.engine.estimates import Centre
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import THINNED, Tests, concatenate
from pdlfdr.stats.models.base import Counts

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader

# Cells and thinned tests are few beside the rows, so this many are allowed under any limit.
_ALWAYS_ALLOWED = 1_000_000
_FEWER = "Use fewer covariates, round them, or treat the largest families apart from the others."


@dataclass(frozen=True)
class Counted:
    counts: Counts
    centre: Centre | None  # unless there is no theoretical null to check
    limit: int

    def __add__(self, other: Counted) -> Counted:
        centre = self.centre and other.centre and self.centre.joined(other.centre)
        return replace(self, counts=self.counts + other.counts, centre=centre)

    def __post_init__(self) -> None:
        if len(self.counts) > self.limit:
            need = f"{len(self.counts):,} or more cells of counts"
            raise too_large("This fit", need, self.limit, _FEWER)


def count(limit: int, reader: Reader, graph: Graph, sort: DistributedSort) -> list[TaskKey]:
    """Tasks that give all that was counted; and with covariates, the thinned tests."""
    limit = max(limit, _ALWAYS_ALLOWED)
    known = sort.family_counts
    thinned = []
    if reader.places.covariates:
        parts = [graph.add(partial(_thin, limit, reader), part, known) for part in graph.parts]
        thinned = [graph.add(_join, *parts)]
    counter = graph.add(_counter, known, sort.digests, *thinned)
    each = [graph.add(partial(_count, limit, reader), part, known, counter) for part in graph.parts]
    return [graph.add_up(each), *thinned]


def _thin(limit: int, reader: Reader, part: pd.DataFrame, known: FamilyCounts) -> Tests:
    if (n := np.minimum(known.counts[0], THINNED).sum()) > limit:
        raise too_large("covariates=", f"a sample of {n:,.0f} rows", limit, _FEWER)
    tests = known.prepare(reader(part)).tests
    return tests.subset(tests.thinned(known.counts[0]))


def _join(*parts: Tests) -> Tests:
    return concatenate(parts)


def _counter(
    known: FamilyCounts, digests: list[Sample], thinned: Tests | None = None
) -> tuple[Callable[[Tests], Counts], Floats]:
    fit = known.fit(digests[0], thinned)
    return fit.estimator.method.counter(fit), fit.selection_ratio


def _count(
    limit: int,
    reader: Reader,
    part: pd.DataFrame,
    known: FamilyCounts,
    counter: tuple[Callable[[Tests], Counts], Floats],
) -> Counted:
    function, ratio = counter
    tests = known.prepare(reader(part)).tests
    has_centre = tests.signed is not None and known.settings.nulls is None
    return Counted(
        function(tests), Centre.of(tests, ratio).in_cells() if has_centre else None, limit
    )
