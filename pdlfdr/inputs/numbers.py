"""The reader for every column of numbers other than p-values."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from pdlfdr.aliases import Series, Vector
from pdlfdr.inputs import entries, text
from pdlfdr.stats.arrays.segments import Bools, Floats

# A rule is a function that flags the allowed values, and a description of them for messages.
Rule = tuple[Callable[[Floats], Bools], str]
FINITE: Rule = (np.isfinite, "a finite number")
POSITIVE: Rule = (lambda v: (v > 0) & (v < np.inf), "a finite number above 0")
NOT_NEGATIVE: Rule = (lambda v: (v >= 0) & (v < np.inf), "a finite number, 0 or more")

# These arguments are never in the thousands, so a comma in them is a decimal comma.
_SMALL = ("t", "z", "r", "neg_log10")
# These arguments are seldom fractions, so even a point in them may separate thousands.
_COUNTS = ("df", "df2", "n", *(f"counts[{i}]" for i in range(4)))
_THOUSANDS = re.compile(r"\W*[1-9][0-9]{0,2}[.,][0-9]{3}\W*")
DecimalMarks: TypeAlias = frozenset[tuple[str, str]]
# Published tables print these arguments in brackets. Any other number in brackets may be negative,
# as in accounting.
_BRACKETED = ("se", "log_se", "ratio_se", "variance")
# Each pattern finds text that is nearly a number, and has a sentence on why it cannot be read.
_CAUSES = {
    re.compile(
        r"[0-9]\s*%"
    ): "Some have per cent signs: strip those, in every column of that unit.",
    re.compile(r"[0-9][\s'’_][0-9]{3}\b|[0-9][.,][0-9]{3}[.,][0-9]"): "Some have thousands "
    "separators: remove those.",
    re.compile(
        r"^\s*[(\[].*[0-9].*[)\]]\s*$"
    ): "Some are in brackets: strip those, and mind any sign.",
}


def _in_brackets(entry: str) -> tuple[text.Relation, float]:
    match = re.fullmatch(r"\s*(?:\((.*)\)|\[(.*)\])\s*", entry)
    return text.read_statistic(match[1] or match[2] or "" if match else entry)


def read(
    column: Vector,
    name: str,
    rule: Rule,
    labels: entries.RowLabels,
    errors: str | None,
    marks: DecimalMarks | None = None,
    what: str = "Each",
) -> Floats:
    """Read a column as numbers that obey the ``rule``, and report the entries that do not.

    If the column is one piece of a larger table, ``marks`` must be the ``decimal_marks`` of the
    whole table.
    """
    parser = _in_brackets if name in _BRACKETED else text.read_statistic
    value, relation = entries.read(column, name, parser)
    bad = ~rule[0](value) & ~np.isnan(value)
    problem = f"{what} must be {rule[1]}."
    if relation is not None:
        basic_problem = problem
        unreadable = relation == text.Relation.UNREADABLE
        bad |= unreadable
        examples = _texts(column.take(np.flatnonzero(unreadable)[:1000]))
        problem += "".join(
            f" {explanation}"
            for pattern, explanation in _CAUSES.items()
            if any(map(pattern.search, examples))
        )
        marks = decimal_marks({name: column}) if marks is None else marks
        unclear = _unclear(column, name, marks) if name not in _SMALL else np.False_
        if unclear.any():
            bad |= unclear
            problem += ' "1,234" and "1.234" could show decimals or thousands: convert such text.'
        if problem != basic_problem and errors != "coerce":
            # Entries that can be mended should not be dropped, so the message does not suggest
            # that.
            errors = None
    entries.refuse(bad, column, labels, name, problem, errors)
    return np.where(bad, np.nan, value)


def _texts(column: Vector) -> Series:
    items = pd.Series(np.asarray(column, dtype=object), dtype=object)
    return items.map(lambda item: item if isinstance(item, str) else "")


def may_be_unclear(name: str, dtype: object) -> bool:
    """Tell whether the meaning of an entry such as "1,234" can depend on the other entries."""
    return name not in _SMALL and getattr(dtype, "kind", "O") not in "fiu"


def decimal_marks(given: Mapping[str, Vector]) -> DecimalMarks:
    """Return the pairs (column, "," or ".") for which some entry proves it is a decimal mark."""
    return frozenset(
        (name, mark)
        for name, column in given.items()
        if may_be_unclear(name, column.dtype)
        for distinct in [
            [item for item in _texts(column).unique() if not _THOUSANDS.fullmatch(item)]
        ]
        for mark in ",."
        if any(mark in item and _in_brackets(item)[0] == text.Relation.EQUAL for item in distinct)
    )


def _unclear(column: Vector, name: str, marks: DecimalMarks) -> Bools:
    """Flag entries like "1,234", unless other entries prove that their mark is a decimal mark."""
    texts = _texts(column)
    comma = (name, ",") in marks
    # A covariate is taken for a count if some of its entries are three-digit integers.
    is_count = name in _COUNTS or (name == "covariates" and texts.str.fullmatch("[0-9]{3}").any())
    point = (name, ".") in marks or not (is_count or comma)
    doubtful = filter(_THOUSANDS.fullmatch, texts.unique())
    return texts.isin(
        [item for item in doubtful if not (comma if "," in item else point)]
    ).to_numpy()
