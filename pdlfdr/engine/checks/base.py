"""What a check is, and what it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from pdlfdr.advice import Advice
from pdlfdr.messages import LfdrWarning
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Bools
from pdlfdr.stats.checks.finding import AtPValue, Finding
from pdlfdr.stats.models.method import Result

E = TypeVar("E")  # the evidence that a check reads
F = TypeVar("F", bound=Finding)  # and the record of what it finds
AtP = TypeVar("AtP", bound=AtPValue)  # that record, if it has a p-value


class Situation(NamedTuple):
    """What advice needs to know of the call."""

    result: Result
    reporting: Reporting = Reporting()
    refused: Collection[str] = ()  # the arguments that the call cannot take
    fits_null: bool = False  # which cannot go with selection

    @property
    def too_sure(self) -> str:
        """What it does to the result when nulls are taken for effects."""
        if self.result is Result.EFFECTS:
            return "Signs then look too sure, and sizes and replication rates are too high."
        return "pi0, the local FDR and the q-value are then too low."


class Check(ABC, Generic[E, F]):
    """One thing that can be wrong. It runs in each call that states a result which it spoils."""

    # The class of the evidence that it reads, or a pair. It does not run in a call that lacks one.
    reads: ClassVar[type | tuple[type, type]]
    # The warning that it gives; with None it only adds to the column of notes.
    kind: ClassVar[type[LfdrWarning] | None]
    spoils: ClassVar[Result]
    # Earlier checks of the table whose finding would cause this one's.
    explained_by: ClassVar[tuple[type[Check[Any, Any]], ...]] = ()
    # Whether it only explains later findings, and is neither a warning nor a note.
    is_silent: ClassVar[bool] = False
    # A short name, if its advice has figures. A check of the p-values is marked so in a histogram.
    mark: ClassVar[str] = ""
    # Whether it also runs on all the small families together, in which it could see nothing alone.
    pools_small: ClassVar[bool] = False
    # Whether its advice gives a number of discoveries, which is its own count at the default alpha.
    counts_discoveries: ClassVar[bool] = False
    # Its advice, with places for the figures by name. A check that needs more overrides ``advice``.
    template: ClassVar[Advice]

    def __init__(self, level: float = 0.0, *, if_suspect: float = 0.0) -> None:
        """``level`` is that of its significance test, if it has one, in a whole call.

        Some checks use the level ``if_suspect`` where they have another reason for suspicion.
        """
        self.level = level
        self.if_suspect = if_suspect

    def allowed(self, n_tests: float) -> float:
        """The level for each of so many significance tests in a call, by Bonferroni's rule."""
        return self.level / max(n_tests, 1)

    def clears(self, evidence: E) -> bool:
        """A quick look. It may be True only where ``find`` would find nothing."""
        return False

    @abstractmethod
    def find(self, evidence: E) -> Iterator[F]:
        """What it sees, if anything: one finding, or one for each of several subjects."""

    def is_explained(self, own: F, other: Problem) -> Bools | bool:
        """In which families a finding of ``explained_by`` is the cause of its own."""
        return True

    def explains(self, own: F, later: Problem) -> Bools | bool:
        """In which families its finding is the cause of one that does not list it."""
        return False

    def cause(self, finding: F) -> object:
        """What tells its findings apart in a report, which gives each once for all families."""
        return finding.subject

    def advice(self, figures: F, situation: Situation) -> Advice:
        """What was seen in one family, which way the result is wrong, and what mends it."""
        named = {"too_sure": situation.too_sure, **vars(figures)}
        seen, effect, remedies, _ = self.template
        return Advice(seen.format(**named), effect.format(**named), remedies)


class Problem(NamedTuple):
    """A check's finding in a call."""

    check: Check[Any, Any]
    finding: Finding
    situation: Situation
    is_joint: bool = False  # whether it shows only in its families taken together

    @property
    def topic(self) -> tuple[object, ...]:
        """What tells it from other problems, apart from its families and figures."""
        return type(self.check).__name__, self.finding.subject, self.is_joint

    def advice(self, family: int) -> Advice:
        """The check's advice, with only the remedies that this call can take."""
        advice = self.check.advice(self.finding.take(family), self.situation)
        refused = set(self.situation.refused)
        remedies = [
            remedy
            for remedy in advice.remedies
            if refused.isdisjoint(k for k, value in remedy.arguments.items() if value is not None)
        ]
        if self.situation.fits_null:
            remedies = [
                replace(remedy, arguments={**remedy.arguments, "null": None})
                if {"selected_below", "selection_ratio", "n_tests"} & set(remedy.arguments)
                else remedy
                for remedy in remedies
            ]
        seen = "taken together, " * self.is_joint + advice.seen
        return Advice(seen, advice.effect, tuple(remedies))

    def spread_over(self, families: Bools) -> Problem:
        """The problem of one pooled family, as that of the families in it."""
        each = self.finding.take(np.zeros(len(families), dtype=np.intp))
        return self._replace(finding=replace(each, where=families), is_joint=True)
