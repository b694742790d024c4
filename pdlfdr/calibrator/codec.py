"""Group keys and small tables as JSON values, with their types."""

from __future__ import annotations

import datetime as dt
import math
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_GROUPER = ("key", "level", "closed", "label", "origin", "offset")


def encode(value: Any) -> Any:
    """JSON's own types stand for themselves; any other becomes ``{tag: content}``."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, pd.Grouper):
        fields = {name: encode(getattr(value, name)) for name in _GROUPER}
        return {"grouper": fields | {"freq": value.freq.freqstr}}  # type: ignore[union-attr]
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    if isinstance(value, float) and math.isinf(value):
        return {"float": str(value)}
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, dt.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        named = stamp.tz is not None and not isinstance(stamp.tz, dt.timezone)
        return {"timestamp": [stamp.isoformat(), _zone(stamp) if named else None]}
    if isinstance(value, dt.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).value}
    if isinstance(value, dt.date | dt.time):
        return {"date" if isinstance(value, dt.date) else "time": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode(value.left), encode(value.right), value.closed]}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    raise ValueError(
        f"The key {value!r} is a {type(value).__name__}, which JSON cannot hold. "
        "Convert the keys to text before fitting, or pickle the Calibrator."
    )


def _zone(stamp: pd.Timestamp) -> str | None:
    return getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)


def decode(stored: Any) -> Any:
    if not isinstance(stored, dict | list):
        return stored
    ((tag, content),) = stored.items()  # type: ignore[union-attr]
    match tag:
        case "tuple":
            return tuple(map(decode, content))
        case "grouper":
            return pd.Grouper(freq=content["freq"], **{n: decode(content[n]) for n in _GROUPER})
        case "timestamp":
            stamp = pd.Timestamp(content[0])
            return stamp if content[1] is None else stamp.tz_convert(content[1])
        case "period":
            return pd.Period(ordinal=content[0], freq=content[1])
        case "interval":
            return pd.Interval(decode(content[0]), decode(content[1]), content[2])
    simple: dict[str, Any] = {
        "float": float,
        "timedelta": pd.Timedelta,
        "date": dt.date.fromisoformat,
        "time": dt.time.fromisoformat,
        "decimal": Decimal,
        "bytes": bytes.fromhex,
    }
    return simple[tag](content)


def encode_frame(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [{"name": encode(name), **_encode_column(column)} for name, column in frame.items()]


def _encode_column(column: Any) -> dict[str, Any]:
    stored: dict[str, Any] = {"dtype": str(column.dtype)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        stored["categories"] = _encode_column(column.dtype.categories)
        stored["ordered"] = bool(column.dtype.ordered)
    return stored | {"values": [encode(value) for value in column.tolist()]}


def decode_frame(stored: list[dict[str, Any]]) -> pd.DataFrame:
    if len({len(column["values"]) for column in stored}) != 1:
        raise ValueError("columns of unequal length")
    frame = pd.DataFrame(dict(enumerate(map(_decode_column, stored))))
    frame.columns = pd.Index([decode(column["name"]) for column in stored], tupleize_cols=False)
    return frame


def _decode_column(stored: dict[str, Any]) -> pd.Series[Any]:
    values = pd.Series([decode(value) for value in stored["values"]], dtype=object)
    dtype = stored["dtype"]
    if dtype == "category":
        categories = pd.Index(_decode_column(stored["categories"]))
        return values.astype(pd.CategoricalDtype(categories, stored["ordered"]))
    if dtype == "str":  # pandas 2 would turn a missing value into the text "None"
        return values.infer_objects() if len(values) else values.astype(str)
    try:
        return values.astype(dtype)
    except (TypeError, ImportError, NotImplementedError):
        return values.infer_objects()  # a type that this installation lacks, such as Arrow's
