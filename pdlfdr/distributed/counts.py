"""What a method needs beside the digests, added up over partitions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pdlfdr.distributed.refusals import too_large
from pdlfdr.distributed.sort import DistributedSort, FamilyCounts
from pdlfdr.distributed.survey import Needs
from pdlfdr.engine.estimates import Centre
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.tests import Tests, concatenate
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.models.method import Counts, Pass

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader

# The sample of each family on which its covariates are checked. A round figure.
_SAMPLE = 1 << 18
_SALT = 0x9E3779B9  # so that the lots are not the very numbers of data simulated with a small seed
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


def count(needs: Needs, reader: Reader, graph: Graph, sort: DistributedSort) -> list[TaskKey]:
    """Tasks that give all that was counted; and with covariates, a sample of the tests."""
    limit = needs.most_cells
    known = sort.family_counts
    sample = []
    if reader.places.covariates:
        draw = partial(_draw, limit, reader)
        parts = [graph.add(partial(draw, i), part, known) for i, part in enumerate(graph.parts)]
        sample = [graph.add(_join, *parts)]

    def one_pass(counter: TaskKey) -> TaskKey:
        count = partial(_count, limit, reader)
        return graph.add_up([graph.add(count, part, known, counter) for part in graph.parts])

    first, *later = needs.settings.estimator.method.passes
    counted = one_pass(graph.add(partial(_counter, first), known, sort.digests, *sample))
    for step in later:
        counted = one_pass(graph.add(partial(_next_counter, step), counted))
    return [counted, *sample]


def _draw(limit: int, reader: Reader, seed: int, part: pd.DataFrame, known: FamilyCounts) -> Tests:
    sizes = known.counts[0]
    if (n := np.minimum(sizes, _SAMPLE).sum()) > limit:
        raise too_large("covariates=", f"a sample of {n:,.0f} rows", limit, _FEWER)
    tests = known.prepare(reader(part)).tests
    lot = np.random.default_rng([_SALT, seed]).random(len(tests.x))
    return tests.subset(np.flatnonzero(lot < (_SAMPLE / np.maximum(sizes, 1))[tests.family]))


def _join(*parts: Tests) -> Tests:
    return concatenate(parts)


def _counter(
    step: Pass, known: FamilyCounts, digests: list[Sample], sample: Tests | None = None
) -> tuple[Callable[[Tests], Counts], Selection]:
    fit = known.fit(digests[0], sample)
    return step(fit), fit.selection


def _next_counter(step: Pass, counted: Counted) -> tuple[Callable[[Tests], Counts], None]:
    return step(counted.counts), None


def _count(
    limit: int,
    reader: Reader,
    part: pd.DataFrame,
    known: FamilyCounts,
    counter: tuple[Callable[[Tests], Counts], Selection | None],
) -> Counted:
    function, selection = counter
    tests = known.prepare(reader(part)).tests
    centre = None
    if selection is not None and known.settings.nulls is None:
        centre = Centre.of(tests, selection)
    return Counted(function(tests), centre and centre.in_cells(), limit)
