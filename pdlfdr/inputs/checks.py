"""Checks of single options. Each returns the value, or raises an error that names the option."""

from __future__ import annotations

from collections.abc import Callable, Collection
from numbers import Real

import numpy as np

from pdlfdr.messages import show


def choice(name: str, value: object, choices: Collection[str], hint: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name}={show(value)} must be one of {', '.join(map(repr, choices))}{hint}."
        )
    return value


def number(name: str, value: object, allowed: Callable[[float], bool], wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not allowed(float(value)):
        raise ValueError(f"{name}={show(value)} must be {wanted}.")
    return float(value)


def whole(name: str, value: object, least: int, most: int = 2**53) -> int:
    wanted = f"a whole number, at least {least}" + (f" and at most {most}" if most < 2**53 else "")
    return int(number(name, value, lambda v: v.is_integer() and least <= v <= most, wanted))


def fraction(name: str, value: object) -> float:
    return number(name, value, lambda v: 0 < v <= 1, "a number in (0, 1]")


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={show(value)} must be True or False.")
    return bool(value)


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{name}={show(value)} must be a string.")
    return value


def level(name: str, value: object) -> float:
    return number(name, value, lambda v: 0.5 <= v <= 0.999, "from 0.5 to 0.999, as in 0.95")


def decimals(name: str, value: object) -> int:
    return whole(name, value, 1, 15)


def error_policy(name: str, value: object) -> str:
    return choice(name, value, ("raise", "coerce"))
