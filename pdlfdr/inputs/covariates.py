"""Read covariates of any type as numbers: values, times, or the codes of categories."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Series, Vector
from pdlfdr.inputs import entries, numbers, text
from pdlfdr.messages import CovariateWarning, show, warn
from pdlfdr.stats.arrays.segments import Floats

Kind = Literal["number", "date", "duration", "category"]
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(_NUMBERS, "number"),
    **dict.fromkeys(("datetime64", "datetime", "date", "period"), "date"),
    **dict.fromkeys(("timedelta64", "timedelta"), "duration"),
}
# Text counts as numbers or dates if over _MANY of its distinct entries look like them, and also
# over the share _NEARLY_ALL. Fewer entries may well be labels, and lose little as categories. Both
# are round figures.
_MANY = 20
_NEARLY_ALL = 0.8
_WHOLE = re.compile(r"[0-9]+")
_NUMERIC = re.compile(r"[\s(\[]*[-+−]?[0-9.,][0-9.,\s'’]*(?:[eE][-+]?[0-9]+)?[\s%)\]]*")
_DATE = re.compile(
    r"[0-9]{4}-(?:0[1-9]|1[0-2])(?:-[0-9]{2}|$)|[0-9]{4}/[0-9]{1,2}/[0-9]{1,2}\b"
    r"|[0-9]{1,2}([-/.])[0-9]{1,2}\1[0-9]{4}\b|[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}\b"
    r"|(?:[0-9]{1,2}[- ]?)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?"
    r"(?:[0-9]{1,2}, )?(?:19|20)[0-9]{2}\b",
    re.IGNORECASE,
)
# This matches codes with several points, such as the enzyme number "2.4.1.5".
_CODE = re.compile(r"[0-9]+\.[0-9]{1,2}(?:\.[0-9]+)+")
# A column of integers with a few words among them, such as chromosomes 1 to 22, X and Y, holds
# labels if it has at most this many distinct entries.
_MOST_LABELS = 50
_OR_LABELS = '. For labels, use .astype("category")'


class Coding(NamedTuple):
    """How one covariate is turned into numbers. A Calibrator keeps it, to read new data alike."""

    name: Hashable
    kind: Kind
    categories: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, name: Hashable, column: Vector) -> Coding:
        values = pd.Series(column, copy=False)
        if (kind := _kind(values, name)) != "category":
            return cls(name, kind)
        try:
            distinct = pd.factorize(column, sort=True)[1]
        except TypeError:  # Values that cannot be compared are put in the order of their text.
            distinct = sorted(pd.factorize(column)[1], key=repr)  # type: ignore[assignment]
        categories = tuple(pd.Series(distinct).tolist())
        is_text = not isinstance(values.dtype, pd.CategoricalDtype) and len(categories) > _MANY
        n_integers = sum(
            isinstance(category, str) and bool(_WHOLE.fullmatch(category))
            for category in categories
        )
        # A column of identifiers needs no warning here, since it is refused later.
        is_text &= 2 * len(categories) <= len(values)
        if is_text and n_integers > _NEARLY_ALL * len(categories):
            advice = Advice(
                f"The covariate {show(name)} holds whole numbers as text.",
                f"They are taken as {len(categories):,} categories with no order.",
                (
                    Remedy("If they are amounts", action="convert them with .astype(float)"),
                    Remedy("If they are labels", action='say so with .astype("category")'),
                ),
            )
            warn(CovariateWarning, advice, topic=name)
        return cls(name, kind, categories)

    def read(
        self, column: Vector, labels: entries.RowLabels, errors: str, argument: str = "covariates"
    ) -> Floats:
        """Return the column as numbers: NaN for a missing value, and -1 for an unknown category."""
        values = pd.Series(column, copy=False)
        kind = _kind(values, self.name)
        if self.kind == "category":
            codes, distinct = pd.factorize(values)
            known = {category: i for i, category in enumerate(self.categories)}
            return np.array([*(known.get(value, -1.0) for value in distinct.tolist()), np.nan])[
                codes
            ]
        if values.isna().all():
            return np.full(len(values), np.nan)
        if kind != self.kind and not (kind == "category" and values.dtype.kind in "OUT"):
            raise ValueError(
                f"{argument}={show(self.name)} holds a {kind}, but was fitted as a {self.kind}."
            )
        if self.kind == "number":
            rule = (
                np.isfinite,
                f"a finite number; for a log of 0, pass the raw values{_OR_LABELS}",
            )
            return numbers.read(column, argument, rule, labels, errors, what=show(self.name))
        seconds = _seconds(values, self.kind)
        bad = np.isnan(seconds) & values.notna().to_numpy()
        bad[bad] = [not _is_missing(item) for item in values[bad]]
        problem = f"{show(self.name)} must be a {self.kind}, as a date type or as 2024-03-15"
        problem += f" (see pd.to_datetime){_OR_LABELS}."
        is_other_form = any(_looks_like(item) == "date" for item in values[bad][:1000])
        policy = None if is_other_form and errors != "coerce" else errors
        entries.refuse(bad, column, labels, argument, problem, policy)
        return seconds


def _is_missing(item: object) -> bool:
    return isinstance(item, str) and text.read_statistic(item)[0] == text.Relation.MISSING


def _looks_like(item: object) -> Kind:
    if isinstance(item, str):
        if _DATE.match(item):
            return "date"
        return "number" if _NUMERIC.fullmatch(item) and not _CODE.fullmatch(item) else "category"
    # Python's dates have this method, and so do the dates of climate models' calendars.
    if hasattr(item, "toordinal"):
        return "date"
    return (
        "number" if isinstance(item, Real | Decimal) and not isinstance(item, bool) else "category"
    )


def _kind(values: Series, name: Hashable) -> Kind:
    """Decide whether a column holds numbers, dates, durations or categories.

    If its type does not tell, it is of the kind that nearly all its distinct entries look like,
    provided that they are many. Otherwise it holds categories.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if (kind := _KINDS.get(pd.api.types.infer_dtype(values, skipna=True))) is not None:
        return kind
    try:
        distinct = [item for item in values.dropna().unique() if not _is_missing(item)]
    except (TypeError, NotImplementedError) as error:
        raise ValueError(
            f"covariates={show(name)} holds lists or the like. Each entry must be one number, date "
            "or label."
        ) from error
    if all(isinstance(item, str) and _WHOLE.fullmatch(item) for item in values.dropna().unique()):
        return "category"
    numeric = [item for item in distinct if _looks_like(item) == "number"]
    are_integers = all(isinstance(item, str) and _WHOLE.fullmatch(item) for item in numeric)
    if numeric and are_integers and len(numeric) < len(distinct) <= _MOST_LABELS:
        return "category"
    kind, count = (
        Counter(map(_looks_like, distinct)).most_common(1)[0] if distinct else ("number", 0)
    )
    is_pure = count == len(distinct) and not any(isinstance(item, str) for item in distinct)
    return kind if is_pure or count > max(_MANY, _NEARLY_ALL * len(distinct)) else "category"


def _since_1970(item: Any) -> float:
    """Return the seconds since 1970 in the date's own calendar, for any year."""
    if not hasattr(item, "toordinal"):
        return np.nan
    clock = dict.fromkeys(("hour", "minute", "second", "microsecond") * hasattr(item, "hour"), 0)
    return float((item - item.replace(year=1970, month=1, day=1, **clock)).total_seconds())


def _seconds(values: Series, kind: Kind) -> Floats:
    if kind == "duration":
        spans = pd.to_timedelta(values, errors="coerce")
        return np.asarray(spans.dt.total_seconds().to_numpy(float, na_value=np.nan))
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    values = values.astype(object) if isinstance(values.dtype, pd.ArrowDtype) else values
    is_object = values.dtype == object
    # The dates of cftime cannot be converted by pandas, nor in pandas 2 can dates before 1677. They
    # are computed one by one below.
    convertible = (
        values.where(values.map(lambda item: not hasattr(item, "calendar")))
        if is_object
        else values
    )
    times = pd.DatetimeIndex(
        pd.to_datetime(convertible, utc=True, errors="coerce", format="ISO8601")
    )
    seconds = np.array(
        (times.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    )
    unconverted = np.flatnonzero(np.isnan(seconds) & values.notna().to_numpy())
    seconds[unconverted] = [_since_1970(item) for item in values.iloc[unconverted]]
    return seconds
