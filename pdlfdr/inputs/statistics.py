"""P-values from test statistics, by survival functions so that small ones keep their digits."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.aliases import Vector
from pdlfdr.inputs import entries, numbers
from pdlfdr.inputs.numbers import FINITE, NOT_NEGATIVE, POSITIVE, DecimalMarks, Rule, decimal_marks
from pdlfdr.messages import InputWarning, warn
from pdlfdr.stats import fisher
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Signed

_FORMS = (
    ("t", "df"),
    ("z",),
    ("f", "df", "df2"),
    ("chi2", "df"),
    ("r", "n"),
    ("estimate", "se"),
    ("estimate", "se", "df"),
    ("estimate", "log_se"),
    ("estimate", "log_se", "df"),
    ("estimate", "ratio_se"),
    ("estimate", "ratio_se", "df"),
    ("estimate", "variance"),
    ("estimate", "variance", "df"),
    ("estimate", "interval"),
    ("estimate", "interval", "df"),
    ("counts",),
    ("neg_log10",),
    ("p",),
)
ARGUMENTS = tuple(dict.fromkeys(name for form in _FORMS for name in form))
# What add_effects may be asked of each row.
QUESTIONS = ("threshold", "replication_se")
_UNSIGNED = ("p", "f", "chi2", "neg_log10", "counts", "counts[0]")
CELLS = tuple(f"counts[{i}]" for i in range(4))

# The limit of a count. A table takes time as its square root: here, a hundredth of a second.
_MOST = 10**10
_RULES: dict[str, Rule] = {
    "df": (lambda v: v > 0, "a number above 0"),
    "df2": (lambda v: v > 0, "a number above 0"),
    "se": POSITIVE,
    "log_se": POSITIVE,
    "ratio_se": POSITIVE,
    "variance": POSITIVE,
    "r": (lambda v: np.abs(v) <= 1, "a number from -1 to 1"),
    "n": (lambda v: (v > 2) & (v < np.inf), "a sample size above 2"),
    **dict.fromkeys(
        CELLS, (lambda v: (v >= 0) & (v <= _MOST) & (v == np.floor(v)), f"a count up to {_MOST:,}")
    ),
    "f": NOT_NEGATIVE,
    "chi2": NOT_NEGATIVE,
    "neg_log10": (lambda v: v >= 0, "0 or more; if the column holds log10 p, negate it"),
}
# With this many degrees of freedom, t is normal to the last digit.
_MOST_DF = 1e25
# Fewer estimates than this may all be positive by chance.
_FEWEST_RATIOS = 20
# Estimates look like ratios if, on the log scale, their median is this many times closer to 1 than
# their deciles are apart; intervals do if they are this many times more symmetric there. Chosen on
# the ratios and their look-alikes in tests/engine/test_advice.py.
_CLOSER = 4
# The errors' slope on the ratios counts from so many of its own errors: a false alarm in 30,000.
_CLEAR_SLOPE = 4
_LEAST_SIDE = 0.2  # the share of ratios that each side of 1 needs, for the scale to show


def _forms(*, effects: bool) -> list[tuple[str, ...]]:
    return [form for form in _FORMS if form != (("counts",) if effects else ("p",))]


def has_a_form(given: Iterable[str]) -> bool:
    """Whether some of these arguments make a statistic."""
    names = set(given)
    return any(names.issuperset(form) for form in _forms(effects=False))


def narrowed(given: Collection[str], shared: Collection[str], *, effects: bool) -> set[str]:
    """The arguments, less those ``shared`` by a chain that are of another kind of statistic."""
    own = set(given) - set(shared)
    fitting = [form for form in _forms(effects=effects) if own <= set(form) <= set(given)]
    if not own:  # p-values say least, but which of two statistics to read is not for us to guess
        fitting = [form for form in fitting if form != ("p",)] or fitting
    largest = [form for form in fitting if not any(set(form) < set(other) for other in fitting)]
    return set(largest[0] if len(largest) == 1 else given)


def check_form(given: Collection[str], alternative: str, log: bool, *, effects: bool) -> None:
    """Refuse arguments that do not describe exactly one kind of statistic."""
    known = _forms(effects=effects)
    if not any(set(form) == set(given) for form in known):
        got = ", ".join(f"{name}=" for name in given) or "none"
        short = [form for form in known if form[0] != "estimate" or form[-1] != "df"]
        forms = "; ".join(", ".join(f"{name}=" for name in form) for form in short)
        caller = "This" if effects else "add_p_value"
        raise ValueError(
            f"{caller} needs one of these sets of arguments: {forms}. An estimate may also have "
            f"df=. Got {got}."
        )
    if log and not {"interval", "log_se", "ratio_se"} & set(given):
        raise ValueError(
            "log=True goes with estimate= and interval=. For a ratio, pass its standard error as "
            "ratio_se=, or that of its log as log_se=."
        )
    if set(given) & {"less": {"f", "chi2", "neg_log10"}, "greater": {"neg_log10"}}.get(
        alternative, set()
    ):
        raise ValueError(
            f"alternative={alternative!r} needs a statistic with a sign. F and chi-square tests "
            "use their upper tail, and neg_log10= is already a p-value."
        )


@dataclass(frozen=True)
class Conversion:
    """The options of ``add_p_value``, checked. ``null`` is also "controls"."""

    alternative: str
    log: bool
    interval_level: float
    errors: str
    null: str | None
    renews_direction: bool = False
    is_discrete: bool = False
    allows_infinite: bool = False  # whether a t or z may be infinite
    is_quiet: bool = False  # whether its warnings have been given already

    @property
    def fits_null(self) -> bool:
        """Whether the p-values are computed against a null that the data give."""
        return self.null not in (None, "theoretical")


def are_ratios(given: Iterable[str], *, log: bool) -> bool:
    """Whether these arguments give estimates that are fitted as logarithms."""
    return log or bool({"log_se", "ratio_se"} & set(given))


def is_signed(given: Collection[str]) -> bool:
    return not set(given) & set(_UNSIGNED)


def _read_all(
    given: Mapping[str, Vector],
    labels: entries.RowLabels,
    how: Conversion,
    marks: DecimalMarks | None,
) -> dict[str, Floats]:
    default = POSITIVE if are_ratios(given, log=how.log) else FINITE
    if how.allows_infinite and {"t", "z"} & set(given):
        default = (lambda v: ~np.isnan(v), "a number")
    marks = decimal_marks(given) if marks is None else marks
    return {
        name: numbers.read(column, name, _RULES.get(name, default), labels, how.errors, marks)
        for name, column in given.items()
        if name not in QUESTIONS
    }


def read_questions(
    given: Mapping[str, Vector], labels: entries.RowLabels, errors: str, *, is_ratio: bool
) -> dict[str, Any]:
    """Those of ``QUESTIONS``, on the scale on which the effects are fitted."""
    rules = {"threshold": POSITIVE if is_ratio else FINITE, "replication_se": POSITIVE}
    marks = decimal_marks(given)
    values = {
        name: numbers.read(v, name, rules[name], labels, errors, marks) for name, v in given.items()
    }
    if is_ratio and "threshold" in values:
        values["threshold"] = np.log(values["threshold"])
    return values


def z_of(p: Floats) -> Signed:
    """The size of the z that has each two-sided p-value."""
    from scipy.special import ndtri

    return Signed(np.abs(ndtri(p / 2)), None)


def read_effects(given: Mapping[str, Vector], labels: entries.RowLabels, how: Conversion) -> Signed:
    """The same as ``read``, with the size of t or z for a statistic that has no sign."""
    from scipy.special import ndtri_exp

    if is_signed(given):
        signed = read(given, labels, how)
        assert isinstance(signed, Signed)
        return signed
    v = _read_all(given, labels, how, None)
    if "neg_log10" in v:
        log_tail = -np.log(10) * np.minimum(v["neg_log10"], 1e300) - np.log(2)
        return Signed(np.abs(ndtri_exp(log_tail)), None)
    several = (v["df"] != 1) & ~np.isnan(v["df"])
    problem = "An F or chi-square test is of one effect only if it has 1 degree of freedom."
    entries.refuse(several, given["df"], labels, "df", problem, how.errors)
    size = np.where(v["df"] == 1, np.sqrt(v["f" if "f" in v else "chi2"]), np.nan)
    return Signed(size, np.minimum(v["df2"], _MOST_DF) if "f" in v else None)


def read(
    given: Mapping[str, Vector],
    labels: entries.RowLabels,
    how: Conversion,
    marks: DecimalMarks | None = None,
) -> Signed | dict[str, Floats]:
    """The statistic in columns named as in ``add_p_value``; if it has no sign, the new columns.

    An interval has two columns. ``marks`` are those of the whole table, if these rows are a part.
    """
    from scipy import special

    errors = how.errors
    v = _read_all(given, labels, how, marks)
    if "neg_log10" in v:
        return {"p_value": np.asarray(10.0 ** -v["neg_log10"])}
    if CELLS[0] in v:
        return _fisher(pd.DataFrame(v), how.alternative)
    if "f" in v:
        both = np.isinf(v["df"]) & np.isinf(v["df2"])
        entries.refuse(
            both, given["df"], labels, "df", "Only one of df and df2 can be infinite.", errors
        )
        return {"p_value": _f_tail(v["f"], np.where(both, np.nan, v["df"]), v["df2"])}
    if "chi2" in v:
        endless = np.isinf(v["df"])
        entries.refuse(endless, given["df"], labels, "df", "For chi2 each must be finite.", errors)
        return {"p_value": special.chdtrc(np.where(endless, np.nan, v["df"]), v["chi2"])}

    df = np.minimum(v["df"], _MOST_DF) if "df" in v else None
    with np.errstate(divide="ignore", over="ignore"):
        if "r" in v:
            df = v["n"] - 2
            return Signed(v["r"] * np.sqrt(df / ((1 - v["r"]) * (1 + v["r"]))), df)
        if "interval[0]" in v:
            estimate, lower, upper = (v[k] for k in ("estimate", "interval[0]", "interval[1]"))
            bad = (lower >= upper) | (estimate < lower) | (estimate > upper)
            problem = "An interval must have lower < upper, with the estimate between them."
            entries.refuse(bad, given["interval[0]"], labels, "interval", problem, errors)
            if how.log:
                estimate, lower, upper = np.log([estimate, lower, upper])
            else:
                _check_symmetry(estimate, lower, upper)
            share = 0.5 + how.interval_level / 2
            reach = special.ndtri(share) if df is None else special.stdtrit(df, share)
            width = np.where(bad, np.nan, upper - lower)
            return Signed(estimate * 2 * reach / width, df, width / (2 * reach))
        if "ratio_se" in v:  # by the delta method, which is how such errors are made
            v["log_se"] = v["ratio_se"] / v["estimate"]
        if "variance" in v:
            v["se"] = np.sqrt(v["variance"])
        if "log_se" in v:
            _check_scale(
                np.log(v["estimate"]), v["log_se"], "log_se" if "log_se" in given else "ratio_se"
            )
            return Signed(np.log(v["estimate"]) / v["log_se"], df, v["log_se"])
        if "se" in v:
            _check_centre(v["estimate"], "se" if "se" in given else "variance")
            return Signed(v["estimate"] / v["se"], df, v["se"])
        return Signed(v["t" if "t" in v else "z"], df)


def _warn_of_ratios(seen: str, *remedies: Remedy) -> None:
    effect = "They are tested against 0, so ratios would nearly all look significant."
    warn(InputWarning, Advice(seen, effect, remedies))


def _check_scale(log_ratio: Floats, log_se: Floats, given: str) -> None:
    """The error of a ratio grows in proportion to it, and that of its logarithm does not."""
    known = np.isfinite(log_ratio + log_se)
    x = log_ratio[known]
    if len(x) < _FEWEST_RATIOS or min((x > 0).mean(), (x < 0).mean()) < _LEAST_SIDE:
        return
    # On either scale a ratio lies further from 1 if its error is large, so that is taken out.
    size = np.column_stack([np.ones(len(x)), np.abs(x)])
    both = np.column_stack([x, np.log(log_se[known])])
    x, y = (both - size @ np.linalg.lstsq(size, both, rcond=None)[0]).T
    if x @ x < 1e-20:
        return
    slope = x @ y / (x @ x)
    error = np.sqrt(((x * (y - slope * x)) ** 2).sum()) / (x @ x)
    side, other = (1, "ratio_se") if given == "log_se" else (-1, "log_se")
    if side * slope > max(0.5, _CLEAR_SLOPE * error):
        seen = "grow in proportion to" if side > 0 else "do not grow with"
        whose = "the ratios' own" if side > 0 else "those of the logarithms"
        remedy = Remedy(f"If they are {whose}", {other: Yours("that column"), given: None})
        effect = "Read on the wrong scale, they make the results on one side of 1 look too sure."
        warn(InputWarning, Advice(f"The errors in {given}= {seen} the ratios.", effect, (remedy,)))


def _check_centre(estimate: Floats, given: str) -> None:
    """Differences lie around 0, and ratios around 1."""
    if (estimate <= 0).any() or len(known := estimate[estimate > 0]) < _FEWEST_RATIOS:
        return
    low, middle, high = np.quantile(known, [0.1, 0.5, 0.9])
    if (
        low < 1 < high
        and abs(np.log(middle)) < np.log(high / low) / _CLOSER
        and low > middle / _CLOSER
    ):
        what = "that column" if given == "se" else "its root"
        _warn_of_ratios(
            "The estimates are all positive and lie around 1, as odds ratios do.",
            Remedy("For errors of the log", {"log_se": Yours(what), given: None}),
            Remedy("For errors of the ratio, as in Stata", {"ratio_se": Yours(what), given: None}),
        )


def _check_symmetry(estimate: Floats, lower: Floats, upper: Floats) -> None:
    """The interval of a difference is symmetric about it, and that of a ratio on the log scale."""
    known = np.isfinite(estimate + lower + upper)
    if not known.any() or (lower[known] <= 0).any():
        return
    plain = np.abs((lower + upper) / 2 / estimate - 1)[known].sum()
    logged = np.abs(np.sqrt(lower * upper) / estimate - 1)[known].sum()
    if logged < plain / 2 and (known.sum() >= _FEWEST_RATIOS or logged < plain / _CLOSER):
        _warn_of_ratios(
            "The intervals are all positive and symmetric on the log scale, as those of ratios "
            "are.",
            Remedy("If they are ratios", {"log": True}),
        )


def _fisher(cells: pd.DataFrame, alternative: str) -> dict[str, Floats]:
    """Each distinct table is tested once."""
    complete = cells.dropna()
    which = complete.groupby(list(CELLS), sort=False).ngroup().to_numpy()
    found = np.full((2, len(cells)), np.nan)
    tested = fisher.exact_test(complete.drop_duplicates().to_numpy().T, alternative)
    found[:, complete.index] = np.array(tested)[:, which]
    return {"p_value": found[0], "p_lower": found[1]}


def _f_tail(f: Floats, df: Floats, df2: Floats) -> Floats:
    """With vastly more degrees of freedom on one side, F is a chi-square, or the inverse of one."""
    from scipy import special

    with np.errstate(all="ignore"):
        limit = np.where(df2 > df, special.chdtrc(df, f * df), special.chdtr(df2, df2 / f))
        return np.asarray(
            np.where(np.maximum(df / df2, df2 / df) > 1e12, limit, special.fdtrc(df, df2, f))
        )
