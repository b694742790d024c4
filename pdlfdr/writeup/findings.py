"""This module collects what the checks find during a report, and the families concerned."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.api import source
from pdlfdr.api.options import DEFAULTS
from pdlfdr.containers.families import UNGROUPED, Families, key_frame, match
from pdlfdr.engine.checks.base import Check, Problem
from pdlfdr.engine.checks.effects import OneSign
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import Kind, WarningCollector
from pdlfdr.stats.arrays.segments import ONLY

WHOLE = -1  # This replaces a family's number in a finding about the whole table or the call.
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
# These warnings are about how the call was made, and put none of its numbers in doubt.
_HARMLESS = (messages.LoadWarning, messages.ArgumentWarning, messages.RefitWarning)


@dataclass(frozen=True)
class Caution:
    """A caution is one finding. Its ``kind`` is None if it is too mild for a warning."""

    kind: Kind
    advice: dict[int, Advice]  # The keys are the numbers of the families concerned, or WHOLE.
    # This is the check that made the finding, if it is one of those in engine/checks.
    check: Check[Any, Any] | None = None

    @property
    def casts_doubt(self) -> bool:
        return self.kind is not None and self.kind not in _HARMLESS

    def typical(self) -> tuple[int, int]:
        """Return a family that has the commonest remedies, and how many families have others."""
        remedies = {g: tuple(map(str, advice.remedies)) for g, advice in self.advice.items()}
        commonest, count = Counter(remedies.values()).most_common(1)[0]
        return next(g for g in remedies if remedies[g] == commonest), len(remedies) - count


class Findings:
    """This class collects the findings of several calls on the same families."""

    def __init__(self) -> None:
        self._recorded: list[messages.Recorded] = []

    @contextmanager
    def listen(self) -> Iterator[None]:
        """Keep the findings of the calls within the block, and give no warnings for them."""
        with WarningCollector(silent=True) as recorded:
            yield
        self._recorded.append(recorded)

    def has(self, kind: Kind) -> bool:
        return any(
            recorded_kind is kind for recorded in self._recorded for recorded_kind, _ in recorded
        )

    def has_check(self, check: type[Check[Any, Any]]) -> bool:
        return any(isinstance(caution.check, check) for caution in self.cautions(UNGROUPED))

    def cautions(self, families: Families) -> list[Caution]:
        """Return each finding once, even if several calls made it.

        Findings that cast doubt on the results come first.
        """
        by_topic: dict[tuple[Kind, Hashable], Caution] = {}
        for recorded in self._recorded:
            for (kind, _), findings in recorded.items():
                for topic, caution in _cautions(kind, findings, families):
                    merged_advice = by_topic.setdefault((kind, topic), caution).advice
                    for g, advice in caution.advice.items():
                        merged_advice[g] = _together(merged_advice.get(g, advice), advice)
        return sorted(
            by_topic.values(), key=lambda entry: (entry.kind in _HARMLESS, entry.kind is None)
        )


def _cautions(
    kind: Kind, findings: Sequence[Advice | str], families: Families
) -> Iterator[tuple[Hashable, Caution]]:
    """Yield each finding that one warning holds, with its topic.

    The call that warned may have numbered its families differently from the report, so the families
    are matched by their keys.
    """
    remark = " ".join(text for text in findings[1:] if isinstance(text, str))
    for finding in (
        findings[0],
        *(finding for finding in findings[1:] if isinstance(finding, Advice)),
    ):
        advice = Advice(finding) if isinstance(finding, str) else finding
        if (concerned := advice.by_family) is None:
            advice = advice._replace(effect=f"{advice.effect} {remark}".strip())
            yield advice.seen, Caution(kind, {WHOLE: advice})
            continue
        positions = np.flatnonzero(concerned.where)
        report_positions = positions * 0 + (0 if families.keys is None else WHOLE)
        if concerned.keys is not None and families.keys is not None:
            is_same = concerned.keys.equals(families.keys)
            report_positions = (
                positions if is_same else match(Families(ONLY, concerned.keys), families)[positions]
            )
        by_family = {
            int(g): concerned.source.advice(int(i))
            for g, i in zip(report_positions, positions, strict=True)
        }
        check = concerned.source.check if isinstance(concerned.source, Problem) else None
        yield concerned.topic, Caution(kind, by_family, check)


def _together(first: Advice, second: Advice) -> Advice:
    """Merge two calls' advice on one finding, keeping the effect that each call describes."""
    if second.effect in first.effect:
        return first
    return first._replace(effect=f"{first.effect} {second.effect}".strip())


def with_remedies(cautions: Sequence[Caution], conversion: Conversion | None) -> list[Caution]:
    """Return the cautions with their remedies adapted to this report.

    ``conversion`` says how the p-values were computed from test statistics, if they were.
    """
    # These are values for arguments that a remedy would otherwise leave to the user.
    known = {"p_lower": source.P_LOWER} if conversion and conversion.is_discrete else {}
    # The remedy null="theoretical" is meant to silence a check. If the user asked for a fitted
    # null it would also remove that null, so it is not offered.
    barred = {"null": "theoretical"} if conversion and conversion.fits_null else None
    # Selected results that all have one sign were most likely recorded as absolute values. With
    # signed=False, a remedy for selection deals with both findings.
    has_one_sign = any(isinstance(caution.check, OneSign) for caution in cautions)

    def revised(remedy: Remedy, kind: Kind) -> Remedy:
        arguments = {
            name: known.get(name, value) if isinstance(value, Yours) else value
            for name, value in remedy.arguments.items()
        }
        if arguments and has_one_sign and kind is messages.StepWarning:
            arguments["signed"] = False
        return replace(remedy, arguments=arguments)

    def adapted(advice: Advice, kind: Kind) -> Advice:
        kept = (revised(remedy, kind) for remedy in advice.remedies if remedy.arguments != barred)
        return advice._replace(remedies=tuple(kept))

    return [
        replace(
            caution,
            advice={g: adapted(advice, caution.kind) for g, advice in caution.advice.items()},
        )
        for caution in cautions
    ]


def _options(advice: Advice) -> list[dict[str, object]]:
    """Return each remedy whose arguments have known values, as options for ``data.lfdr``."""
    return [
        {name: DEFAULTS[name] if v is None else v for name, v in remedy.arguments.items()}
        for remedy in advice.remedies
        if remedy.arguments and not any(isinstance(v, Yours) for v in remedy.arguments.values())
    ]


def sentence(text: str) -> str:
    """Return the text with a capital first letter, unless it begins with a name from the code."""
    first = text.partition(" ")[0].rstrip(",")
    return text[:1].upper() + text[1:] if first.isalpha() else text


def table(cautions: Iterable[Caution], families: Families) -> pd.DataFrame:
    """Return a row for each finding and family. A finding about the whole table has no keys."""
    rows = [
        (g, caution.kind.__name__, sentence(str(advice)), _options(advice))
        for caution in cautions
        if caution.kind is not None
        for g, advice in sorted(caution.advice.items())
    ]
    frame = pd.DataFrame(
        [row[1:] for row in rows], columns=["kind", "message", "options"], dtype=object
    )
    frame = frame.astype({"kind": str, "message": str})
    if families.keys is None:
        return frame
    keys = families.keys.reset_index(drop=True).reindex([row[0] for row in rows])
    return beside(keys, frame)


def beside(keys: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    """Put the keys in front of the columns. A key with the name of a column gets a number."""
    names = key_frame([*columns, *keys], [[]] * (columns.shape[1] + keys.shape[1])).columns
    keys = keys.set_axis(names[columns.shape[1] :], axis=1).reset_index(drop=True)
    return pd.concat([keys, columns.reset_index(drop=True)], axis=1)
