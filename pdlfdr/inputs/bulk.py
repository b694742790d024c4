"""Read many typed entries at once.

With every digit made the same, a column has few distinct *shapes*. The grammar reads one entry of
each shape, and where that is a plain number behind a plain label, the rest need only ``float``.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from math import nan

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdlfdr.inputs.text import Relation
from pdlfdr.stats.arrays.segments import Bools, Floats

_SAME_DIGIT = bytes.maketrans(b"0123456789", b"2222222222")
_SIMPLE = re.compile(rb"[pP ]*[=<>]* *-?(?:2+(?:[.,]2+)?|[.,]2+)(?:[eE][+-]?2+)?[* ]*")
_DECORATION = b"pP=<>* "
_POINT = bytes.maketrans(b",", b".")


def read(
    texts: list[str], parser: Callable[[str], tuple[Relation, float]]
) -> tuple[Bools, Floats, NDArray[np.int8]]:
    """Which entries could be read this way, with their numbers and relations."""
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
