"""What the checks found in the calls of a report, each finding with the families it concerns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.api.options import DEFAULTS
from pdlfdr.containers.families import Families, key_frame, match
from pdlfdr.engine.checks.base import Check, Problem
from pdlfdr.engine.checks.effects import OneSign
from pdlfdr.messages import Kind, WarningCollector
from pdlfdr.stats.arrays.segments import ONLY

WHOLE = -1  # in place of a family, for a finding about the table or the call
COLUMNS = ("kind", "message", "options")
TITLES: dict[Kind, str] = {
    messages.TailWarning: "Too few large p-values",
    messages.NullShareWarning: "No estimate of the null share",
    messages.HeapWarning: "A heap of equal values",
    messages.ZeroWarning: "P-values of zero",
    messages.StepWarning: "Selective reporting",
    messages.NullWarning: "Doubtful null",
    messages.DependenceWarning: "Correlated noise",
    messages.LoadWarning: "Data loaded into memory",
    messages.GuessworkWarning: "P-values known only by a bound",
    messages.CoercedWarning: "Unusable entries",
    messages.MissingKeyWarning: "Rows without a group",
    messages.SmallFamilyWarning: "Too few tests",
    messages.ScoreWarning: "Calibration",
    messages.DiscreteWarning: "Tied p-values",
    messages.InputWarning: "Doubtful input",
    messages.RefitWarning: "An older column of results",
    messages.CovariateWarning: "Doubtful covariate",
    messages.ArgumentWarning: "An argument",
    messages.LabelWarning: "Group names that nearly match",
    None: "Note",
}
# These are about how the call was made, and put none of its numbers in doubt.
_HARMLESS = (messages.LoadWarning, messages.ArgumentWarning, messages.RefitWarning)


@dataclass(frozen=True)
class Caution:
    """One finding. ``kind`` is None if it is too mild for a warning."""

    kind: Kind
    advice: dict[int, Advice]  # for each family that it concerns, or for WHOLE
    check: Check[Any, Any] | None = None  # that found it, if it is one of the table's

    @property
    def casts_doubt(self) -> bool:
        return self.kind not in _HARMLESS

    def typical(self) -> tuple[int, int]:
        """A family whose remedies are the commonest, and how many families have others."""
        remedies = {g: tuple(map(str, one.remedies)) for g, one in self.advice.items()}
        commonest, count = Counter(remedies.values()).most_common(1)[0]
        return next(g for g in remedies if remedies[g] == commonest), len(remedies) - count


class Findings:
    """Collects the findings of several calls on the same families."""

    def __init__(self) -> None:
        self._recorded: list[messages.Recorded] = []

    @contextmanager
    def listen(self) -> Iterator[None]:
        """Within it, the findings of a call are kept, and no warning is given."""
        with WarningCollector(silent=True) as recorded:
            yield
        self._recorded.append(recorded)

    def has(self, kind: Kind) -> bool:
        return any(own is kind for recorded in self._recorded for own, _ in recorded)

    def has_check(self, check: type[Check[Any, Any]]) -> bool:
        return any(isinstance(one.check, check) for one in self.cautions(Families(ONLY, None)))

    def cautions(self, families: Families) -> list[Caution]:
        """Each finding once, whichever calls made it. Those that cast doubt come first."""
        found: dict[tuple[Kind, Hashable], Caution] = {}
        for recorded in self._recorded:
            for (kind, _), said in recorded.items():
                for topic, caution in _cautions(kind, said, families):
                    known = found.setdefault((kind, topic), caution).advice
                    for g, advice in caution.advice.items():
                        known[g] = _together(known.get(g, advice), advice)
        return sorted(found.values(), key=lambda one: (not one.casts_doubt, one.kind is None))


def _cautions(
    kind: Kind, said: Sequence[Advice | str], families: Families
) -> Iterator[tuple[Hashable, Caution]]:
    """Each finding that one warning holds, under its topic."""
    remark = " ".join(text for text in said[1:] if isinstance(text, str))
    for one in (said[0], *(one for one in said[1:] if isinstance(one, Advice))):
        advice = Advice(one) if isinstance(one, str) else one
        if (each := advice.by_family) is None:
            advice = advice._replace(effect=f"{advice.effect} {remark}".strip())
            yield advice.seen, Caution(kind, {WHOLE: advice})
            continue
        which = np.flatnonzero(each.where)
        own = which * 0 + (0 if families.keys is None else WHOLE)
        if each.keys is not None and families.keys is not None:
            is_same = each.keys.equals(families.keys)
            own = which if is_same else match(Families(ONLY, each.keys), families)[which]
        by_family = {int(g): each.source.advice(int(i)) for g, i in zip(own, which, strict=True)}
        check = each.source.check if isinstance(each.source, Problem) else None
        yield each.topic, Caution(kind, by_family, check)


def _together(first: Advice, second: Advice) -> Advice:
    """One finding can spoil two results, and each call says what it does to its own."""
    if second.effect in first.effect:
        return first
    return first._replace(effect=f"{first.effect} {second.effect}".strip())


def with_remedies(
    cautions: Iterable[Caution], known: Mapping[str, object], barred: Mapping[str, object]
) -> list[Caution]:
    """With the arguments filled in that the report knows, and without the ``barred`` remedies."""

    def revised(remedy: Remedy) -> Remedy:
        filled = {
            name: known.get(name, value) if isinstance(value, Yours) else value
            for name, value in remedy.arguments.items()
        }
        return replace(remedy, arguments=filled)

    def own(advice: Advice) -> Advice:
        kept = (one for one in advice.remedies if not barred or one.arguments != barred)
        return advice._replace(remedies=tuple(map(revised, kept)))

    return [
        replace(one, advice={g: own(advice) for g, advice in one.advice.items()})
        for one in cautions
    ]


def for_absolute_values(cautions: Sequence[Caution]) -> list[Caution]:
    """A selected literature of one sign holds absolute values, so one remedy says both."""
    if not any(isinstance(one.check, OneSign) for one in cautions):
        return list(cautions)

    def unsigned(advice: Advice) -> Advice:
        remedies = (
            replace(one, arguments={**one.arguments, "signed": False}) if one.arguments else one
            for one in advice.remedies
        )
        return advice._replace(remedies=tuple(remedies))

    return [
        replace(one, advice={g: unsigned(advice) for g, advice in one.advice.items()})
        if one.kind is messages.StepWarning
        else one
        for one in cautions
    ]


def _options(advice: Advice) -> list[dict[str, object]]:
    """The remedies that are arguments with known values, as ``data.lfdr`` takes them."""
    return [
        {name: DEFAULTS[name] if v is None else v for name, v in remedy.arguments.items()}
        for remedy in advice.remedies
        if remedy.arguments and not any(isinstance(v, Yours) for v in remedy.arguments.values())
    ]


def sentence(text: str) -> str:
    """With a capital, unless it begins with a name from the code."""
    first = text.partition(" ")[0].rstrip(",")
    return text[:1].upper() + text[1:] if first.isalpha() else text


def table(cautions: Iterable[Caution], families: Families) -> pd.DataFrame:
    """A row for each finding and family. One about the whole table has missing keys."""
    rows = [
        (g, one.kind.__name__, sentence(str(advice)), _options(advice))
        for one in cautions
        if one.kind is not None
        for g, advice in sorted(one.advice.items())
    ]
    found = pd.DataFrame([row[1:] for row in rows], columns=list(COLUMNS), dtype=object)
    found = found.astype({"kind": str, "message": str})
    if families.keys is None:
        return found
    keys = families.keys.reset_index(drop=True).reindex([row[0] for row in rows])
    return beside(keys, found)


def beside(keys: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    """The keys in front. One that has a column's name is numbered."""
    names = key_frame([*columns, *keys], [[]] * (columns.shape[1] + keys.shape[1])).columns
    keys = keys.set_axis(names[columns.shape[1] :], axis=1).reset_index(drop=True)
    return pd.concat([keys, columns.reset_index(drop=True)], axis=1)
