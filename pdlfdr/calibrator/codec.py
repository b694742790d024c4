"""Group keys and small tables as JSON values, with their types."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import pandas_dtype
from pandas.tseries.frequencies import to_offset
from pandas.tseries.offsets import BaseOffset

from pdlfdr.aliases import Index, Series
from pdlfdr.messages import optional, show

# What ``json.loads`` gives, and ``json.dumps`` takes.
Json: TypeAlias = Any

_GROUPER = ("key", "level", "closed", "label", "origin", "offset")
_CLOCK = ("year", "month", "day", "hour", "minute", "second", "microsecond")
# Stored text could otherwise exhaust the memory. This limits the digits of a decimal key, and the
# bytes in one entry of a column.
LARGEST_KEY = 4096


def encode(value: object) -> Json:
    """Encode a key. JSON's own types are kept, and any other becomes ``{tag: content}``."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, pd.Grouper):
        fields = {name: encode(getattr(value, name)) for name in _GROUPER}
        return {"grouper": fields | {"freq": _encode_offset(value.freq)}}
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    if isinstance(value, float) and math.isinf(value):
        return {"float": str(value)}
    # Many readers of JSON would round such an integer.
    if isinstance(value, int) and abs(value) >= 2**53:
        return {"int": str(value)}
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, dt.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        named = stamp.tz is not None and not isinstance(stamp.tz, dt.timezone)
        return {"timestamp": [stamp.isoformat(), _zone(stamp) if named else None]}
    if isinstance(value, dt.timedelta | np.timedelta64):
        return {"timedelta": encode(pd.Timedelta(value).value)}
    if isinstance(value, dt.date | dt.time):
        return {"date" if isinstance(value, dt.date) else "time": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [encode(value.ordinal), value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode(value.left), encode(value.right), value.closed]}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if type(value).__module__.startswith("cftime"):
        parts = [getattr(value, name) for name in (*_CLOCK, "calendar", "has_year_zero")]
        return {"cftime": [type(value).__name__, *parts]}
    raise ValueError(f"the key {show(value)} is a {type(value).__name__}, which JSON cannot hold")


def _encode_offset(freq: Any) -> Json:
    """Encode a frequency by its name, or in full if the name omits something, such as holidays."""
    with suppress(ValueError):
        if "calendar" not in freq.kwds and to_offset(freq.freqstr) == freq:
            return freq.freqstr
    if getattr(pd.offsets, type(freq).__name__, None) is not type(freq):
        raise ValueError(f"the frequency {show(freq)} is not one of pandas' own")
    options = dict(freq.kwds)
    if (calendar := options.pop("calendar", None)) is not None:
        options["holidays"] = tuple(calendar.holidays.tolist())
        options["weekmask"] = "".join("01"[day] for day in calendar.weekmask.tolist())
    stored = {
        name: encode(tuple(value) if isinstance(value, list) else value)
        for name, value in options.items()
    }
    return [type(freq).__name__, freq.n, freq.normalize, stored]


def _decode_offset(stored: Json) -> BaseOffset:
    if isinstance(stored, str):
        return to_offset(stored)
    name, n, normalize, options = stored
    kind = getattr(pd.offsets, name)
    if not issubclass(kind, BaseOffset):
        raise ValueError("invalid frequency")
    freq: BaseOffset = kind(n, normalize, **{key: decode(value) for key, value in options.items()})
    return freq


def _decode_calendar_date(name: str, *parts: Json) -> object:
    cftime = optional("cftime", "cftime")
    *clock, calendar, has_year_zero = parts
    kind = getattr(cftime, name)
    if not issubclass(kind, cftime.datetime) or abs(clock[0]) > 10**7:
        raise ValueError("invalid date")
    calendar_option = {"calendar": calendar} if kind is cftime.datetime else {}
    return kind(*clock, has_year_zero=has_year_zero, **calendar_option)


def _decode_decimal(text: str) -> Decimal:
    value = Decimal(text)
    if len(text) > LARGEST_KEY or value.is_nan() or abs(value.adjusted()) > LARGEST_KEY:
        raise ValueError(
            f"a decimal key may have {LARGEST_KEY:,} digits at most, which is the limit"
        )
    return value


def _zone(stamp: pd.Timestamp) -> str | None:
    return getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)


def decode(stored: Json) -> Any:
    if not isinstance(stored, dict | list):
        return stored
    ((tag, content),) = stored.items()  # type: ignore[union-attr]
    match tag:
        case "tuple":
            return tuple(map(decode, content))
        case "grouper":
            return pd.Grouper(
                freq=_decode_offset(content["freq"]), **{n: decode(content[n]) for n in _GROUPER}
            )
        case "cftime":
            return _decode_calendar_date(*content)
        case "timestamp":
            stamp = pd.Timestamp(content[0])
            return stamp if content[1] is None else stamp.tz_convert(content[1])
        case "period":
            return pd.Period(ordinal=decode(content[0]), freq=content[1])
        case "interval":
            return pd.Interval(decode(content[0]), decode(content[1]), content[2])
    simple: dict[str, Callable[[Json], object]] = {
        "float": float,
        "int": int,
        "timedelta": lambda count: pd.Timedelta(decode(count)),
        "date": dt.date.fromisoformat,
        "time": dt.time.fromisoformat,
        "decimal": _decode_decimal,
        "bytes": bytes.fromhex,
    }
    return simple[tag](content)


def encode_frame(frame: pd.DataFrame) -> list[dict[str, Json]]:
    return [{"name": encode(name), **_encode_column(column)} for name, column in frame.items()]


def _encode_column(column: Series | Index) -> dict[str, Json]:
    stored: dict[str, Json] = {"dtype": str(column.dtype)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        stored["categories"] = _encode_column(column.dtype.categories)
        stored["ordered"] = bool(column.dtype.ordered)
    # The name "string[pyarrow]" is ambiguous, so Arrow's own name is stored too.
    elif isinstance(column.dtype, pd.ArrowDtype):
        stored["arrow"] = str(column.dtype.pyarrow_dtype)
    elif isinstance(column.dtype, pd.StringDtype) and stored["dtype"] == "string":
        stored["dtype"] = f"string[{column.dtype.storage}]"
    return stored | {"values": [encode(value) for value in column.tolist()]}


def decode_frame(stored: list[dict[str, Json]]) -> pd.DataFrame:
    if len({len(column["values"]) for column in stored}) != 1:
        raise ValueError("columns of unequal length")
    frame = pd.DataFrame(dict(enumerate(map(_decode_column, stored))))
    frame.columns = pd.Index([decode(column["name"]) for column in stored], tupleize_cols=False)
    return frame


def _decode_column(stored: dict[str, Json]) -> Series:
    values = pd.Series([decode(value) for value in stored["values"]], dtype=object)
    dtype = stored["dtype"]
    if dtype == "category":
        categories = pd.Index(_decode_column(stored["categories"]))
        return values.astype(pd.CategoricalDtype(categories, stored["ordered"]))
    if dtype == "str":  # In pandas 2, astype would turn a missing value into the text "None".
        return values.infer_objects() if len(values) else values.astype(str)
    try:
        wanted = (
            pd.ArrowDtype(_arrow_type(stored["arrow"]))
            if "arrow" in stored
            else pandas_dtype(dtype)
        )
    except (TypeError, ImportError, NotImplementedError):
        return values.infer_objects()  # This installation lacks the type, as it does without Arrow.
    element_type = getattr(wanted, "subtype", wanted)
    if isinstance(element_type, np.dtype) and (
        element_type.itemsize > LARGEST_KEY or element_type.kind == "V"
    ):
        raise ValueError(
            f"the type {dtype} is over the limit of {LARGEST_KEY:,} bytes, or compound"
        )
    if isinstance(wanted, pd.ArrowDtype):
        return pd.Series(values.tolist(), dtype=wanted)
    try:
        return values.astype(wanted)
    except TypeError:
        return values.infer_objects()


def _arrow_type(name: str) -> Any:
    """The type that Arrow prints under this name."""
    import pyarrow as pa

    if parsed := re.fullmatch(r"timestamp\[(\w+), tz=(.+)\]", name):
        return pa.timestamp(*parsed.groups())
    if parsed := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d{1,3})\)", name):
        return getattr(pa, parsed[1])(int(parsed[2]), int(parsed[3]))
    if parsed := re.fullmatch(r"dictionary<values=(.+), indices=(\w+), ordered=([01])>", name):
        return pa.dictionary(_arrow_type(parsed[2]), _arrow_type(parsed[1]), parsed[3] == "1")
    return pa.type_for_alias(name)
