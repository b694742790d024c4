"""Read covariates of any type as numbers: values, times, or the codes of categories."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.aliases import Series, Vector
from pdlfdr.inputs import entries
from pdlfdr.messages import show
from pdlfdr.stats.arrays.segments import Floats

Kind = Literal["number", "date", "duration", "category"]
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(_NUMBERS, "number"),
    **dict.fromkeys(("datetime64", "datetime", "date", "period"), "date"),
    **dict.fromkeys(("timedelta64", "timedelta"), "duration"),
}


class Coding(NamedTuple):
    """How one covariate is turned into numbers. A Calibrator keeps it, to read new data alike."""

    name: Hashable
    kind: Kind
    categories: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, name: Hashable, column: Vector) -> Coding:
        if (kind := _kind(pd.Series(column))) != "category":
            return cls(name, kind)
        try:
            distinct = pd.factorize(column, sort=True)[1]
        except TypeError:  # values that cannot be compared are put in the order of their text
            distinct = sorted(pd.factorize(column)[1], key=repr)  # type: ignore[assignment]
        return cls(name, kind, tuple(pd.Series(distinct).tolist()))

    def read(self, column: Vector, labels: entries.RowLabels, errors: str) -> Floats:
        """NaN for a missing value; -1 for a category that is not among the known ones."""
        values = pd.Series(column, copy=False)
        if self.kind == "category":
            codes, distinct = pd.factorize(values)
            known = {category: i for i, category in enumerate(self.categories)}
            return np.array([*(known.get(one, -1.0) for one in distinct.tolist()), np.nan])[codes]
        if values.isna().all():
            return np.full(len(values), np.nan)
        if (kind := _kind(values)) != self.kind:
            raise ValueError(
                f"covariates={show(self.name)} holds a {kind}, but was fitted as a {self.kind}."
            )
        if kind != "number":
            return _seconds(values, kind)
        numbers = np.asarray(
            values.astype("Float64" if values.dtype == object else values.dtype).to_numpy(
                float, na_value=np.nan
            )
        )
        problem = f"{show(self.name)} must be finite; for a log of 0, pass the raw values."
        entries.refuse(np.isinf(numbers), column, labels, "covariates", problem, errors)
        return np.where(np.isinf(numbers), np.nan, numbers)


def _kind(values: Series) -> Kind:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    return _KINDS.get(pd.api.types.infer_dtype(values, skipna=True), "category")


def _seconds(values: Series, kind: Kind) -> Floats:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if kind == "date":
        times = pd.DatetimeIndex(
            pd.to_datetime(
                values.astype(object) if isinstance(values.dtype, pd.ArrowDtype) else values,
                utc=True,
            )
        )
        return np.asarray(
            (times.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        )
    return np.asarray(pd.to_timedelta(values).dt.total_seconds().to_numpy(float, na_value=np.nan))
