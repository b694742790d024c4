"""Read a column of any type as numbers, and report the entries that cannot be used.

Parsing text entry by entry is slow, so it is read in bulk where possible. If every digit is
replaced by the same digit, a column has few distinct *shapes*. The grammar of ``text.py`` parses
each shape once. Where a shape is a simple number after a simple prefix, such as "p < .222", its
entries need only ``float``.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from math import inf, nan
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdlfdr.advice import Advice
from pdlfdr.aliases import Array, Vector
from pdlfdr.inputs.text import Relation
from pdlfdr.messages import MOST_LISTED, CoercedWarning, show, warn
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

RowLabels: TypeAlias = Callable[[Ints], Sequence[Hashable]]
Parser: TypeAlias = Callable[[str], tuple[Relation, float]]

# These are round figures, which affect only the speed.
_N_PROBED = 2000  # About this many entries are sampled to see whether a column repeats its values.
_MIN_PROBED_ROWS = 5000  # Only a column that is longer than this is sampled.
_MOSTLY_DISTINCT = 0.9  # Above this share of distinct entries, factorising saves no time.
_MIN_BULK = 100  # Up to this many texts are read one by one.
# An error message picks its examples from this many of the bad entries. It is a round figure.
_MAX_EXAMINED = 10_000
# errors="coerce" is not advised where it would drop more than this share of the entries.
_MOST_DROPPED = 0.8

# These are the spellings of yes, no and missing.
_FLAGS = {"true": 1.0, "1": 1.0, "1.0": 1.0, "false": 0.0, "0": 0.0, "0.0": 0.0, "": nan}
_SAME_DIGIT = bytes.maketrans(b"0123456789", b"2222222222")  # This turns a text into its shape.
# This matches the shapes that can be read in bulk, such as "p < .222*".
_SIMPLE = re.compile(rb"[pP ]*[=<>]* *-?(?:2+(?:[.,]2+)?|[.,]2+)(?:[eE][+-]?2+)?[* ]*")
_DECORATION = b"pP=<>* "  # These characters are stripped from such an entry to leave its number.
_POINT = bytes.maketrans(b",", b".")  # This turns a decimal comma into a point.


class Entries(NamedTuple):
    """A column's numbers, and each entry's ``Relation``, which is None for a numeric column."""

    value: Floats
    relation: NDArray[np.int8] | None


def read(column: Vector, argument: str, parser: Parser) -> Entries:
    """Convert a one-dimensional array or Series."""
    kind = column.dtype.kind
    if kind in "fiu":
        if isinstance(column.dtype, np.dtype):
            return Entries(_with_quiet_nan(np.asarray(column)), None)
        return Entries(pd.Series(column).to_numpy(dtype=np.float64, na_value=nan), None)
    if kind in "bcmM":
        held = "booleans" if kind == "b" else f"values of type {column.dtype}"
        raise ValueError(f"{argument}= holds {held}; it needs real numbers, or text.")
    if isinstance(column.dtype, np.dtype):
        column = np.asarray(column, dtype=object)
        inferred = pd.api.types.infer_dtype(column)
        if inferred == "floating" and not pd.isna(column).any():
            return Entries(column.astype(np.float64), None)
        if inferred != "string":
            # True would be taken for 1 when hashed, and a list cannot be hashed.
            column = np.fromiter(map(_hashable, column), dtype=object, count=len(column))
    probe = np.asarray(column[:: max(len(column) // _N_PROBED, 1)], dtype=object)
    if len(column) > _MIN_PROBED_ROWS and len(pd.unique(probe)) > _MOSTLY_DISTINCT * len(probe):
        return _parse(np.asarray(column, dtype=object), parser)
    codes, distinct = pd.factorize(column)
    distinct_or_missing = np.append(np.asarray(distinct, dtype=object), np.array([None]))
    value, relation = _parse(distinct_or_missing, parser)
    assert relation is not None
    return Entries(value[codes], relation[codes])


def _with_quiet_nan(numbers: Array) -> Floats:
    """Convert to float64 with ordinary NaN. R's NA is a signalling NaN, which makes NumPy warn."""
    value = numbers
    if numbers.dtype != np.float64:
        with np.errstate(invalid="ignore"):
            value = numbers.astype(np.float64)
    missing = np.isnan(value)
    return np.where(missing, nan, value) if np.count_nonzero(missing) else value


def _parse(entries: Array, parser: Parser) -> Entries:
    value = np.full(len(entries), nan)
    relation = np.full(len(entries), Relation.MISSING, np.int8)
    rest = np.flatnonzero(~pd.isna(entries))
    if len(rest) > _MIN_BULK and pd.api.types.infer_dtype(entries[rest]) == "string":
        simple, value[rest], relation[rest] = _read_in_bulk(entries[rest].tolist(), parser)
        rest = rest[~simple]
    parsed = [_entry(item, parser) for item in entries[rest].tolist()]
    relation[rest] = [item[0] for item in parsed]
    value[rest] = [item[1] for item in parsed]
    return Entries(value, relation)


def read_flags(flags: Vector, labels: RowLabels, argument: str, problem: str) -> Floats:
    """A column of yes and no, of any type, as 1, 0 and NaN."""
    column = pd.Series(flags, copy=False)
    codes, distinct = pd.factorize(column.map(str, "ignore") if column.dtype == object else column)
    meanings = [_FLAGS.get(str(item).strip().casefold(), -1.0) for item in distinct]
    value: Floats = np.array([*meanings, nan])[codes]
    refuse(value < 0, column, labels, argument, problem, None)
    return value


def precision(column: Vector) -> type[np.floating[Any]]:
    """The narrowest type of float among the entries, whatever wraps them."""
    dtype: Any = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return precision(pd.Series(dtype.categories))
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    dtype = getattr(dtype, "value_type", dtype)  # Arrow's categories
    if hasattr(dtype, "to_pandas_dtype"):
        dtype = np.dtype({"float": "f4", "halffloat": "f2"}.get(str(dtype), "f8"))
    dtype = getattr(dtype, "subtype", getattr(dtype, "numpy_dtype", dtype))
    kinds = set(map(type, column)) if dtype == np.dtype(object) else {dtype.type}
    return np.float16 if np.float16 in kinds else np.float32 if np.float32 in kinds else np.float64


def _hashable(item: object) -> object:
    if isinstance(item, bool | np.bool_):
        return "boolean"
    if isinstance(item, Decimal):
        return nan if item.is_nan() else float(item)
    return item if pd.api.types.is_hashable(item) else "unhashable"


def _entry(item: object, parser: Parser) -> tuple[Relation, float]:
    if isinstance(item, str):
        return parser(item)
    if isinstance(item, bytes):
        return parser(item.decode(errors="replace"))
    if isinstance(item, bool) or not isinstance(item, Real | Decimal):
        return Relation.UNREADABLE, nan
    try:
        return Relation.EQUAL, float(item)
    except OverflowError:
        return Relation.EQUAL, inf


def refuse(
    bad: Bools, column: Vector, labels: RowLabels, argument: str, problem: str, errors: str | None
) -> None:
    """Raise, or with ``errors="coerce"`` warn, showing a row for each of the first bad values.

    ``errors=None`` is for a column to which that option does not apply.
    """
    rows = np.flatnonzero(bad)
    if not len(rows):
        return
    first = rows[:_MAX_EXAMINED]
    shown = pd.Series([show(item) for item in column.take(first)])
    chosen = np.sort(np.argsort(shown.duplicated().to_numpy(), kind="stable")[:MOST_LISTED])
    examples = ", ".join(
        f"{shown[i]} (row {show(label)})"
        for i, label in zip(chosen, labels(first[chosen]), strict=True)
    )
    count = "1 entry" if len(rows) == 1 else f"{len(rows):,} entries"
    seen = f"{argument}= has {count} that cannot be used"
    message = f"{seen}: {examples}. {problem}"
    if errors != "coerce":
        way_out = ' Pass errors="coerce" to treat such entries as missing.'
        # Dropping most of a column is no solution, so errors="coerce" is then not suggested.
        drops_most = len(rows) > max(_MOST_DROPPED * pd.notna(column).sum(), 1)
        raise ValueError(message + (way_out if errors and not drops_most else ""))
    advice = Advice(f"{seen}:", f"{examples}. {problem} They count as missing.")
    warn(CoercedWarning, advice, topic=argument)


def _read_in_bulk(texts: list[str], parser: Parser) -> tuple[Bools, Floats, NDArray[np.int8]]:
    """Return which texts could be read in bulk, with their numbers and relations."""
    joined = "\n".join(texts).encode("ascii", "replace")
    value = np.full(len(texts), nan)
    if joined.count(b"\n") != len(texts) - 1:
        return np.zeros(len(texts), dtype=bool), value, np.zeros(len(texts), dtype=np.int8)
    codes, shapes = pd.factorize(np.array(joined.translate(_SAME_DIGIT).split(b"\n"), dtype=object))
    kinds = [
        parser(shape.decode())[0] if _SIMPLE.fullmatch(shape) else Relation.UNREADABLE
        for shape in shapes
    ]
    relation = np.array(kinds, dtype=np.int8)[codes]
    simple = relation < Relation.MISSING
    numbers = np.array(joined.translate(_POINT, _DECORATION).split(b"\n"), dtype=object)
    value[simple] = numbers[simple].astype(np.float64)
    # The grammar has rules of its own for 0 and for 1, which a shape cannot show.
    simple &= (value != 0) & (value != 1)
    return simple, value, relation
