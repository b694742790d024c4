"""Give public functions their full signature and docstring, for ``help`` and type checkers."""

from __future__ import annotations

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

from pdlfdr.aliases import Data, Frame, Grid, Plain
from pdlfdr.api import trees
from pdlfdr.api.options import DEFAULTS, GROUPS, OPTIONS
from pdlfdr.api.source import chain
from pdlfdr.messages import WarningCollector

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from pdlfdr.stats.arrays.segments import Floats

_MEANINGS = {name: option.meaning for name, option in OPTIONS.items()} | {
    "data": "A DataFrame, Series, Dataset or DataArray, a GroupBy of any of them, a DataTree, a "
    "Dask DataFrame or an array-like.",
    "p": 'The column or variable of p-values, as numbers or as text such as "<.001". By default, '
    'the only one with a usual name ("p", "pvalue", "P>|t|" and so on).',
    "prefix": "Put before the name of each new column.",
    "overwrite": "Allow an existing column to change.",
    "alpha": "The largest local FDR that counts as a discovery.",
    "significance": "The largest p-value that counts as significant.",
    "ax": "The Axes to draw on, one per panel; by default, those of a new figure.",
}

# A docstring lists these parameters first, in this order.
_COMMON = (
    *("psi", "data", "texts", "p", "estimate", "se", "z", "t", "df"),
    *("by", "alpha", "confidence", "column", "covariates", "method"),
)
_TYPES = {
    name: kind
    for kind, names in {
        "table or array-like": "data",
        "str or array-like": "texts",
        "column name or array-like": "p p_lower weights label labels controls over",
        "key": "reference",
        "column name, array-like or float": "estimate se log_se ratio_se variance z t df df2 f "
        "chi2 r n neg_log10 threshold replication_se",
        "tuple of columns": "interval counts",
        "column name, array-like or list of them": "by cluster covariates",
        "str or list of str": "dim columns",
        "str": "errors method alternative null prefix column",
        "float": "alpha confidence interval_level significance "
        "selected_below selection_at min_effect",
        "list of float": "ratios",
        "bool": "shrink overwrite log signed moderate pseudo_labels pairwise",
        "int": "folds",
        'int or "auto"': "decimals",
        'float or "auto"': "bandwidth",
        "int or mapping": "n_tests",
        'float, mapping or "auto"': "selection_ratio",
        "str, float or callable": "pi0",
        "int, list of float or str": "bins",
        "str, Series, callable, Calibrator, list or dict": "score",
        "dict of dicts": "candidates",
        "int or Generator": "rng",
        "callable": "psi",
        "Axes or array of Axes": "ax",
    }.items()
    for name in names.split()
}

P = ParamSpec("P")
R = TypeVar("R")


def public(**meanings: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Finish a public function whose shared arguments are typed as ``**options: Unpack[...]``.

    Its signature lists them with their defaults, its docstring explains every argument (from
    ``meanings`` first), an unknown one is a TypeError, and each class of warning comes once, at
    the end.
    """

    def finish(function: Callable[P, R]) -> Callable[P, R]:
        parameters = _parameters(function)
        order = [parameter.name for parameter in parameters]
        known = frozenset(order)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if not known.issuperset(kwargs):
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument "
                    f"{min(kwargs.keys() - known)!r}. "
                    f"It takes: {', '.join(parameter.name for parameter in parameters)}."
                )
            with WarningCollector():
                if any(map(trees.is_tree, (*args[:2], kwargs.get("data")))):
                    return cast(
                        R, _on_tree(function, dict(zip(order, args, strict=False)) | kwargs)
                    )
                return function(*args, **kwargs)

        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__doc__ = _document(function.__doc__ or "", parameters, _MEANINGS | meanings)
        return call

    return finish


def _on_tree(function: Callable[..., object], arguments: Mapping[str, object]) -> object:
    """Call the function on each node of the DataTree ``arguments["data"]`` that has tests."""
    if arguments.get("ax") is not None:
        raise ValueError("ax= cannot hold the plots of a whole DataTree. Plot one node at a time.")

    def at_node(node: xr.Dataset) -> object:
        # An accessor's test statistics are used only for the accessor's own data. The node takes
        # the tree's place as that data, or the statistics would be ignored.
        running_chain = chain.get()
        token = chain.set(running_chain and running_chain._replace(data=node))
        try:
            return function(**{**arguments, "data": node})
        finally:
            chain.reset(token)

    chain_options = (
        running_chain.options
        if (running_chain := chain.get()) and running_chain.data is arguments["data"]
        else {}
    )
    return trees.over_nodes(arguments["data"], at_node, {**chain_options, **arguments})


def _parameters(function: Callable[P, R]) -> list[inspect.Parameter]:
    """Return the function's parameters, with ``**options`` replaced by the options it takes."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is not parameter.VAR_KEYWORD:
            parameters.append(parameter.replace(annotation=parameter.empty))
            continue
        shared = GROUPS[parameter.annotation.removeprefix("Unpack[").removesuffix("]")]
        parameters += [
            inspect.Parameter(name, parameter.KEYWORD_ONLY, default=DEFAULTS[name])
            for name in shared
        ]
    return parameters


def _document(doc: str, parameters: list[inspect.Parameter], meanings: Mapping[str, str]) -> str:
    """Return the docstring with a Parameters section inserted before its first section."""
    names = [parameter.name for parameter in parameters if parameter.name != "self"]
    names.sort(key=lambda name: _COMMON.index(name) if name in _COMMON else len(_COMMON))
    entries = "".join(f"{name} : {_TYPES[name]}\n{_indented(meanings[name])}\n" for name in names)
    head, *sections = re.split(r"(?m)^(?=\w+\n---)", inspect.cleandoc(doc), maxsplit=1)
    return f"{head.rstrip()}\n\nParameters\n----------\n{entries}\n{''.join(sections)}"


@functools.cache
def _indented(text: str) -> str:
    return textwrap.fill(text, 92, initial_indent="    ", subsequent_indent="    ")


class GivesValues(Protocol[P]):
    @overload
    def __call__(self, data: Grid, *args: P.args, **kwargs: P.kwargs) -> xr.DataArray: ...
    @overload
    def __call__(self, data: Frame, *args: P.args, **kwargs: P.kwargs) -> pd.Series[float]: ...
    @overload
    def __call__(self, data: Plain, *args: P.args, **kwargs: P.kwargs) -> Floats: ...
    @overload
    def __call__(self, data: Data, *args: P.args, **kwargs: P.kwargs) -> Any: ...


class GivesTable(Protocol[P]):
    @overload
    def __call__(self, data: Grid, *args: P.args, **kwargs: P.kwargs) -> xr.Dataset: ...
    @overload
    def __call__(self, data: Frame | Plain, *args: P.args, **kwargs: P.kwargs) -> pd.DataFrame: ...
    @overload
    def __call__(self, data: Data, *args: P.args, **kwargs: P.kwargs) -> Any: ...


def gives_values(function: Callable[Concatenate[Data, P], Any]) -> GivesValues[P]:
    """Tell type checkers which container comes back for which input."""
    return function  # type: ignore[return-value]


def gives_table(function: Callable[Concatenate[Data, P], Any]) -> GivesTable[P]:
    """Tell type checkers which kind of table comes back for which input."""
    return function  # type: ignore[return-value]
