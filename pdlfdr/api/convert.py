"""Public functions that turn what papers and tools report into p-values."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Data, Errors, Plain, Series
from pdlfdr.api.calls import begin_with_statistics, check_naming
from pdlfdr.api.options import StatisticOptions
from pdlfdr.api.signatures import gives_table, public
from pdlfdr.containers.vectors import as_array
from pdlfdr.engine import nulls
from pdlfdr.inputs import p_values
from pdlfdr.inputs.checks import error_policy
from pdlfdr.inputs.statistics import is_signed
from pdlfdr.messages import ArgumentWarning, warn

_ONE_SIDED = Advice(
    "A one-sided p-value is not uniform within a direction.",
    'With by="direction", nulls would get half their true local FDR.',
    (Remedy(action="calibrate without it"),),
)


@gives_table
@public()
def add_p_value(
    data: Data, *, prefix: str = "", overwrite: bool = False, **options: Unpack[StatisticOptions]
) -> Any:
    """Add the column ``p_value``, computed from one kind of test statistic.

    Each input is a column's name, an array or a constant. An integer that names a column is that
    column; a float is always a constant. Missing input gives a missing p-value.

    Returns
    -------
    DataFrame or Dataset
        A new table, with these columns added:

        p_value
            Missing for a control; and under a fitted null, for a heap of placeholders or a family
            whose null is refused.
        p_lower
            With counts=: the next smaller p-value that the table's margins allow, or 0.
        direction
            With a fitted null or controls=: 1 or -1, for the side of the null's centre.

    References
    ----------
    Efron (2004), J. Am. Stat. Assoc. 99, 96-104.

    Efron (2007), Ann. Statist. 35, 1351-1377.

    Examples
    --------
    >>> import pandas as pd
    >>> import pdlfdr
    >>> pd.DataFrame({"t": [2.5, -0.4]}).lfdr.add_p_value(t="t", df=20)
         t   p_value
    0  2.5  0.021234
    1 -0.4  0.693397
    """
    check_naming(prefix, overwrite)
    backend, call, conversion = begin_with_statistics(data, options, fitted=False)
    table = call.table
    signed = is_signed(call.columns.arguments)
    if (
        conversion.fits_null
        and conversion.null != "controls"
        and conversion.alternative != "two-sided"
    ):
        warn(ArgumentWarning, _ONE_SIDED)
    # If an earlier call left a column "direction" next to its p-values, both are overwritten, so
    # that the two columns still agree.
    if overwrite and signed and (prefix + "p_value", prefix + "direction") in pairwise(table.names):
        old = table.named(prefix + "direction", "prefix")
        conversion = replace(conversion, renews_direction=old.dtype == np.dtype(float))
    related = ("p_lower",) if signed else ("p_lower", "direction")
    return table.attach(backend.p_values(call, conversion), prefix, overwrite, related)


@public(null='"conservative" reports an SD of at least 1.')
def empirical_null(data: Data, **options: Unpack[StatisticOptions]) -> pd.DataFrame:
    """The null of each family on the z scale: fitted to its centre, or that of its controls.

    The theoretical null has a mean of 0 and an SD of 1.

    Returns
    -------
    DataFrame
        A row per family, holding:

        n_tests
            The rows with a statistic, controls aside.
        null_mean, null_mean_lower, null_mean_upper
            The centre, with a 95% interval.
        null_sd, null_sd_lower, null_sd_upper
            The width, with a 95% interval.
        notes
            What looks wrong; and the smallest p-value that the controls allow.

    References
    ----------
    Efron (2004), J. Am. Stat. Assoc. 99, 96-104.

    Efron (2007), Ann. Statist. 35, 1351-1377.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> genes = pd.DataFrame({"z": np.random.default_rng(0).normal(0.3, 1.2, 5000)})
    >>> genes.lfdr.empirical_null(z="z")[["n_tests", "null_mean", "null_sd"]].round(1)
       n_tests  null_mean  null_sd
    0     5000        0.3      1.2
    """
    backend, call, conversion = begin_with_statistics(data, options, fitted=True)
    fitted_nulls = backend.null(call, conversion)
    nulls.report(fitted_nulls, strict=False)
    return nulls.table(fitted_nulls)


@public(texts="One typed p-value, or a list, array or Series of them.")
def parse_p(texts: str | Plain | Series, *, errors: Errors = "raise") -> pd.DataFrame:
    """Show how typed p-values are read wherever pdlfdr meets them.

    Returns
    -------
    DataFrame
        A DataFrame with the columns ``relation`` ("=", "<", ">" or "missing") and ``value``.

    Examples
    --------
    >>> import pdlfdr
    >>> pdlfdr.parse_p(["p = .03", "<0,001", "ns", "n/a"])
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
    parsed = p_values.read(
        column, lambda i: index[i].tolist(), error_policy("errors", errors), "texts"
    )
    relation_codes = np.isnan(parsed.value) * 3
    if parsed.below is not None and parsed.above is not None:
        relation_codes += parsed.below + 2 * parsed.above
    relation = np.array(["=", "<", ">", "missing"], dtype=object)[relation_codes]
    return pd.DataFrame({"relation": relation, "value": parsed.value}, index=index, copy=True)
