"""Counts that a method needs in addition to the digests of ``sort.py``, summed over partitions."""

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

# A family's covariates are checked on a sample of about this many tests. It is a round figure.
_SAMPLE = 1 << 18
# This is mixed into the sample's seed. Otherwise its uniform draws could be the very numbers from
# which a user simulated the data with a small seed.
_SALT = 0x9E3779B9
_FEWER = "Use fewer covariates, round them, or treat the largest families apart from the others."


@dataclass(frozen=True)
class Counted:
    counts: Counts
    centre: Centre | None  # This is None if there is no theoretical null to check.
    limit: int

    def __add__(self, other: Counted) -> Counted:
        centre = self.centre and other.centre and self.centre.joined(other.centre)
        return replace(self, counts=self.counts + other.counts, centre=centre)

    def __post_init__(self) -> None:
        if len(self.counts) > self.limit:
            need = f"{len(self.counts):,} or more cells of counts"
            raise too_large("This fit", need, self.limit, _FEWER)


def count(needs: Needs, reader: Reader, graph: Graph, sort: DistributedSort) -> list[TaskKey]:
    """Add a task that gives the total counts. With covariates, a second task gives a sample."""
    limit = needs.most_cells
    family_counts = sort.family_counts
    sample = []
    if reader.places.covariates:
        draw = partial(_draw, limit)
        parts = [
            graph.add(partial(draw, i), part, family_counts) for i, part in enumerate(graph.parts)
        ]
        sample = [graph.add(_join, *parts)]

    def one_pass(counter: TaskKey) -> TaskKey:
        count = partial(_count, limit)
        return graph.add_up(
            [graph.add(count, part, family_counts, counter) for part in graph.parts]
        )

    first, *later = needs.settings.estimator.method.passes
    counted = one_pass(graph.add(partial(_counter, first), family_counts, sort.digests, *sample))
    for step in later:
        counted = one_pass(graph.add(partial(_next_counter, step), counted))
    return [counted, *sample]


def _draw(limit: int, seed: int, part: pd.DataFrame, family_counts: FamilyCounts) -> Tests:
    sizes = family_counts.counts[0]
    if (n := np.minimum(sizes, _SAMPLE).sum()) > limit:
        raise too_large("covariates=", f"a sample of {n:,.0f} rows", limit, _FEWER)
    tests = family_counts.prepare(part).tests
    uniform_draw = np.random.default_rng([_SALT, seed]).random(len(tests.x))
    return tests.subset(
        np.flatnonzero(uniform_draw < (_SAMPLE / np.maximum(sizes, 1))[tests.family])
    )


def _join(*parts: Tests) -> Tests:
    return concatenate(parts)


def _counter(
    step: Pass, family_counts: FamilyCounts, digests: list[Sample], sample: Tests | None = None
) -> tuple[Callable[[Tests], Counts], Selection]:
    fit = family_counts.fit(digests[0], sample)
    return step(fit), fit.selection


def _next_counter(step: Pass, counted: Counted) -> tuple[Callable[[Tests], Counts], None]:
    return step(counted.counts), None


def _count(
    limit: int,
    part: pd.DataFrame,
    family_counts: FamilyCounts,
    counter: tuple[Callable[[Tests], Counts], Selection | None],
) -> Counted:
    function, selection = counter
    tests = family_counts.prepare(part).tests
    centre = None
    if selection is not None and family_counts.settings.nulls is None:
        centre = Centre.of(tests, selection)
    return Counted(function(tests), centre and centre.in_cells(), limit)
