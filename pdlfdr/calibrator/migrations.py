"""Bring what a released version stored up to today's format.

Whatever a released version wrote must load for ever. A change to the layout needs a new step here,
and a stored example among the tests.
"""

from __future__ import annotations

from pdlfdr.calibrator.codec import Json


def _from_1(document: Json) -> Json:
    """Version 2 adds selection, more types of key, and the band that version 1 did not keep."""
    return document | {"band": None, "scale": document["scale"] | {"selection_at": None}}


def _from_2(document: Json) -> Json:
    """Version 3 writes integers from 2^53 on as text."""
    return document


_STEPS = [_from_1, _from_2]
VERSION = len(_STEPS) + 1


def upgrade(document: Json, version: int) -> Json:
    """A document of this version, in the layout of ``VERSION``."""
    for step in _STEPS[version - 1 :]:
        document = step(document)
    return document
