"""Public functions that turn what papers and tools report into p-values."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Errors, Plain, Series, Spec
from pdlfdr.api.calls import check_naming
from pdlfdr.api.signatures import gives_table, public
from pdlfdr.backends import open_data
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Column, Columns, Rows
from pdlfdr.containers.table import Table
from pdlfdr.containers.vectors import as_array
from pdlfdr.inputs import p_values, statistics
from pdlfdr.inputs.checks import choice, error_policy, flag, number
from pdlfdr.stats.arrays.segments import Floats


@gives_table
@public(
    t="A t statistic, with df.",
    z="A standard normal statistic.",
    f="An F statistic, with df and df2.",
    chi2="A chi-square statistic, with df.",
    r="A Pearson correlation, with n.",
    estimate="An estimate whose null value is 0 (1 with log=True), with se or interval.",
    neg_log10="Minus the base-10 logarithm of the p-value.",
    df="Degrees of freedom (for F, of the numerator). With an estimate, use t and not the normal.",
    df2="The denominator's degrees of freedom.",
    n="The number of pairs.",
    se="The standard error of the estimate.",
    interval="The two ends of the estimate's confidence interval, as (lower, upper).",
    confidence="The level of that interval.",
    log="The estimate and its interval are ratios, such as odds ratios.",
    alternative='"two-sided", "less" or "greater". F and chi-square always use the upper tail.',
)
def add_p_value(
    data: Data,
    *,
    t: Spec = None,
    z: Spec = None,
    f: Spec = None,
    chi2: Spec = None,
    r: Spec = None,
    estimate: Spec = None,
    neg_log10: Spec = None,
    df: Spec = None,
    df2: Spec = None,
    n: Spec = None,
    se: Spec = None,
    interval: tuple[Spec, Spec] | list[Spec] | None = None,
    confidence: float = 0.95,
    log: bool = False,
    alternative: Literal["two-sided", "less", "greater"] = "two-sided",
    errors: Errors = "raise",
    prefix: str = "",
    overwrite: bool = False,
) -> Any:
    """Add the column ``p_value``, computed from one kind of test statistic.

    Each input is a column's name, an array or a constant. An integer that names a column is that
    column; a float is always a constant. Missing input gives a missing p-value.

    Returns
    -------
    A new table.

    Examples
    --------
    >>> import pandas as pd
    >>> add_p_value(pd.DataFrame({"t": [2.5, -0.4]}), t="t", df=20)
         t   p_value
    0  2.5  0.021234
    1 -0.4  0.693397
    """
    named: dict[str, Any] = {"t": t, "z": z, "f": f, "chi2": chi2, "r": r, "estimate": estimate}
    named |= {"neg_log10": neg_log10, "df": df, "df2": df2, "n": n, "se": se, "interval": interval}
    given = {name: spec for name, spec in named.items() if spec is not None}
    check_naming(prefix, overwrite)
    choice("alternative", alternative, ("two-sided", "less", "greater"))
    statistics.check_form(given, alternative, flag("log", log))
    if given.pop("interval", None) is not None:
        if not isinstance(interval, tuple | list) or len(interval) != 2:
            raise ValueError(f"interval={interval!r:.80} must be a pair: (lower, upper).")
        given["interval[0]"], given["interval[1]"] = interval
    kernel = partial(
        _from_statistics,
        alternative=alternative,
        log=log,
        level=number("confidence", confidence, lambda v: 0 < v < 1, "between 0 and 1, as in 0.95"),
        errors=error_policy("errors", errors),
    )
    table = open_data(data)[0]
    found = {name: _column_or_constant(table, spec, name) for name, spec in given.items()}
    columns = Columns(next(iter(found.values())), found)
    return table.attach(table.map(kernel, columns, {"p_value": float}, "row"), prefix, overwrite)


def _column_or_constant(table: Table[Column], spec: Spec, argument: str) -> Column:
    if isinstance(spec, bool | np.bool_):
        raise ValueError(f"{argument}={spec} must be a column or a number.")
    if isinstance(spec, Real) and (isinstance(spec, float | np.floating) or not table.has(spec)):
        return table.constant(float(spec))
    return keys.column(table, spec, argument)


def _from_statistics(rows: Rows, **options: Any) -> dict[str, Floats]:
    return {"p_value": statistics.p_values(rows.columns.arguments, rows.labels, **options)}


@public(texts="One typed p-value, or a list, array or Series of them.")
def parse_p(texts: str | Plain | Series, *, errors: Errors = "raise") -> pd.DataFrame:
    """Show how typed p-values are read wherever pdlfdr meets them.

    Returns
    -------
    A DataFrame with the columns ``relation`` ("=", "<", ">" or "missing") and ``value``.

    Examples
    --------
    >>> parse_p(["p = .03", "<0,001", "ns", "n/a"])
      relation  value
    0        =  0.030
    1        <  0.001
    2        >  0.050
    3  missing    NaN
    """
    column = as_array([texts] if pd.api.types.is_scalar(texts) else texts)
    if column.ndim != 1:
        raise ValueError(f"texts has shape {column.shape}; pass one column.")
    index = texts.index if isinstance(texts, pd.Series) else pd.RangeIndex(len(column))
    reading = p_values.read(
        column, lambda i: index[i].tolist(), error_policy("errors", errors), "texts"
    )
    kind = np.isnan(reading.value) * 3
    if reading.below is not None and reading.above is not None:
        kind += reading.below + 2 * reading.above
    relation = np.array(["=", "<", ">", "missing"], dtype=object)[kind]
    return pd.DataFrame({"relation": relation, "value": reading.value}, index=index, copy=True)
