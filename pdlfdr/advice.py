"""A warning's advice, held as data so that it can be tested. Its text is made from that data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

# A finding, with the names of its families, has at most this many characters.
LONGEST = 400


class Yours(NamedTuple):
    """This placeholder stands for the value of an argument that only the user can know."""

    meaning: str


@dataclass(frozen=True)
class Remedy:
    """A remedy is a thing to do about a warning, and ``when`` says in which case it is right.

    Exactly one of three fields is set. ``arguments`` holds arguments to pass, where None means to
    leave the argument out. ``mask`` is a p-value to treat as missing. ``action`` describes a step
    that no argument can take.
    """

    when: str = ""
    arguments: Mapping[str, object] = field(default_factory=dict)
    mask: float | None = None
    action: str = ""

    def __str__(self) -> str:
        instruction = self.action
        if self.mask is not None:
            value = repr(float(self.mask)).removesuffix(".0")
            instruction = f"make them missing, as in .mask(p == {value})"
        elif self.arguments:
            # Beside other arguments, None is written out, because passing None is how a call
            # switches off an option of data.lfdr(...).
            if all(value is None for value in self.arguments.values()):
                instruction = f"leave out {', '.join(f'{name}=' for name in self.arguments)}"
            else:
                instruction = (
                    f"pass {', '.join(_as_code(*item) for item in self.arguments.items())}"
                )
        return (
            f"{self.when}, {instruction}."
            if self.when
            else f"{instruction[0].upper()}{instruction[1:]}."
        )


def _as_code(name: str, value: object) -> str:
    if isinstance(value, Yours):
        return f"{name}= ({value.meaning})"
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value!r}"


class Adviser(Protocol):
    """An adviser gives the advice for any one family that a finding concerns."""

    def advice(self, family: int) -> Advice: ...


class ByFamily(NamedTuple):
    """This record says which families a finding concerns, and where to get each one's advice."""

    topic: Hashable  # The topic tells this finding from other findings.
    keys: Any  # This DataFrame has the keys of all families. It is None without groups.
    where: NDArray[np.bool_]
    source: Adviser


class Advice(NamedTuple):
    """Advice says what a check saw, what that does to the result, and what to do about it."""

    seen: str
    effect: str = ""
    remedies: tuple[Remedy, ...] = ()
    by_family: ByFamily | None = None  # This is set if the advice sums up a finding by family.

    def __str__(self) -> str:
        return " ".join(filter(None, (self.seen, self.effect, *map(str, self.remedies))))
