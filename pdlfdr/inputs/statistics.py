"""P-values from test statistics, by survival functions so that small ones keep their digits."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping

import numpy as np
import pandas as pd

from pdlfdr.aliases import Vector
from pdlfdr.inputs import columns, text
from pdlfdr.stats.arrays.segments import Bools, Floats

_FORMS = (
    ("t", "df"),
    ("z",),
    ("f", "df", "df2"),
    ("chi2", "df"),
    ("r", "n"),
    ("estimate", "se"),
    ("estimate", "se", "df"),
    ("estimate", "interval"),
    ("estimate", "interval", "df"),
    ("neg_log10",),
)
_UNSIGNED = ("f", "chi2", "neg_log10")

_Rule = tuple[Callable[[Floats], Bools], str]
_FINITE: _Rule = (np.isfinite, "a finite number")
_POSITIVE: _Rule = (lambda v: (v > 0) & (v < np.inf), "a finite number above 0")
_NOT_NEGATIVE: _Rule = (lambda v: (v >= 0) & (v < np.inf), "a finite number, 0 or more")
_RULES: dict[str, _Rule] = {
    "df": (lambda v: v > 0, "a number above 0"),
    "df2": (lambda v: v > 0, "a number above 0"),
    "se": _POSITIVE,
    "r": (lambda v: np.abs(v) <= 1, "a number from -1 to 1"),
    "n": (lambda v: (v > 2) & (v < np.inf), "a sample size above 2"),
    "f": _NOT_NEGATIVE,
    "chi2": _NOT_NEGATIVE,
    "neg_log10": (lambda v: v >= 0, "0 or more"),
}
# These are never in the thousands, so a comma in them is a decimal comma.
_SMALL = ("t", "z", "r", "neg_log10")
# These are seldom fractions, so even a point in them may mark thousands.
_COUNTS = ("df", "df2", "n")
_THOUSANDS = re.compile(r"\W*[1-9][0-9]{0,2}[.,][0-9]{3}\W*")


def check_form(given: Collection[str], alternative: str, log: bool) -> None:
    """Refuse arguments that do not describe exactly one kind of statistic."""
    if not any(set(form) == set(given) for form in _FORMS):
        got = ", ".join(f"{name}=" for name in given) or "none"
        forms = "; ".join(", ".join(f"{name}=" for name in form) for form in _FORMS)
        raise ValueError(f"add_p_value needs one of these sets of arguments: {forms}. Got {got}.")
    if log and "interval" not in given:
        raise ValueError(
            "log=True goes with estimate= and interval=. With se=, give the log of the ratio as "
            "estimate=, and the standard error of that log."
        )
    if set(given) & {"less": set(_UNSIGNED), "greater": {"neg_log10"}}.get(alternative, set()):
        raise ValueError(
            f"alternative={alternative!r} needs a statistic with a sign. F and chi-square tests "
            "use their upper tail, and neg_log10= is already a p-value."
        )


def p_values(
    given: Mapping[str, Vector],
    labels: columns.RowLabels,
    alternative: str,
    log: bool,
    level: float,
    errors: str,
) -> Floats:
    """Compute p-values from columns named as in ``add_p_value``; an interval has two columns."""
    from scipy import special

    default = _POSITIVE if log else _FINITE
    v = {
        name: _read(column, name, _RULES.get(name, default), labels, errors)
        for name, column in given.items()
    }
    if "neg_log10" in v:
        return np.asarray(10.0 ** -v["neg_log10"])
    if "f" in v:
        both = np.isinf(v["df"]) & np.isinf(v["df2"])
        columns.refuse(
            both, given["df"], labels, "df", "Only one of df and df2 can be infinite.", errors
        )
        return _f_tail(v["f"], np.where(both, np.nan, v["df"]), v["df2"])
    if "chi2" in v:
        endless = np.isinf(v["df"])
        columns.refuse(endless, given["df"], labels, "df", "For chi2 each must be finite.", errors)
        v["df"] = np.where(endless, np.nan, v["df"])
        return np.asarray(special.chdtrc(v["df"], v["chi2"]))

    # With this many degrees of freedom, t is normal to the last digit.
    df = np.minimum(v["df"], 1e25) if "df" in v else None
    with np.errstate(divide="ignore", over="ignore"):
        if "r" in v:
            df = v["n"] - 2
            statistic = v["r"] * np.sqrt(df / ((1 - v["r"]) * (1 + v["r"])))
        elif "interval[0]" in v:
            estimate, lower, upper = (v[k] for k in ("estimate", "interval[0]", "interval[1]"))
            bad = (lower >= upper) | (estimate < lower) | (estimate > upper)
            problem = "An interval must have lower < upper, with the estimate between them."
            columns.refuse(bad, given["interval[0]"], labels, "interval", problem, errors)
            if log:
                estimate, lower, upper = np.log([estimate, lower, upper])
            share = 0.5 + level / 2
            reach = special.ndtri(share) if df is None else special.stdtrit(df, share)
            statistic = estimate * 2 * reach / np.where(bad, np.nan, upper - lower)
        elif "se" in v:
            statistic = v["estimate"] / v["se"]
        else:
            statistic = v["t" if "t" in v else "z"]
    edge = {"less": statistic, "greater": -statistic, "two-sided": -np.abs(statistic)}[alternative]
    tail: Floats = special.ndtr(edge) if df is None else special.stdtr(df, edge)
    return np.minimum(2 * tail, 1.0) if alternative == "two-sided" else tail


def _f_tail(f: Floats, df: Floats, df2: Floats) -> Floats:
    """With infinite degrees of freedom on one side, F is a chi-square, or the inverse of one."""
    from scipy import special

    with np.errstate(all="ignore"):
        limit = np.where(np.isinf(df2), special.chdtrc(df, f * df), special.chdtr(df2, df2 / f))
        return np.asarray(np.where(np.isinf(df + df2), limit, special.fdtrc(df, df2, f)))


def _read(column: Vector, name: str, rule: _Rule, labels: columns.RowLabels, errors: str) -> Floats:
    value, relation = columns.read(column, name, text.read_statistic)
    bad = ~rule[0](value) & ~np.isnan(value)
    problem = f"Each must be {rule[1]}."
    if relation is not None:
        bad |= relation == text.Relation.UNREADABLE
        unclear = _unclear(column, name in _COUNTS) if name not in _SMALL else np.False_
        if unclear.any():
            bad |= unclear
            problem += ' "1,234" and "1.234" could show decimals or thousands: convert such text.'
    columns.refuse(bad, column, labels, name, problem, errors)
    return np.where(bad, np.nan, value)


def _unclear(column: Vector, counts: bool) -> Bools:
    """Entries like "1,234", unless others show that this mark is the column's decimal one."""
    entries = pd.Series(np.asarray(column, dtype=object), dtype=object)
    typed = entries.map(lambda item: item if isinstance(item, str) else "")
    distinct = typed.unique()
    doubtful = {item for item in distinct if _THOUSANDS.fullmatch(item)}

    def is_decimal(mark: str) -> bool:
        others = (item for item in distinct if mark in item and item not in doubtful)
        return any(text.read_statistic(item)[0] == text.Relation.EQUAL for item in others)

    comma = is_decimal(",")
    point = is_decimal(".") or not (counts or comma)
    unclear = [item for item in doubtful if not (comma if "," in item else point)]
    return typed.isin(unclear).to_numpy()
