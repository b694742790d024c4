"""A warning's advice, held as data so that it can be tested. Its text is made from that data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

# The most characters in one finding, with the names of its families.
LONGEST = 400


class Yours(NamedTuple):
    """The value of an argument that only the user knows."""

    meaning: str


@dataclass(frozen=True)
class Remedy:
    """One thing to do, and the reading of the data under which it is right.

    It is exactly one of: ``arguments`` to pass, where None means to leave one out; the p-value to
    ``mask``; or an ``action`` that no argument can take.
    """

    when: str = ""
    arguments: Mapping[str, object] = field(default_factory=dict)
    mask: float | None = None
    action: str = ""

    def __str__(self) -> str:
        what = self.action
        if self.mask is not None:
            value = repr(float(self.mask)).removesuffix(".0")
            what = f"make them missing, as in .mask(p == {value})"
        elif self.arguments:
            # None is spelled out, since that is what switches off an option of data.lfdr(...).
            if all(value is None for value in self.arguments.values()):
                what = f"leave out {', '.join(f'{name}=' for name in self.arguments)}"
            else:
                what = f"pass {', '.join(_as_code(*item) for item in self.arguments.items())}"
        return f"{self.when}, {what}." if self.when else f"{what[0].upper()}{what[1:]}."


def _as_code(name: str, value: object) -> str:
    if isinstance(value, Yours):
        return f"{name}= ({value.meaning})"
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value!r}"


class Adviser(Protocol):
    def advice(self, family: int) -> Advice: ...


class ByFamily(NamedTuple):
    """The families that a finding concerns, each with its own figures."""

    topic: Hashable  # what tells it from other findings, apart from its families
    keys: Any  # of all the families, as a DataFrame; None without groups
    where: NDArray[np.bool_]
    source: Adviser


class Advice(NamedTuple):
    """What was seen, what it does to the result, and what to do."""

    seen: str
    effect: str = ""
    remedies: tuple[Remedy, ...] = ()
    by_family: ByFamily | None = None  # if this sums up a finding in one or more families

    def __str__(self) -> str:
        return " ".join(filter(None, (self.seen, self.effect, *map(str, self.remedies))))
