"""The shared keyword arguments: their types, defaults and documentation, each written once."""

from __future__ import annotations

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeAlias, TypedDict, TypeVar

from pdlfdr.messages import Ledger

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from pdlfdr.stats.arrays.segments import Floats

Errors: TypeAlias = Literal["raise", "coerce"]


class FitOptions(TypedDict, total=False):
    by: Any
    dim: Hashable | Sequence[Hashable] | None
    pi0: Literal["auto", "storey", "smoother", "bootstrap"] | float | Callable[[Floats], float]
    method: Literal["isotonic", "smooth"]
    shrink: bool
    selected_below: float | None
    n_tests: int | Mapping[Any, int] | pd.Series[Any] | None
    decimals: int | None
    errors: Errors


class AssessOptions(FitOptions, total=False):
    score: Any
    folds: int
    cluster: Any
    labels: Any
    rng: int | np.random.Generator | None
    bins: int | Sequence[float] | Floats | Literal["quantile"]
    bandwidth: float | Literal["auto"] | None


DEFAULTS: dict[str, Any] = {
    "by": None,
    "dim": None,
    "pi0": "auto",
    "method": "isotonic",
    "shrink": False,
    "selected_below": None,
    "n_tests": None,
    "decimals": None,
    "errors": "raise",
    "score": None,
    "folds": 2,
    "cluster": None,
    "labels": None,
    "rng": 0,
    "bins": 10,
    "bandwidth": None,
}

_MEANINGS = {
    "data": "A DataFrame, Series, GroupBy, Dataset, DataArray, Dask DataFrame or array-like.",
    "p": 'The column or variable of p-values, as numbers or as text such as "<.001". By default, '
    'the only one with a usual name ("p", "pvalue", "P>|t|" and so on).',
    "by": "Names, index levels, arrays or a pd.Grouper. Each group is a family, fitted on its own.",
    "dim": "For xarray, the dimensions that one family spans; by default all. Each position in "
    "the other dimensions is a family.",
    "pi0": 'The share of true nulls: "storey", "smoother", "bootstrap", a number in (0, 1], or a '
    'function of one family\'s p-values. "auto" is "storey", or the smooth method\'s own estimate.',
    "method": '"isotonic" for the paper\'s step function, or "smooth" for a continuous curve.',
    "shrink": "Pull each family toward the pooled curve, by an amount learnt from the data.",
    "selected_below": "Only results with p at or below this were kept. Other rows get missing "
    "results.",
    "n_tests": "The rows are the smallest p-values out of this many tests: a number for every "
    "family, or a mapping by group. pi0 is then 1 unless it is given as a number.",
    "decimals": "The p-values were rounded to this many decimals.",
    "errors": '"raise", or "coerce" to count unusable entries as missing, with a warning.',
    "score": 'What to judge: "p_value", "q_value", "local_fdr" (by default all three, the last two '
    "cross-fitted), a column, a Series, a function of p or a Calibrator; or a list of these, or a "
    "dict that names them.",
    "folds": "The number of folds for cross-fitting.",
    "cluster": "What marks dependent tests, such as an article: a column, an array or a list of "
    "them. Intervals allow for the dependence, and a cluster is never split between folds.",
    "labels": "Known truth (1 where the null is true) to use in place of pseudo-labels.",
    "rng": "A seed or generator for the folds.",
    "bins": 'A number of equal-width bins, their edges, or "quantile" for ten equally full ones.',
    "bandwidth": 'Smooth with a reflected Gaussian kernel of this width; "auto" picks the width as '
    "smooth ECE does.",
    "prefix": "Put before the name of each new column.",
    "overwrite": "Allow an existing column to change.",
    "alpha": "The largest local FDR that counts as a discovery.",
    "significance": "The largest p-value that counts as significant.",
    "confidence": "The level of the intervals, from 0.5 to 0.999.",
    "ax": "The Axes to draw on, one per panel; by default, those of a new figure.",
}

P = ParamSpec("P")
R = TypeVar("R")


def public(**meanings: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Finish a public function whose shared arguments are typed as ``**options: Unpack[...]``.

    Its signature lists them with their defaults, its docstring explains every argument (from
    ``meanings`` first), an unknown one is a TypeError, and each kind of warning comes once.
    """

    def finish(function: Callable[P, R]) -> Callable[P, R]:
        parameters = _parameters(function)
        known = frozenset(parameter.name for parameter in parameters)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if not known.issuperset(kwargs):
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument "
                    f"{min(kwargs.keys() - known)!r}. "
                    f"It takes: {', '.join(parameter.name for parameter in parameters)}."
                )
            with Ledger():
                return function(*args, **kwargs)

        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__doc__ = _document(function.__doc__ or "", parameters, _MEANINGS | meanings)
        return call

    return finish


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    found = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is not parameter.VAR_KEYWORD:
            found.append(parameter.replace(annotation=parameter.empty))
            continue
        shared = {"Unpack[FitOptions]": FitOptions, "Unpack[AssessOptions]": AssessOptions}[
            parameter.annotation
        ]
        found += [
            inspect.Parameter(name, parameter.KEYWORD_ONLY, default=DEFAULTS[name])
            for name in shared.__annotations__
        ]
    return found


def _document(doc: str, parameters: list[inspect.Parameter], meanings: Mapping[str, str]) -> str:
    names = [parameter.name for parameter in parameters if parameter.name != "self"]
    entries = "".join(f"{name}\n{_indented(meanings[name])}\n" for name in names)
    head, *rest = re.split(r"(?m)^(?=\w+\n---)", inspect.cleandoc(doc), maxsplit=1)
    return f"{head.rstrip()}\n\nParameters\n----------\n{entries}\n{''.join(rest)}"


@functools.cache
def _indented(text: str) -> str:
    return textwrap.fill(text, 92, initial_indent="    ", subsequent_indent="    ")
