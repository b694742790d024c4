"""The first pass over a table that may have to be moved: its families and their sizes."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.aliases import Series, Vector
from pdlfdr.containers.families import Families, unite
from pdlfdr.containers.vectors import is_numeric
from pdlfdr.distributed.refusals import most_rows, too_large
from pdlfdr.engine.call import Settings
from pdlfdr.engine.intake import Intake
from pdlfdr.inputs.covariates import Coding
from pdlfdr.messages import Recorded, WarningCollector, show
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.models.method import Result

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader

_ALWAYS_ALLOWED = 1_000_000
_SPREAD = '"ns", "> x", or "< x" at a cut-off'


class Needs(NamedTuple):
    """What a call needs of the table. It is known before the data are seen."""

    settings: Settings
    limit: int  # At most this many rows may be brought to one worker.
    # This says in a few words why the rows must be brought together. If it is "", the data decide.
    reason: str
    is_joint: bool  # This says whether the rows of all the families must then be on one worker.
    # This says whether the call splits the tests into folds. The split matches that of a pandas
    # table only if each family is on one worker.
    has_folds: bool = False

    @property
    def most_cells(self) -> int:
        """The limit on labels, cells and samples, which are small beside the rows."""
        return max(self.limit, _ALWAYS_ALLOWED)

    @property
    def is_exact_in_place(self) -> bool:
        """Whether sums over the partitions give exactly the result of a pandas table."""
        method = self.settings.estimator.method
        return not (method.passes or self.settings.estimates_selection or self.has_folds)

    @classmethod
    def of_pieces(cls, settings: Settings) -> Needs:
        """Return the needs of a call that is known to run in place."""
        return cls(settings, most_rows(), "", False)


@dataclass(frozen=True)
class Survey:
    needs: Needs
    settings: Settings  # These include the codings of the whole table's covariates.
    families: Families
    sizes: Floats  # This counts the rows without a family, and then the rows of each family.
    # This says whether some p-values are censored, and must be imputed from the rest of their
    # family.
    has_ranges: bool
    warnings: Recorded

    @property
    def fits(self) -> bool:
        """Whether the rows that must be together are few enough for one worker."""
        return bool(
            (self.sizes.sum() if self.needs.is_joint else self.sizes.max()) <= self.needs.limit
        )

    def stays(self) -> bool:
        """Tell whether the call runs in place, from sums over the partitions."""
        if self.needs.reason or self.has_ranges:
            return False
        return self.needs.is_exact_in_place or not self.fits

    def refuse_if_large(self) -> None:
        if self.fits:
            return
        largest = int(self.sizes.argmax())
        whose = f"all {self.sizes.sum():,.0f} rows"
        if not self.needs.is_joint and self.families.keys is not None:
            family = self.families.describe(np.arange(self.families.n) == largest - 1, 80)
            whose = f"the {self.sizes[largest]:,.0f} rows of {family if largest else 'no family'}"
        instead = "Use a sample of the rows, or of whole clusters."
        if self.settings.estimator.method.outputs.result is Result.LOCAL_FDR:
            instead += " Calibrator.predict applies its fit lazily to the rest."
        raise too_large(self.needs.reason or _SPREAD, whose, self.needs.limit, instead)


class _Seen(NamedTuple):
    """What the survey finds in one partition."""

    keys: pd.DataFrame | None
    sizes: Floats
    has_ranges: bool
    labels: dict[Hashable, Series]  # These are the results of ``_labels`` for each covariate.


def survey(needs: Needs, reader: Reader, graph: Graph) -> TaskKey:
    seen = [graph.add(partial(_look, needs, reader), part) for part in graph.parts]
    return graph.add(partial(_survey, needs), *seen)


def _look(needs: Needs, reader: Reader, part: pd.DataFrame) -> _Seen:
    rows = reader(part)
    families = rows.families
    sizes = np.array([0.0, len(part)])
    if families.keys is not None:
        sizes = seg.sums(families.codes + 1, None, families.n + 1)
    has_ranges = False
    if not needs.reason and not is_numeric(rows.columns.values):
        with WarningCollector(silent=True):
            tests = Intake(rows, replace(needs.settings, n_tests=None)).tests
        has_ranges = tests.censoring is not None
    labels = {name: _labels(column) for name, column in rows.columns.covariates.items()}
    return _Seen(families.keys, sizes, has_ranges, labels)


def _labels(column: Vector) -> Series:
    """Return enough of a covariate's values to decide how it is coded."""
    values = pd.Series(column, copy=False)
    is_number_or_time = values.dtype.kind in "fiumM"
    try:
        return (values[:1] if is_number_or_time else values.drop_duplicates()).reset_index(
            drop=True
        )
    # Lists and the like end up here. Coding.of will refuse them.
    except (TypeError, NotImplementedError):
        return values[:100]


def _coding(name: Hashable, parts: list[Series], limit: int) -> Coding:
    values = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    # The partitions may have different categories.
    if isinstance(parts[0].dtype, pd.CategoricalDtype):
        values = values.astype("category")
    if len(values) > limit and (n := values.nunique()) > limit:
        instead = "Leave it out, or convert it to numbers."
        raise too_large(f"covariates={show(name)}", f"its {n:,} labels", limit, instead)
    # Coding.of takes labels that never repeat for identifiers. These labels had their duplicates
    # dropped, so they are doubled.
    return Coding.of(name, pd.concat([values, values]))


def _survey(needs: Needs, *seen: _Seen) -> Survey:
    families = unite([partition.keys for partition in seen])
    partition_sizes = np.concatenate([partition.sizes[1:] for partition in seen])
    sizes = seg.sums(families.codes + 1, partition_sizes, families.n + 1)
    sizes[0] += sum(partition.sizes[0] for partition in seen)
    with WarningCollector(silent=True) as warnings:
        codings = tuple(
            _coding(name, [partition.labels[name] for partition in seen], needs.most_cells)
            for name in seen[0].labels
        )
    return Survey(
        needs,
        replace(needs.settings, codings=codings or None),
        families.without_rows(),
        sizes,
        any(partition.has_ranges for partition in seen),
        warnings if needs.settings.is_checked else {},
    )
