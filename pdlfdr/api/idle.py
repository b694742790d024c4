"""Warn of an argument that can have no effect beside the others."""

from __future__ import annotations

from collections.abc import Mapping
from contextvars import ContextVar

from pdlfdr.advice import Advice, Remedy
from pdlfdr.api.options import DEFAULTS
from pdlfdr.messages import ArgumentWarning, warn

# The arguments that come from ``data.lfdr(...)``, and are meant for other operations too.
shared_by_chain: ContextVar[frozenset[str]] = ContextVar("shared", default=frozenset())


def check(options: Mapping[str, object], **reasons: str | bool) -> None:
    """Each reason says why that option is idle in this call, or is False."""
    idle = [
        Advice(f"{name}= has no effect {why}.", "", (Remedy(arguments={name: None}),))
        for name, why in reasons.items()
        if why and name in options and name not in shared_by_chain.get()
        if not _is_default(name, options[name])
    ]
    if idle:
        warn(ArgumentWarning, *idle, topic=" ".join(reasons))


def _is_default(name: str, value: object) -> bool:
    default = DEFAULTS[name]
    return value is default or (isinstance(value, str | float | int) and value == default)
