"""Check the options of a call, before any work is done."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.api.options import DEFAULTS
from pdlfdr.containers import open_table
from pdlfdr.containers.table import Column, Scope, Table
from pdlfdr.inputs.p_values import Scale
from pdlfdr.messages import show
from pdlfdr.stats.estimation.fitting import Estimator
from pdlfdr.stats.estimation.pi0 import ESTIMATORS


def choice(name: str, value: Any, choices: Collection[str], hint: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name}={show(value)} must be one of {', '.join(map(repr, choices))}{hint}."
        )
    return value


def number(name: str, value: Any, allowed: Callable[[float], bool], wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not allowed(float(value)):
        raise ValueError(f"{name}={show(value)} must be {wanted}.")
    return float(value)


def whole(name: str, value: Any, least: int, most: int = 2**53) -> int:
    wanted = f"a whole number, at least {least}" + (f" and at most {most}" if most < 2**53 else "")
    return int(number(name, value, lambda v: v.is_integer() and least <= v <= most, wanted))


def fraction(name: str, value: Any) -> float:
    return number(name, value, lambda v: 0 < v <= 1, "a number in (0, 1]")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={show(value)} must be True or False.")
    return bool(value)


def confidence_level(value: Any) -> float | None:
    if value is None:
        return None
    return number("confidence", value, lambda v: 0.5 <= v <= 0.999, "from 0.5 to 0.999, as in 0.95")


def error_policy(value: Any) -> str:
    return choice("errors", value, ("raise", "coerce"))


def check_naming(prefix: Any, overwrite: Any) -> None:
    if not isinstance(prefix, str):
        raise ValueError(f"prefix={show(prefix)} must be a string.")
    flag("overwrite", overwrite)


@dataclass(frozen=True)
class Settings:
    """The shared options, checked."""

    estimator: Estimator
    scale: Scale
    n_tests: int | dict[Any, int] | None
    errors: str

    @property
    def scope(self) -> Scope:
        return "all" if self.estimator.shrink else "family"

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> Settings:
        given = {**DEFAULTS, **options}
        method, pi0, n_tests = given["method"], given["pi0"], given["n_tests"]
        misplaced = isinstance(method, str) and method in ESTIMATORS
        choice("method", method, ("isotonic", "smooth"), "; did you mean pi0=?" * misplaced)
        if isinstance(pi0, str):
            choice("pi0", pi0, ("auto", *ESTIMATORS), ", a number in (0, 1], or a function")
        elif not callable(pi0):
            pi0 = fraction("pi0", pi0)
        if isinstance(n_tests, Mapping | pd.Series):
            n_tests = {key: whole("n_tests", value, 0) for key, value in n_tests.items()}
        elif n_tests is not None:
            n_tests = whole("n_tests", n_tests, 1)
        if n_tests is not None and not isinstance(pi0, float):
            pi0 = 1.0
        cut, decimals = given["selected_below"], given["decimals"]
        scale = Scale(
            None if cut is None else fraction("selected_below", cut),
            None if decimals is None else whole("decimals", decimals, 1, 15),
            n_tests is not None,
        )
        estimator = Estimator(pi0, method == "smooth", flag("shrink", given["shrink"]))
        return cls(estimator, scale, n_tests, error_policy(given["errors"]))


@dataclass(frozen=True)
class Levels:
    """The thresholds at which a summary is read."""

    alpha: float = 0.2
    significance: float = 0.05
    confidence: float | None = None

    @classmethod
    def parse(cls, alpha: Any, significance: Any, confidence: Any) -> Levels:
        return cls(
            fraction("alpha", alpha),
            fraction("significance", significance),
            confidence_level(confidence),
        )


class Call(NamedTuple):
    """A call's table, grouped, with its settings and its columns by role."""

    table: Table
    settings: Settings
    p_name: Any
    columns: dict[str, Column]

    def add_cluster(self, cluster: Any) -> None:
        for i, spec in enumerate(self.table.several(cluster)):
            self.columns[f"cluster {i}"] = self.table.column(spec, "cluster", self.columns["p"])


def begin(data: Any, p: Any, options: Mapping[str, Any]) -> Call:
    """Open a call."""
    settings = Settings.parse(options)
    table = open_table(data)
    name, column = table.find_p(p)
    table.group(options.get("by"), options.get("dim"), column)
    return Call(table, settings, name, {"p": column})
