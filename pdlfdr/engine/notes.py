"""From the checks' problems to what the user reads: a column of notes, and warnings.

A note says what was seen, which way the results are wrong, and what mends it. A warning has the
note of the first family that each problem concerns.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdlfdr import messages
from pdlfdr.advice import LONGEST, Advice, ByFamily, Remedy
from pdlfdr.aliases import Array
from pdlfdr.containers.families import Families, unite
from pdlfdr.engine.checks.base import Problem
from pdlfdr.engine.checks.table import CHECKS
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Ints

_ROUNDED_KEYS = Advice(
    "by= has floats above 2⁵³, as whole numbers become when one of them is missing.",
    "They have lost their last digits, so different groups may have been merged.",
    (Remedy("If they are identifiers", action="read them as text, or as nullable integers"),),
)


def of_batches(
    batches: Sequence[tuple[Families, messages.Recorded]], order: Ints | None = None
) -> messages.Recorded:
    """Merge the warnings of several batches of families, as if one call had fitted them all.

    ``order`` gives the order of all the families. By default they are sorted by their keys.
    """
    if len(batches) == 1 and order is None:
        return batches[0][1]
    problems: list[list[Problem]] = [[] for _ in batches]
    others: messages.Recorded = {}
    for batch_problems, (_, recorded) in zip(problems, batches, strict=True):
        for topic, record in recorded.items():
            by_family = record[0].by_family if isinstance(record[0], Advice) else None
            if by_family is not None and isinstance(by_family.source, Problem):
                batch_problems.append(by_family.source)
            elif topic[0] is not messages.LabelWarning:  # Labels are checked again below.
                others.setdefault(topic, (*record, messages.IN_ONE_PIECE))
    families, order = in_order([families for families, _ in batches], order)
    with messages.WarningCollector(silent=True) as merged:
        report(_concatenate(problems, [batch.n for batch, _ in batches], order), families)
    return others | merged


def in_order(parts: Sequence[Families], order: Ints | None = None) -> tuple[Families, Ints]:
    """Join several sets of families, and return them with the order that they were put in.

    By default the families are sorted by their keys.
    """
    key_tables = [part.keys for part in parts if part.keys is not None]
    keys = pd.concat(
        [part_keys for part_keys in key_tables if len(part_keys)] or key_tables[:1],
        ignore_index=True,
    )
    order = np.argsort(unite([keys]).codes, kind="stable") if order is None else order
    return Families(seg.ONLY, keys.take(order).reset_index(drop=True)), order


def _concatenate(
    parts: Sequence[Sequence[Problem]], sizes: Sequence[int], order: Ints
) -> list[Problem]:
    """Join the problems of several sets of families, and put the families in the given order."""
    start = seg.starts(np.array(sizes))
    by_topic: dict[object, Problem] = {}
    for i, problems in enumerate(parts):
        for problem in problems:
            arrays = problem.finding.arrays
            blank = {name: np.zeros(start[-1], values.dtype) for name, values in arrays.items()}
            combined = by_topic.setdefault(
                problem.topic, problem._replace(finding=replace(problem.finding, **blank))
            )
            for name, column in combined.finding.arrays.items():
                np.copyto(
                    column[start[i] : start[i + 1]], arrays[name], where=problem.finding.where
                )
    joined = [
        problem._replace(finding=problem.finding.take(order)) for problem in by_topic.values()
    ]
    rank = {type(check): i for i, check in enumerate(CHECKS)}
    return sorted(joined, key=lambda problem: rank[type(problem.check)])


def sentence(problem: Problem, families: Families) -> Advice:
    """Return the advice for the first family with the problem, naming as many families as fit."""
    where = problem.finding.where
    advice = problem.advice(int(where.argmax()))
    has_figures = bool(problem.check.mark) and not problem.is_joint
    which = " (figures of the first)" * bool(has_figures and where.sum() > 1)
    room = LONGEST - len(f"In {which}, {advice}")
    cause = type(problem.check).__name__, problem.check.cause(problem.finding)
    return advice._replace(
        seen=f"In {families.describe(where, room)}{which}, {advice.seen}",
        by_family=ByFamily(cause, families.keys, where, problem),
    )


def check_labels(families: Families) -> None:
    """Warn of keys that differ only by spaces or case, or that may have lost their last digits."""
    for _, column in () if families.keys is None else families.keys.items():
        if column.dtype.kind == "f" and column.abs().between(2.0**53, 2.0**64).any():
            return messages.warn(messages.LabelWarning, _ROUNDED_KEYS)
        if column.dtype.kind not in "OUT" and not isinstance(column.dtype, pd.StringDtype):
            continue
        first_spelling: dict[str, str] = {}
        for label in column.unique():
            if isinstance(label, str):
                normalised = "".join(unicodedata.normalize("NFKC", label).casefold().split())
                if (other := first_spelling.setdefault(normalised, label)) != label:
                    advice = Advice(
                        f"by= has the labels {messages.show(other)} and {messages.show(label)}, "
                        "which differ only by spaces or case.",
                        "Each makes a family of its own, with a noisier fit.",
                        (Remedy("If they mean the same", action="spell them alike"),),
                    )
                    return messages.warn(messages.LabelWarning, advice)


def report(problems: Sequence[Problem], families: Families) -> None:
    """Warn of each problem. The user gets one warning of each class, at the end of the call."""
    if not problems and families.keys is None:
        return
    with messages.WarningCollector():
        for problem in problems:
            where = problem.finding.where
            if where.any():
                topic = (problem.topic, families.describe(where))
                messages.warn(problem.check.kind, sentence(problem, families), topic=topic)
        check_labels(families)


def join(n_families: int, problems: Sequence[Problem]) -> NDArray[np.object_]:
    """Each family's notes as one text."""
    text = np.full(n_families, "", dtype=object)
    for problem in problems:
        where = problem.finding.where
        text[where & (text != "")] += " Also, "
        if problem.check.mark or problem.check.kind is not None:
            notes = [str(problem.advice(g)) for g in np.flatnonzero(where).tolist()]
            text[where] += np.array(notes, np.object_)
        else:  # The note has no figures, so it is made once for all families.
            text[where] += str(problem.advice(0))
    return text


def append_note(notes: Array, where: Array | bool, addition: str | Array) -> Array:
    """Return the notes, with ``addition`` appended to the notes that ``where`` marks."""
    joined = np.where(notes == "", addition, notes + " Also, " + addition)
    return np.where(where, joined, notes).astype(object)
