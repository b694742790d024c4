"""This module computes the time bins of a ``pd.Grouper`` that has a frequency.

A Grouper remembers the last table that it sorted, so only fresh copies of it are used.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.offsets import Tick

from pdlfdr.aliases import Index, Series, Vector
from pdlfdr.messages import check_size

FIELDS = ("key", "level", "freq", "closed", "label", "origin", "offset")


def fresh(grouper: pd.Grouper, **changes: object) -> pd.Grouper:
    """A Grouper that has never been used, and so holds no table and no row order."""
    given: dict[str, Any] = {name: getattr(grouper, name) for name in FIELDS} | changes
    rule: pd.Grouper = pd.Grouper(**given)
    return rule


def labels(times: Vector, grouper: Any, first: Any = None) -> Series:
    """Return the label of each time's bin.

    ``first`` is the label of the first bin of an earlier fit. If it is given, the bins continue
    from that bin, so that new data gets the same bins.
    """
    codes, distinct = pd.factorize(times, sort=True)
    index, changes = pd.Index(distinct), {}
    if isinstance(index.dtype, pd.ArrowDtype) or index.dtype == object:
        index = pd.Index(index.tolist())
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        if not len(index):
            return pd.Series(pd.NaT, range(len(codes)))
        raise ValueError(f"by= is a Grouper with freq=, which needs times, not {index.dtype}.")
    if first is not None:
        # pandas starts the bins at the earliest time, so an earlier time is added that lies on an
        # edge of the earlier fit's bins.
        index = _with_anchor(index, grouper, first)
        codes = np.where(codes < 0, -1, codes + 1)
        if (
            isinstance(grouper.freq, Tick)
            or grouper.offset is not None
            or grouper.origin != "start_day"
        ):
            changes = {"offset": None} | (
                {"origin": first} if isinstance(first, pd.Timestamp) else {}
            )
    if len(index) and isinstance(grouper.freq, Tick) and not isinstance(index, pd.PeriodIndex):
        n_bins = (index[-1] - index[0]) / pd.Timedelta(grouper.freq)
        check_size(n_bins, len(codes), "The table of time bins", "Use a coarser freq=.")
    rule = fresh(grouper, key=None, level=None, **changes)
    sizes = pd.Series(0, index).groupby(rule).size()
    bin_labels = sizes.index.repeat(sizes.to_numpy())
    return pd.Series(bin_labels.array.take(codes, allow_fill=True))


def _with_anchor(index: Any, grouper: Any, first: Any) -> Index:
    """Return the times, preceded by a time that lines their bins up with the bin ``first``."""
    outside = ValueError(
        f"The new data has times outside this Calibrator's bins, which start at {first}."
    )
    try:
        if isinstance(first, pd.Period):
            anchor = (first - 1).asfreq(index.freq, "start")
        else:
            steps = {("left", "right"): 2, ("right", "left"): 0}.get(
                (grouper.closed, grouper.label), 1
            )
            anchor = first - steps * grouper.freq if steps else first
            if getattr(first, "tz", None) is not None:
                index = index.tz_convert(first.tz)
        if len(index) and index[0] < anchor:
            raise outside
    except (TypeError, AttributeError):
        raise outside from None
    joined: Index = pd.Index([anchor]).append(index)
    return joined
