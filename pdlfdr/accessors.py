"""``data.lfdr``: the public functions as methods."""

from __future__ import annotations

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Concatenate, NoReturn, ParamSpec, TypeVar, cast

import pandas as pd
import xarray as xr
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy
from xarray.core.groupby import GroupBy as XarrayGroupBy

from pdlfdr import plot as plots
from pdlfdr.aliases import Data, GroupBy
from pdlfdr.api import (
    assessment,
    between_families,
    calls,
    convert,
    effects,
    estimate,
    source,
    trees,
)
from pdlfdr.messages import printable, show
from pdlfdr.writeup.answer import counted
from pdlfdr.writeup.report import report as write_up

P = ParamSpec("P")
R = TypeVar("R")
_WARNED_OF_IF_UNUSED = {"controls", "weights"}
_ARGUMENTS: set[str] = set()  # This collects the arguments of all operations and plots.


def _method(function: Callable[Concatenate[Data, P], R]) -> Callable[Concatenate[Any, P], R]:
    """Turn a public function into a method that passes the accessor's data and options to it."""

    @functools.wraps(function)
    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> R:
        positional = () if args and isinstance(args[0], Mapping) else parameters[: len(args)]
        given = {*kwargs, *(parameter.name for parameter in positional)}
        shared = {name: v for name, v in self._options.items() if name in accepted - given}
        # The call compare({...}) puts the candidates in the place of p.
        if args and isinstance(args[0], Mapping) and "p" in shared:
            shared["candidates"], args = args[0], ()  # type: ignore[assignment]
        # A function that has no controls= or weights= still learns that the accessor holds them, so
        # that it can warn that they are not applied.
        unused = {
            name for name in _WARNED_OF_IF_UNUSED - given if self._options.get(name) is not None
        }
        if function is convert.add_p_value and not {"null", "controls"} & {*shared, *kwargs}:
            shared["null"] = calls.settled_null(self._options)
        token = calls.shared_by_chain.set(frozenset({*shared, *unused}))
        chain_token = source.chain.set(source.Chain(self._data, self._options))
        try:
            return function(self._data, *args, **shared, **kwargs)
        finally:
            source.chain.reset(chain_token)
            calls.shared_by_chain.reset(token)

    signature = inspect.signature(function)
    data, *parameters = signature.parameters.values()
    accepted = {parameter.name for parameter in parameters}
    if function is estimate.sensitivity:  # This function varies the ratio itself.
        accepted.remove("selection_ratio")
    _ARGUMENTS.update(accepted)
    method.__signature__ = signature.replace(parameters=[data.replace(name="self"), *parameters])  # type: ignore[attr-defined]
    method.__doc__ = re.sub(r"(?m)^data : .*\n(?:    .*\n)+", "", function.__doc__ or "")
    del method.__wrapped__  # Otherwise tools would show the function's signature, with ``data``.
    return method


def _described(data: Any) -> str:
    """Describe a container and its size, as far as the size is known without computing."""
    kind = type(data).__name__
    if isinstance(data, DataFrameGroupBy | SeriesGroupBy):
        return f"{_described(data.obj)}, in {counted(data.ngroups, 'group')}"
    if isinstance(data, XarrayGroupBy):
        return f"an xarray GroupBy with {counted(len(data), 'group')}"
    if trees.is_tree(data):
        return f"a DataTree with {counted(len(data.groups), 'node')}"
    if isinstance(data, xr.Dataset | xr.DataArray):
        sizes = ", ".join(f"{dim}: {size:,}" for dim, size in data.sizes.items())
        return f"a {kind} with the dimensions ({sizes})"
    columns = f" and {counted(len(data.columns), 'column')}" if data.ndim == 2 else ""
    if isinstance(data, pd.DataFrame | pd.Series):
        return f"a {kind} with {counted(len(data), 'row')}{columns}"
    return f"a Dask {kind} with {counted(data.npartitions, 'partition')}{columns}"


def _in_short(value: object) -> str:
    """Return an option's value as short text, or only its type if it holds data."""
    return f"<{type(value).__name__}>" if getattr(value, "ndim", 0) else show(value).splitlines()[0]


class _Namespace:
    """This base of the accessors holds the data and the options, and cannot be changed."""

    _path = ""

    _data: Data
    _options: Mapping[str, object]

    def __init__(self, data: Data, options: Mapping[str, object] | None = None) -> None:
        vars(self).update(_data=data, _options=dict(options or {}))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("The accessor cannot be changed. Call it for one with other options.")

    def __repr__(self) -> str:
        held = ", ".join(f"{name}={_in_short(value)}" for name, value in self._options.items())
        noun = "option" if len(self._options) == 1 else "options"
        options = f"It holds the {noun} {held}." if held else "It holds no options."
        lines = [
            f"This is the accessor .{self._path} of {_described(self._data)}.",
            f"{options} It computes nothing until you call one of these:",
        ]
        for name, member in vars(type(self)).items():
            if not name.startswith("_"):
                lines.append(f"  .{name:<16} {(member.__doc__ or '').splitlines()[0]}")
        return printable("\n".join([*lines, "help() on any of these shows its arguments."]))


class PlotAccessor(_Namespace):
    """Plots of p-values and their local FDR."""

    _path = "lfdr.plot"
    overview = _method(plots.overview)
    hist = _method(plots.hist)
    curve = _method(plots.curve)
    reliability = _method(plots.reliability)
    groups = _method(plots.groups)
    compare = _method(plots.compare)
    sensitivity = _method(plots.sensitivity)
    selection = _method(plots.selection)
    trend = _method(plots.trend)
    null = _method(plots.null)
    effects = _method(plots.effects)
    covariates = _method(plots.covariates)


class _Plots:
    """Plots: overview, hist, curve, reliability, groups, sensitivity and more."""

    def __get__(self, accessor: LfdrAccessor | None, owner: type) -> PlotAccessor:
        # Access on the class returns PlotAccessor itself, so that help() and the API reference find
        # its methods.
        return cast(
            PlotAccessor,
            PlotAccessor if accessor is None else PlotAccessor(accessor._data, accessor._options),
        )


class LfdrAccessor(_Namespace):
    """Local false discovery rates and their checks. ``x.lfdr.f(...)`` is ``f(x, ...)``."""

    _path = "lfdr"
    report = _method(write_up)
    add_p_value = _method(convert.add_p_value)
    empirical_null = _method(convert.empirical_null)
    calibrate = _method(estimate.calibrate)
    local_fdr = _method(estimate.local_fdr)
    q_value = _method(estimate.q_value)
    pseudo_label = _method(estimate.pseudo_label)
    null_proportion = _method(estimate.null_proportion)
    summary = _method(estimate.summary)
    sensitivity = _method(estimate.sensitivity)
    differences = _method(between_families.differences)
    trend = _method(between_families.trend)
    fit = _method(estimate.fit)
    reliability = _method(assessment.reliability)
    evaluate = _method(assessment.evaluate)
    assess = _method(assessment.assess)
    compare = _method(assessment.compare)

    add_effects = _method(effects.add_effects)
    fit_effects = _method(effects.fit_effects)
    replicability = _method(effects.replicability)
    plot = _Plots()

    def __call__(self, **options: object) -> LfdrAccessor:
        """The same accessor, with these options as defaults. It computes nothing.

        Each operation and plot takes the ones that it has, and its own arguments win. Test
        statistics hold for all of them: one that takes p-values gets those of ``add_p_value``,
        unless ``p`` is named.

        Examples
        --------
        >>> import pdlfdr
        >>> cautious = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000).lfdr(pi0=1)
        >>> cautious.summary()["pi0"].item()
        1.0
        """
        if unknown := options.keys() - _ARGUMENTS:
            close = difflib.get_close_matches(name := min(unknown), _ARGUMENTS, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise TypeError(f"No operation of .lfdr has the argument {name!r}.{hint}")
        return LfdrAccessor(self._data, {**self._options, **options})

    def _hidden_column(self) -> str:
        """Return a hint if the data has a column named "lfdr", which the accessor hides."""
        data = self.__dict__.get("_data")
        names = getattr(data, "columns", getattr(data, "data_vars", ()))
        if isinstance(data, pd.Series):  # The Series may be one row of a table.
            names = data.index
        return 'The accessor .lfdr hides the column of that name: write data["lfdr"].' * (
            "lfdr" in names
        )

    def _not_a_column(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(
            self._hidden_column() or ".lfdr is an accessor, not a column. Call .lfdr.local_fdr()."
        )

    __lt__ = __le__ = __gt__ = __ge__ = __getitem__ = __neg__ = __float__ = _not_a_column
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = _not_a_column
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __array_ufunc__ = _not_a_column
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self._not_a_column() if isinstance(other, Real) else self is other

    if not TYPE_CHECKING:  # A type checker that saw __getattr__ would accept any name.

        def __getattr__(self, name):
            raise AttributeError(
                f"The accessor .lfdr has no {name!r}. {self._hidden_column()}".strip()
            )


class _OnGroupBy:
    """This descriptor adds ``.lfdr`` to GroupBy objects, which have no way to register it."""

    def __get__(self, grouped: GroupBy | None, owner: type) -> Any:
        if grouped is None:
            return LfdrAccessor
        if isinstance(grouped, DataFrameGroupBy) and "lfdr" in grouped.obj.columns:
            return grouped["lfdr"]
        return LfdrAccessor(grouped)


def register() -> None:
    pd.api.extensions.register_dataframe_accessor("lfdr")(LfdrAccessor)
    pd.api.extensions.register_series_accessor("lfdr")(LfdrAccessor)
    xr.register_dataset_accessor("lfdr")(LfdrAccessor)
    xr.register_dataarray_accessor("lfdr")(LfdrAccessor)
    if trees.DataTree is not None:
        xr.register_datatree_accessor("lfdr")(LfdrAccessor)
    for grouped in (DataFrameGroupBy, SeriesGroupBy, XarrayGroupBy):
        grouped.lfdr = _OnGroupBy()  # type: ignore[union-attr]
