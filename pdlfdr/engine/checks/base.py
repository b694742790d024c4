"""The base class of the checks, and the record of a problem that a check finds.

A check looks for one way in which the data can break an assumption of the fit. It reads an object
of evidence, and yields findings. A finding marks the families that are affected, and holds the
figures that the check's advice quotes.
"""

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

E = TypeVar("E")  # E is the type of the evidence that a check reads.
F = TypeVar("F", bound=Finding)  # F is the type of a check's findings.
AtP = TypeVar("AtP", bound=AtPValue)  # AtP is the type of a finding that lies at a p-value.


class Situation(NamedTuple):
    """The facts about a call on which a check's advice depends."""

    result: Result
    reporting: Reporting = Reporting()
    refused: Collection[str] = ()  # The call cannot take these arguments.
    fits_null: bool = False  # A fitted null cannot be combined with a correction for selection.
    is_computed: bool = False  # The p-values come from statistics, so decimals= has no effect.

    @property
    def too_sure(self) -> str:
        """The sentence that says how the result errs when nulls are mistaken for effects."""
        if self.result is Result.EFFECTS:
            return "Signs then look too sure, and sizes and replication rates are too high."
        return "pi0, the local FDR and the q-value are then too low."


class Check(ABC, Generic[E, F]):
    """One thing that can be wrong. The check runs in each call whose result it ``spoils``."""

    # This is the class of the evidence that the check reads, or a pair of classes. The check does
    # not run in a call that lacks that evidence.
    reads: ClassVar[type | tuple[type, type]]
    # This is the class of the check's warning. With None, it only adds to the column of notes.
    kind: ClassVar[type[LfdrWarning] | None]
    spoils: ClassVar[Result]
    # These checks come earlier in ``table.CHECKS``, and what they find can cause this check's
    # finding. In that case only the cause is reported.
    explained_by: ClassVar[tuple[type[Check[Any, Any]], ...]] = ()
    # A silent check gives neither a warning nor a note. It only explains later findings.
    is_silent: ClassVar[bool] = False
    # A check whose advice quotes figures has a short name. For a check of the p-values, the name
    # also labels the problem in a histogram.
    mark: ClassVar[str] = ""
    # If this is True, the check also runs on the pooled tests of all the families that are too
    # small to be checked alone.
    pools_small: ClassVar[bool] = False
    # This is True if the advice quotes a number of discoveries, which the check counts itself at
    # the default alpha.
    counts_discoveries: ClassVar[bool] = False
    # This is the advice, with named fields for the figures. A check that needs more than a template
    # overrides ``advice``.
    template: ClassVar[Advice]

    def __init__(self, level: float = 0.0, *, if_suspect: float = 0.0) -> None:
        """Set the significance level of the check's test, if it has one.

        ``level`` is the chance of a false alarm in a whole call. Some checks use the higher level
        ``if_suspect`` where they have another reason for suspicion.
        """
        self.level = level
        self.if_suspect = if_suspect

    def allowed(self, n_tests: float) -> float:
        """Return the Bonferroni level for each of ``n_tests`` significance tests in a call."""
        return self.level / max(n_tests, 1)

    def clears(self, evidence: E) -> bool:
        """Return True if a quick look shows that ``find`` would find nothing."""
        return False

    @abstractmethod
    def find(self, evidence: E) -> Iterator[F]:
        """Yield the check's findings: none, one, or one for each subject, such as a covariate."""

    def is_explained(self, finding: F, other: Problem) -> Bools | bool:
        """Return the families in which ``other`` is the cause of this check's finding.

        ``other`` is a problem that was found by a check in ``explained_by``.
        """
        return True

    def explains(self, finding: F, later: Problem) -> Bools | bool:
        """Return the families in which this check's finding is the cause of a later problem.

        The later problem's check need not list this check in ``explained_by``.
        """
        return False

    def cause(self, finding: F) -> object:
        """Return a key that tells this check's findings apart. A report gives each key once."""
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
    is_joint: bool = False  # This is True if the problem shows only when its families are pooled.

    @property
    def topic(self) -> tuple[object, ...]:
        """A key that tells this problem from others, whatever its families and figures."""
        return type(self.check).__name__, self.finding.subject, self.is_joint

    def advice(self, family: int) -> Advice:
        """The check's advice, with only the remedies that this call can take."""
        advice = self.check.advice(self.finding.take(family), self.situation)
        refused = set(self.situation.refused)
        remedies = [
            remedy
            for remedy in advice.remedies
            if refused.isdisjoint(
                name for name, value in remedy.arguments.items() if value is not None
            )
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
        """Return the problem of a pooled family as a problem of each family that was pooled."""
        repeated = self.finding.take(np.zeros(len(families), dtype=np.intp))
        return self._replace(finding=replace(repeated, where=families), is_joint=True)
