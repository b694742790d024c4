"""``add_p_value`` on a Dask table.

To fit a null, each partition's test statistics are reduced to counts, which are added up. The
statistics of the negative controls are all kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Column
from pdlfdr.containers.families import Families, recode, unite
from pdlfdr.distributed.graph import Graph, TaskKey
from pdlfdr.distributed.table import Reader, partitioned
from pdlfdr.engine import nulls
from pdlfdr.engine.call import Call, Settings
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.inputs.numbers import DecimalMarks, decimal_marks
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import Recorded, WarningCollector, warn_all
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Ints
from pdlfdr.stats.null import Statistics


@dataclass(frozen=True)
class _Collected:
    families: Families
    statistics: Statistics
    warnings: Recorded

    def __add__(self, other: _Collected) -> _Collected:
        families = unite([self.families.keys, other.families.keys])
        codes, other_codes = np.split(families.codes, [self.families.n])
        pairs = zip(self._points(codes), other._points(other_codes), strict=True)
        z, family, weight, controls, owner = map(np.concatenate, pairs)
        combined = Statistics.of(z, family, weight, (controls, owner), families.n)
        return _Collected(families.without_rows(), combined, other.warnings | self.warnings)

    def _points(self, code: Ints) -> tuple[Array, ...]:
        """Return the tests' z, family and weight, and the controls' z and family, recoded."""
        statistics = self.statistics
        family = code[seg.group_ids(statistics.tests.start)]
        owner = code[seg.group_ids(statistics.control_start)]
        return statistics.z, family, statistics.tests.weights(), statistics.controls, owner

    def nulls(self, how: Conversion) -> Nulls:
        return Nulls(self.families, self.statistics, how)


def _own_marks(reader: Reader, part: pd.DataFrame) -> DecimalMarks:
    return decimal_marks(reader(part).columns.arguments)


def _all_marks(*marks: DecimalMarks) -> DecimalMarks:
    return frozenset().union(*marks)


def _marks(text: bool, reader: Reader, graph: Graph) -> TaskKey:
    """Add a task that gives the decimal marks in the table's text, if it has any ``text``."""
    return graph.add(
        _all_marks, *(graph.add(partial(_own_marks, reader), part) for part in graph.parts if text)
    )


def _collect(
    reader: Reader, how: Conversion, part: pd.DataFrame, marks: DecimalMarks
) -> _Collected:
    rows = reader(part)
    with WarningCollector(silent=True) as warnings:
        statistics = nulls.collect(*nulls.read_z(rows, how, marks), rows.families)
    return _Collected(rows.families.without_rows(), statistics, warnings)


def _gather(how: Conversion, marks: TaskKey, reader: Reader, graph: Graph) -> TaskKey:
    return graph.add_up(
        [graph.add(partial(_collect, reader, how), part, marks) for part in graph.parts]
    )


def _fit(how: Conversion, collected: _Collected) -> Nulls:
    fitted = collected.nulls(how)
    if not how.is_quiet:
        warn_all(collected.warnings)
        nulls.report(fitted, strict=True)
    return fitted


def _build(
    how: Conversion, text: bool, reader: Reader, graph: Graph, asked: Sequence[TaskKey]
) -> list[TaskKey]:
    extra = [_marks(text, reader, graph)]
    if how.null != "theoretical":
        extra.append(graph.add(partial(_fit, how), _gather(how, extra[0], reader, graph)))
    return [graph.add(partial(_finish, how, reader), part, *extra) for part in asked]


def _finish(
    how: Conversion,
    reader: Reader,
    part: pd.DataFrame,
    marks: DecimalMarks,
    fitted: Nulls | None = None,
) -> dict[str, Array]:
    rows = reader(part)
    if fitted is None:
        return nulls.compute(rows, how, marks)
    # The theoretical null has been checked already, on all the partitions together.
    if not how.fits_null:
        with WarningCollector(silent=True):
            return nulls.compute(rows, replace(how, null="theoretical", errors="coerce"), marks)
    rows = replace(rows, families=recode(rows.families, fitted.families))
    with WarningCollector(silent=True):  # The fit has raised the errors and warnings already.
        z, control = nulls.read_z(rows, replace(how, errors="coerce"), marks)
    return fitted.p_values(z, control, rows.families.codes, how.alternative)


def p_values(call: Call, how: Conversion) -> dict[str, Column]:
    table = partitioned(call)
    dtypes = nulls.dtypes(how)
    if how.null == "theoretical" and not call.reads_text:
        return table.map(partial(nulls.compute, how=how), call.columns, dtypes, "row")
    return table.look_up(partial(_build, how, call.reads_text), call.columns, dtypes)


def _whole(how: Conversion, text: bool, reader: Reader, graph: Graph) -> TaskKey:
    return _gather(how, _marks(text, reader, graph), reader, graph)


def null(call: Call, how: Conversion) -> Nulls:
    collected = cast(
        _Collected, partitioned(call).reduce(partial(_whole, how, call.reads_text), call.columns)
    )
    warn_all(collected.warnings)
    return collected.nulls(how)


def _warnings_of(
    reader: Reader, how: Conversion, part: pd.DataFrame, marks: DecimalMarks
) -> Recorded:
    with WarningCollector(silent=True) as warnings:
        nulls.compute(reader(part), how, marks)
    return warnings


def _first_of_each(*parts: Recorded) -> Recorded:
    return {topic: warning for part in reversed(parts) for topic, warning in part.items()}


def _all_warnings(how: Conversion, text: bool, reader: Reader, graph: Graph) -> TaskKey:
    marks = _marks(text, reader, graph)
    read = partial(_warnings_of, reader, how)
    return graph.add(_first_of_each, *(graph.add(read, part, marks) for part in graph.parts))


def checked_p_values(call: Call, how: Conversion) -> dict[str, Column]:
    if how.null == "theoretical":
        build = partial(_all_warnings, how, call.reads_text)
        warn_all(partitioned(call).reduce(build, call.columns))
    else:
        nulls.report(null(call, how), strict=True)
    return p_values(call, replace(how, is_quiet=True))


def with_nulls(how: Conversion, settings: TaskKey, reader: Reader, graph: Graph) -> TaskKey:
    """The settings of a fit of effects, with the nulls of the whole table."""
    return graph.add(partial(_with_nulls, how), settings, _whole(how, False, reader, graph))


def _with_nulls(how: Conversion, settings: Settings, collected: _Collected) -> Settings:
    nulls.refuse_if_none(fitted := collected.nulls(how))
    return replace(settings, nulls=fitted)
