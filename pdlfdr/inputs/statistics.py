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
from pdlfdr.inputs.numbers import FINITE, NOT_NEGATIVE, POSITIVE, DecimalMarks, Rule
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
# These optional arguments of add_effects ask for a further result for each row.
QUESTIONS = ("threshold", "replication_se")
_UNSIGNED = ("p", "f", "chi2", "neg_log10", "counts", "counts[0]")
CELLS = tuple(f"counts[{i}]" for i in range(4))

# This is the largest count allowed. The time of Fisher's test grows as the square root of the
# counts, and is about a hundredth of a second at this limit.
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
# Estimates look like ratios if, on the log scale, the distance between their outer deciles is this
# many times the distance of their median from 1. A few intervals look like those of ratios if they
# are this many times more symmetric on the log scale. The value was tuned on the ratios, and the
# data that resemble them, in tests/engine/test_advice.py.
_CLOSER = 4
# The slope in ``_check_scale`` must exceed this many of its standard errors, which happens by
# chance once in 30,000 tables.
_CLEAR_SLOPE = 4
_LEAST_SIDE = 0.2  # ``_check_scale`` needs at least this share of the ratios on each side of 1.


def _forms(*, effects: bool) -> list[tuple[str, ...]]:
    return [form for form in _FORMS if form != (("counts",) if effects else ("p",))]


def has_a_form(given: Iterable[str]) -> bool:
    """Whether some of these arguments make a statistic."""
    names = set(given)
    return any(names.issuperset(form) for form in _forms(effects=False))


def narrowed(given: Collection[str], shared: Collection[str], *, effects: bool) -> set[str]:
    """Drop the arguments that a chain has ``shared`` but that belong to another kind of statistic.

    If that does not leave exactly one kind of statistic, all the arguments are returned.
    """
    explicit = set(given) - set(shared)
    fitting = [form for form in _forms(effects=effects) if explicit <= set(form) <= set(given)]
    # Any statistic is preferred to p-values, which say least. Between two statistics, no choice is
    # made.
    if not explicit:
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
    """The checked options of ``add_p_value``. ``null`` may also be "controls"."""

    alternative: str
    log: bool
    interval_level: float
    errors: str
    null: str | None
    renews_direction: bool = False
    is_discrete: bool = False
    allows_infinite: bool = False  # This says whether a t or z may be infinite.
    is_quiet: bool = False  # This says whether the conversion's warnings have been given already.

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
    return {
        name: numbers.read(column, name, _RULES.get(name, default), labels, how.errors, marks)
        for name, column in given.items()
        if name not in QUESTIONS
    }


def read_questions(
    given: Mapping[str, Vector], labels: entries.RowLabels, errors: str, *, is_ratio: bool
) -> dict[str, Any]:
    """Read the arguments in ``QUESTIONS``, on the scale on which the effects are fitted."""
    rules = {"threshold": POSITIVE if is_ratio else FINITE, "replication_se": POSITIVE}
    values = {
        name: numbers.read(column, name, rules[name], labels, errors)
        for name, column in given.items()
    }
    if is_ratio and "threshold" in values:
        values["threshold"] = np.log(values["threshold"])
    return values


def z_of(p: Floats) -> Signed:
    """The size of the z that has each two-sided p-value."""
    from scipy.special import ndtri

    return Signed(np.abs(ndtri(p / 2)), None)


def read_effects(given: Mapping[str, Vector], labels: entries.RowLabels, how: Conversion) -> Signed:
    """Read statistics as ``read`` does, but turn a statistic without a sign into |t| or |z|."""
    from scipy.special import ndtri_exp

    if is_signed(given):
        signed = read(given, labels, how)
        assert isinstance(signed, Signed)
        return signed
    values = _read_all(given, labels, how, None)
    if "neg_log10" in values:
        log_tail = -np.log(10) * np.minimum(values["neg_log10"], 1e300) - np.log(2)
        return Signed(np.abs(ndtri_exp(log_tail)), None)
    several = (values["df"] != 1) & ~np.isnan(values["df"])
    problem = "An F or chi-square test is of one effect only if it has 1 degree of freedom."
    entries.refuse(several, given["df"], labels, "df", problem, how.errors)
    size = np.where(values["df"] == 1, np.sqrt(values["f" if "f" in values else "chi2"]), np.nan)
    return Signed(size, np.minimum(values["df2"], _MOST_DF) if "f" in values else None)


def read(
    given: Mapping[str, Vector],
    labels: entries.RowLabels,
    how: Conversion,
    marks: DecimalMarks | None = None,
) -> Signed | dict[str, Floats]:
    """Read the test statistic from columns that are named as in ``add_p_value``.

    A statistic with a sign is returned as a t or z, with any standard error:

        r, n                 t = r √(df / (1 − r²)), where df = n − 2
        estimate, se         t = estimate / se
        estimate, variance   se = √variance
        estimate, interval   se = (upper − lower) / (2 q), for the level's quantile q of t or z
        estimate, log_se     t = log(estimate) / log_se
        estimate, ratio_se   log_se = ratio_se / estimate

    For F, χ², counts and −log10 p, the result is the new columns themselves. Every array is
    (n_rows,), and an interval is given as two columns. If these rows are one piece of a larger
    table, ``marks`` must be the ``decimal_marks`` of the whole table.
    """
    from scipy import special

    errors = how.errors
    values = _read_all(given, labels, how, marks)
    if "neg_log10" in values:
        return {"p_value": np.asarray(10.0 ** -values["neg_log10"])}
    if CELLS[0] in values:
        return _fisher(pd.DataFrame(values), how.alternative)
    if "f" in values:
        both_infinite = np.isinf(values["df"]) & np.isinf(values["df2"])
        entries.refuse(
            both_infinite,
            given["df"],
            labels,
            "df",
            "Only one of df and df2 can be infinite.",
            errors,
        )
        return {
            "p_value": _f_tail(
                values["f"], np.where(both_infinite, np.nan, values["df"]), values["df2"]
            )
        }
    if "chi2" in values:
        is_infinite = np.isinf(values["df"])
        entries.refuse(
            is_infinite, given["df"], labels, "df", "For chi2 each must be finite.", errors
        )
        return {
            "p_value": special.chdtrc(np.where(is_infinite, np.nan, values["df"]), values["chi2"])
        }

    df = np.minimum(values["df"], _MOST_DF) if "df" in values else None
    with np.errstate(divide="ignore", over="ignore"):
        if "r" in values:
            df = values["n"] - 2
            return Signed(values["r"] * np.sqrt(df / ((1 - values["r"]) * (1 + values["r"]))), df)
        if "interval[0]" in values:
            estimate, lower, upper = (
                values[key] for key in ("estimate", "interval[0]", "interval[1]")
            )
            bad = (lower >= upper) | (estimate < lower) | (estimate > upper)
            problem = "An interval must have lower < upper, with the estimate between them."
            entries.refuse(bad, given["interval[0]"], labels, "interval", problem, errors)
            if how.log:
                estimate, lower, upper = np.log([estimate, lower, upper])
            else:
                _check_symmetry(estimate, lower, upper)
            probability = 0.5 + how.interval_level / 2
            quantile = (
                special.ndtri(probability) if df is None else special.stdtrit(df, probability)
            )
            width = np.where(bad, np.nan, upper - lower)
            return Signed(estimate * 2 * quantile / width, df, width / (2 * quantile))
        if "ratio_se" in values:  # Such errors are made by the delta method, which this reverses.
            values["log_se"] = values["ratio_se"] / values["estimate"]
        if "variance" in values:
            values["se"] = np.sqrt(values["variance"])
        if "log_se" in values:
            _check_scale(
                np.log(values["estimate"]),
                values["log_se"],
                "log_se" if "log_se" in given else "ratio_se",
            )
            return Signed(np.log(values["estimate"]) / values["log_se"], df, values["log_se"])
        if "se" in values:
            _check_centre(values["estimate"], "se" if "se" in given else "variance")
            return Signed(values["estimate"] / values["se"], df, values["se"])
        return Signed(values["t" if "t" in values else "z"], df)


def _warn_of_ratios(seen: str, *remedies: Remedy) -> None:
    effect = "They are tested against 0, so ratios would nearly all look significant."
    warn(InputWarning, Advice(seen, effect, remedies))


def _check_scale(log_ratio: Floats, log_se: Floats, given: str) -> None:
    """Warn if the standard errors of ratios seem to be given on the wrong scale.

    The standard error of a ratio grows in proportion to the ratio, and that of its logarithm does
    not. So the slope of log(log_se) on log(ratio) should be 0. It is near 1 if a ratio's errors
    were passed as ``log_se``, and near −1 after the opposite mistake. The warning needs a slope
    beyond ±0.5, and beyond ``_CLEAR_SLOPE`` robust standard errors. Both arrays are (n_rows,).
    """
    known = np.isfinite(log_ratio + log_se)
    x = log_ratio[known]
    if len(x) < _FEWEST_RATIOS or min((x > 0).mean(), (x < 0).mean()) < _LEAST_SIDE:
        return
    # On either scale, a ratio tends to lie further from 1 if its error is large. So |log ratio| is
    # first regressed out of both variables.
    design = np.column_stack([np.ones(len(x)), np.abs(x)])
    targets = np.column_stack([x, np.log(log_se[known])])
    x, y = (targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]).T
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
    """Warn if the estimates look like ratios, which lie around 1, and not like differences."""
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
    """Warn if the intervals are symmetric on the log scale, as the intervals of ratios are."""
    known = np.isfinite(estimate + lower + upper)
    if not known.any() or (lower[known] <= 0).any():
        return
    asymmetry = np.abs((lower + upper) / 2 / estimate - 1)[known].sum()
    log_asymmetry = np.abs(np.sqrt(lower * upper) / estimate - 1)[known].sum()
    if log_asymmetry < asymmetry / 2 and (
        known.sum() >= _FEWEST_RATIOS or log_asymmetry < asymmetry / _CLOSER
    ):
        _warn_of_ratios(
            "The intervals are all positive and symmetric on the log scale, as those of ratios "
            "are.",
            Remedy("If they are ratios", {"log": True}),
        )


def _fisher(cells: pd.DataFrame, alternative: str) -> dict[str, Floats]:
    """Run Fisher's exact test on each row's 2 × 2 table. Each distinct table is tested once."""
    complete = cells.dropna()
    which = complete.groupby(list(CELLS), sort=False).ngroup().to_numpy()
    results = np.full((2, len(cells)), np.nan)
    tested = fisher.exact_test(complete.drop_duplicates().to_numpy().T, alternative)
    results[:, complete.index] = np.array(tested)[:, which]
    return {"p_value": results[0], "p_lower": results[1]}


def _f_tail(f: Floats, df: Floats, df2: Floats) -> Floats:
    """Return the upper tail probability of F.

    If df2 is vastly larger than df, then df × F is χ² on df degrees of freedom. In the opposite
    case, df2 / F is χ² on df2. These limits are used beyond a ratio of 1e12.
    """
    from scipy import special

    with np.errstate(all="ignore"):
        limit = np.where(df2 > df, special.chdtrc(df, f * df), special.chdtr(df2, df2 / f))
        return np.asarray(
            np.where(np.maximum(df / df2, df2 / df) > 1e12, limit, special.fdtrc(df, df2, f))
        )
