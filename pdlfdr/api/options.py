"""The shared options. Each is declared once: its type, default, meaning and check."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from pdlfdr.aliases import ByGroup, Errors, FunctionOfP, Keys, Seed, Spec
from pdlfdr.calibrator.model import Calibrator
from pdlfdr.containers.by_group import GroupValues
from pdlfdr.engine.call import PerFamily
from pdlfdr.inputs import checks
from pdlfdr.inputs.checks import choice, fraction, number, whole
from pdlfdr.messages import show
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.assessment.kernel import NARROWEST
from pdlfdr.stats.estimation.pi0 import ESTIMATORS
from pdlfdr.stats.estimation.selection import LARGEST_RATIO
from pdlfdr.stats.models import registry


class Option(NamedTuple):
    """An option that several functions share has a default, a description and a check.

    ``check(name, value)`` returns the value to use, or raises an error. An option that names a
    column is checked later, against the data.

    ``tests/api/test_together.py`` tries the ``examples`` of each fitting option with all others.
    """

    default: str | float | None
    meaning: str
    check: Callable[[str, Any], Any] = lambda name, value: value
    examples: tuple[object, ...] = ()


def _pi0(name: str, value: object) -> object:
    if isinstance(value, str):
        return choice(name, value, ("auto", *ESTIMATORS), ", a number in (0, 1], or a function")
    return value if callable(value) else fraction(name, value)


def _method(name: str, value: object) -> str:
    misplaced = isinstance(value, str) and value in ESTIMATORS
    return choice(name, value, registry.NAMES, "; did you mean pi0=?" * misplaced)


def _by_group(given: ByGroup, check: Callable[[object], float]) -> GroupValues:
    levels = tuple(given.index.names) if isinstance(given, pd.Series) else ()
    return GroupValues({key: check(value) for key, value in given.items()}, levels)


def _n_tests(name: str, value: object) -> PerFamily:
    if isinstance(value, Mapping | pd.Series):
        return _by_group(value, lambda count: whole(name, count, 0))
    return whole(name, value, 1)


def _ratio(name: str, value: object) -> PerFamily | str:
    def check_ratio(ratio: object) -> float:
        wanted = f'a number from 1 to {LARGEST_RATIO:,.0f}, a mapping of such by group, or "auto"'
        return number(name, ratio, lambda v: 1 <= v <= LARGEST_RATIO, wanted)

    if isinstance(value, Mapping | pd.Series):
        return _by_group(value, check_ratio)
    return "auto" if isinstance(value, str) and value == "auto" else check_ratio(value)


def _bins(name: str, bins: object) -> Floats | str:
    """Check ``bins=``, and return the edges of the bins or the name of the rule that finds them."""
    if isinstance(bins, str):
        return choice(name, bins, ["quantile", "isotonic"], ", a number of bins, or their edges")
    if not (isinstance(bins, Iterable) and pd.api.types.is_list_like(bins)):
        n = whole(name, bins, 1, 10_000)
        return np.arange(n + 1) / n
    edges = np.array([number(name, e, lambda v: 0 <= v <= 1, "edges in [0, 1]") for e in bins])
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"{name}={show(bins)} must be two or more increasing edges.")
    return edges


def _decimals(name: str, value: object) -> int | str:
    if isinstance(value, str):
        return choice(name, value, ["auto"], ", or a whole number")
    return checks.decimals(name, value)


def _parts(*parts: str) -> Callable[[str, object], object]:
    """Return a check that a value is a tuple or list with an entry for each of the given names."""

    def check(name: str, value: object) -> object:
        if not isinstance(value, tuple | list) or len(value) != len(parts):
            kind = "a pair" if len(parts) == 2 else f"{len(parts)} columns"
            raise ValueError(f"{name}={show(value)} must be {kind}: ({', '.join(parts)}).")
        return value

    return check


def _level(name: str, value: object) -> float:
    return number(name, value, lambda v: 0 < v < 1, "between 0 and 1, as in 0.95")


def _bandwidth(name: str, value: object) -> float | str:
    if isinstance(value, str):
        return choice(name, value, ["auto"], ", or a number")
    return number(name, value, lambda v: NARROWEST <= v <= 1, f'from {NARROWEST} to 1, or "auto"')


# fmt: off
class TableOptions(TypedDict, total=False):
    """These options say how the table is divided into families, and how its entries are read."""

    by: Annotated[Keys, Option(None,
        "Names, index levels, arrays or a pd.Grouper. Each group is a family, fitted on its own.")]
    dim: Annotated[Hashable | Iterable[Hashable], Option(None,
        "For xarray, the dimensions that one family spans; by default all. Each position in the "
        "other dimensions is a family.")]
    errors: Annotated[Errors, Option("raise",
        '"raise", or "coerce" to count unusable entries as missing, with a warning.',
        checks.error_policy, ("coerce",))]


class SelectionOptions(TableOptions, total=False):
    """These options say which results were reported."""

    selected_below: Annotated[float | None, Option(None,
        "Only results with p at or below this were kept. Other rows get missing results.",
        fraction, (0.05, 0.5))]
    selection_ratio: Annotated["float | ByGroup | Literal['auto'] | None", Option(None,
        "Results with p at or below selection_at were this many times as likely to be reported as "
        'the others: a number of 1 or more, or a mapping by group. "auto" estimates the ratio, and '
        "how gradually reporting rises near selection_at.",
        _ratio, (3, "auto"))]
    selection_at: Annotated[float, Option(0.05,
        "The threshold at which reporting changes.",
        lambda name, at: number(name, at, lambda v: 0 < v < 1, "a number between 0 and 1"), (0.1,))]
    n_tests: Annotated["int | ByGroup | None", Option(None,
        "The rows are the smallest p-values out of this many tests: a number for every family, or "
        "a mapping by group. pi0 is then 1 unless it is given as a number.", _n_tests, (5000,))]


class _Rounding(SelectionOptions, total=False):
    """This option says how the p-values were rounded for printing."""

    decimals: Annotated[int | Literal["auto"] | None, Option(None,
        'The p-values were rounded to this many decimals. "auto" takes each row\'s rounding '
        "interval from its own last digit.", _decimals, (2, "auto"))]


class DataOptions(_Rounding, total=False):
    """These options describe discrete tests and weighted tests."""

    p_lower: Annotated[Spec, Option(None,
        "For discrete tests, the column with each test's next smaller attainable p-value, or 0.",
        examples=("lower",))]
    weights: Annotated[Spec, Option(None,
        "How much each test counts in its family, such as a cell's area, or one over its article's "
        "number of tests. Only their ratios matter. They must not depend on the results.",
        examples=("x",))]


class NullOptions(TypedDict, total=False):
    """This option says how the statistics of true nulls are distributed."""

    null: Annotated[Literal["theoretical", "conservative", "empirical"] | None, Option(None,
        'By default the theoretical null, with a warning if the discoveries are sensitive to it; '
        '"theoretical" is the same in silence. "empirical" fits a normal null to the centre of '
        'each family, and "conservative" keeps its SD at 1 or more. Those two need statistics.',
        lambda name, null: choice(name, null, ("theoretical", "conservative", "empirical")),
        ("theoretical",))]


class PoolingOptions(TypedDict, total=False):
    """This option says whether families borrow strength from each other."""

    shrink: Annotated[bool, Option(False,
        "Let the families borrow strength from each other, by an amount learnt from the data.",
        checks.flag, (True,))]


class FitOptions(DataOptions, PoolingOptions, NullOptions, total=False):
    """These options say how the local FDR is fitted to the p-values."""

    pi0: Annotated[
        Literal["auto", "storey", "smoother", "bootstrap"] | float | Callable[[Floats], float],
        Option("auto",
        'The share of true nulls: "storey", "smoother", "bootstrap", a number in (0, 1], or a '
        'function of one family\'s p-values. "auto" is "storey", or the smooth method\'s own '
        "estimate.", _pi0, (0.8, "bootstrap"))]
    method: Annotated[Literal["isotonic", "smooth"], Option("isotonic",
        '"isotonic" for the paper\'s step function, or "smooth" for a continuous curve.',
        _method, ("smooth",))]
    covariates: Annotated[Keys, Option(None,
        "One or several columns, known before the result, on which the local FDR may depend too: "
        "numbers, dates or categories. The fit then builds on the smooth method.",
        examples=("x",))]


class AssessOptions(FitOptions, total=False):
    """These options say which scores are judged, and how."""

    score: Annotated["Spec | FunctionOfP | Calibrator | Mapping[str, Any]", Option(None,
        'What to judge: "p_value", "q_value", "local_fdr" (by default all three, the last two '
        "cross-fitted), a column, a Series, a function of p or a Calibrator; or a list of these, "
        "or a dict that names them.")]
    folds: Annotated[int, Option(2,
        "The number of folds for cross-fitting.", lambda name, n: whole(name, n, 2, 1000))]
    cluster: Annotated[Keys, Option(None,
        "What marks dependent tests, such as an article: a column, an array or a list of them. "
        'On xarray data, "auto" makes blocks of cells that are wide enough for correlated noise. '
        "Intervals and covariates allow for the dependence, and folds keep a cluster whole.")]
    labels: Annotated[Spec, Option(None,
        "Known truth (1 where the null is true) to use in place of pseudo-labels.")]
    rng: Annotated[Seed, Option(0, "A seed or generator for the folds, and for any simulation.")]
    bins: Annotated[int | Sequence[float] | Floats | Literal["quantile", "isotonic"], Option(10,
        'A number of equal-width bins, their edges, "quantile" for ten equally full ones, or '
        '"isotonic" for the blocks of the labels\' isotonic regression on the score.',
        _bins)]
    bandwidth: Annotated[float | Literal["auto"] | None, Option(None,
        'Smooth with a reflected Gaussian kernel of this width; "auto" picks the width as smooth '
        "ECE does.", _bandwidth)]


class _EstimateArguments(TableOptions, NullOptions, total=False):
    """These options say which estimates or test statistics to read, and which null to use."""

    estimate: Annotated[Spec, Option(None,
        "An estimate, with its standard error, variance or interval. Its null value is 0, or for a "
        "ratio 1.")]
    se: Annotated[Spec, Option(None, "The standard error of the estimate.")]
    log_se: Annotated[Spec, Option(None,
        "For a ratio, such as an odds ratio: the standard error of its logarithm.")]
    ratio_se: Annotated[Spec, Option(None,
        "For a ratio: its standard error on its own scale, as Stata prints it.")]
    variance: Annotated[Spec, Option(None, "The square of the estimate's standard error.")]
    interval: Annotated["tuple[Spec, Spec] | list[Spec] | None", Option(None,
        "The two ends of the estimate's confidence interval, as (lower, upper).",
        _parts("lower", "upper"))]
    interval_level: Annotated[float | None, Option(None,
        "The level of interval=. By default it is confidence=, with a warning unless that is 0.95; "
        "differences and trend take 0.95.", _level)]
    z: Annotated[Spec, Option(None, "A standard normal statistic.")]
    t: Annotated[Spec, Option(None, "A t statistic, with df.")]
    df: Annotated[Spec, Option(None,
        "Degrees of freedom (for F, of the numerator). With an estimate, use t, not the normal.")]
    f: Annotated[Spec, Option(None, "An F statistic, with df and df2.")]
    chi2: Annotated[Spec, Option(None, "A chi-square statistic, with df.")]
    r: Annotated[Spec, Option(None, "A Pearson correlation, with n.")]
    neg_log10: Annotated[Spec, Option(None, "Minus the base-10 logarithm of the p-value.")]
    df2: Annotated[Spec, Option(None, "The denominator's degrees of freedom.")]
    n: Annotated[Spec, Option(None, "The number of pairs.")]


class _Ratios(TypedDict, total=False):
    """This option says whether an interval is symmetric on the log scale."""

    log: Annotated[bool, Option(False,
        "The estimate and its interval are ratios, such as odds ratios.", checks.flag)]


class EstimateOptions(_EstimateArguments, _Ratios, total=False):
    """These options name the estimates or statistics, and give the level of their intervals."""

    confidence: Annotated[float, Option(0.95,
        "The level of interval=, unless interval_level= is given.", _level)]


class _StatisticArguments(_EstimateArguments, total=False):
    """These options add tables of counts, one-sided tests and negative controls."""

    counts: Annotated["tuple[Spec, Spec, Spec, Spec] | list[Spec] | None", Option(None,
        "The cells (a, b, c, d) of the table [[a, b], [c, d]], for Fisher's exact test.",
        _parts(*"abcd"))]
    alternative: Annotated[Literal["two-sided", "less", "greater"], Option("two-sided",
        '"two-sided", "less" or "greater". F and chi-square always use the upper tail.',
        lambda name, side: choice(name, side, ("two-sided", "less", "greater")))]
    controls: Annotated[Spec, Option(None,
        "True for the rows known to be null. Each other row is ranked among its family's.")]


class StatisticOptions(EstimateOptions, _StatisticArguments, total=False):
    """These options say how p-values are computed from test statistics."""


class _SignOption(TypedDict, total=False):
    """These options say whether signs were recorded, and whether to moderate standard errors."""

    signed: Annotated[bool, Option(True,
        "False if only absolute values were recorded. The effects are then taken as symmetric.",
        checks.flag)]
    moderate: Annotated[bool | None, Option(None,
        "With df, whether to pull the standard errors toward each other. By default they are, "
        "unless they show that this was done already, as by limma.", checks.flag)]


class _Signs(_SignOption, total=False):
    """This option says how large an effect must be for its sign to count as right."""

    min_effect: Annotated[float | None, Option(None,
        "The least effect that counts, in the estimate's unit; for ratios, a ratio above 1.",
        lambda name, c: number(name, c, lambda v: 0 <= v < np.inf, "a finite number, 0 or more"))]


class QuestionOptions(TypedDict, total=False):
    """These options ask for further columns about each effect."""

    threshold: Annotated[Spec, Option(None,
        "A value in the estimate's unit, such as a cost. It adds probability_above and "
        "probability_below.")]
    replication_se: Annotated[Spec, Option(None,
        "The standard error of a planned repeat. For ratios it is that of the logarithm, except "
        "beside ratio_se=. replication_probability then refers to that repeat, and its estimate "
        "gets an interval.")]
# fmt: on


class EffectOptions(EstimateOptions, _Rounding, PoolingOptions, _Signs, total=False):
    """These options say how the distribution of true effects is fitted."""


class PerTestOptions(EffectOptions, QuestionOptions, total=False):
    """These options say how effects are fitted, and which columns each test gets."""


class RateOptions(FitOptions, _EstimateArguments, _Ratios, _Signs, total=False):
    """A comparison of rates takes the options of both ``summary`` and ``replicability``."""


class OverviewOptions(AssessOptions, _StatisticArguments, total=False):
    """These options say how p-values are computed, fitted and judged."""


class ReportOptions(FitOptions, _StatisticArguments, _Ratios, _SignOption, total=False):
    """A report takes the options of ``summary``, and any test statistics."""


_ALL = (
    DataOptions,
    FitOptions,
    AssessOptions,
    StatisticOptions,
    EffectOptions,
    PerTestOptions,
    RateOptions,
    OverviewOptions,
    ReportOptions,
)
GROUPS = {group.__name__: group.__annotations__ for group in _ALL}
OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0] for group in GROUPS.values() for name, hint in group.items()
}
DEFAULTS = {name: option.default for name, option in OPTIONS.items()}


def _check(name: str, value: object) -> Any:
    option = OPTIONS[name]
    return None if value is None and option.default is None else option.check(name, value)


_CHECKED_DEFAULTS = {name: _check(name, value) for name, value in DEFAULTS.items()}


def taken_by(group: str, options: Mapping[str, object]) -> dict[str, Any]:
    """Return the options that belong to the class named ``group``, such as "FitOptions"."""
    return {name: value for name, value in options.items() if name in GROUPS[group]}


def checked(options: Mapping[str, object]) -> dict[str, Any]:
    """Return every shared option: its checked value if it was given, and otherwise its default."""
    return _CHECKED_DEFAULTS | {name: _check(name, value) for name, value in options.items()}
