"""What to tell the user when a family breaks the method's assumptions.

A note says what was seen, which way the results are wrong, and what mends it. A warning is the
note of the first family that it concerns.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlfdr import messages
from pdlfdr.containers.families import Families
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools
from pdlfdr.stats.checks import glance, heaps, steps, tails
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding
from pdlfdr.stats.estimation.fitting import Estimator, Fit

_FILTERED = (
    "If the list was filtered, by significance, effect size or overlap, pure nulls look like "
    "discoveries: pi0, the local FDR and the q-value are too low. Use the whole list. Failing "
    "that, declare selected_below= (a cut-off in p) or n_tests= (how many tests there were), or "
    "give pi0=."
)
_CLIFF = 4


class Problem(NamedTuple):
    """One finding, its words for a family, and a short name for its mark in a plot."""

    kind: type[messages.LfdrWarning]
    finding: Finding
    words: Callable[[float, float, float], str]  # of the spot, the figure and the other figure
    mark: str = ""

    def note(self, g: int) -> str:
        _, spot, figure, other = self.finding
        return self.words(spot[g], figure[g], 0.0 if other is None else other[g])


def _empty(spot: float, figure: float, other: float) -> str:
    return f"the upper tail of the p-values is empty: the largest is {spot:.3g}. {_FILTERED}"


def _thin(spot: float, figure: float, other: float) -> str:
    return (
        f"the upper tail is thin: the density above p = {spot:.3g} is {figure:.2f} of that before "
        f"it, where nulls would keep it level. {_FILTERED}"
    )


def _few_nulls(spot: float, figure: float, other: float) -> str:
    return f"the upper tail holds hardly any nulls: pi0 is estimated at {figure:.3g}. {_FILTERED}"


def _blank(spot: float, figure: float, other: float) -> str:
    return (
        "the upper tail has too few p-values to estimate pi0, so it is set to 1. If the results "
        "were filtered by significance, pure nulls still look like discoveries, and the local FDR "
        "is too low: declare selected_below= (the cut-off) or n_tests= (how many tests there "
        "were). Otherwise give pi0=."
    )


def _failed(spot: float, figure: float, other: float) -> str:
    return (
        "the pi0 function gave no value in (0, 1], so pi0 is set to 1, which may be too high. Have "
        "it return a value in that range."
    )


def _heap(spot: float, figure: float, other: float) -> str:
    harm = (
        "pi0 and the local FDR are too high"
        if spot > 0.75
        else "the local FDR up to that value is too low"
    )
    return (
        f"there is a heap of {figure:,.0f} tests at p = {spot:.6g}, far more than at any value "
        f"near it. If they are placeholders or background, {harm}: make them missing, as in "
        f'.mask(p == {spot:.6g}). If they are bounds, pass them as text, such as "< {spot:.6g}".'
    )


def _zero_heap(spot: float, figure: float, other: float) -> str:
    return (
        f"there is a heap of {figure:,.0f} zeros, and the next value, {other:.2g}, is far above "
        "underflow. Their local FDR of 0 is too low. If they are placeholders, make them missing, "
        "as in .mask(p == 0). If they are rounded, declare decimals=."
    )


def _lattice(spot: float, figure: float, other: float) -> str:
    digits = round(-np.log10(other))
    rounded = f"If they are rounded, declare decimals={digits}. " * bool(
        np.isclose(other, 10.0**-digits, rtol=1e-6)
    )
    return (
        f"there are zeros ({figure:,.0f}) among p-values in steps of {other:.3g}. Their local FDR "
        f"of 0 is too low. {rounded}If they come from B permutations, add the missing 1: "
        f"(p * B + 1) / (B + 1), where B seems to be {1 / other:,.0f}."
    )


def _step(spot: float, figure: float, other: float) -> str:
    size = (
        f"it falls off a cliff, by a factor of {figure:.2g}"
        if figure > _CLIFF
        else f"it falls by a factor of {figure:.2g}"
    )
    at = "" if np.isclose(spot, 0.05) else f", selection_at={spot:g}"
    return (
        f"there is a step in density at p = {f'{spot:.2f}'[1:]}: {size}, a sign of selective "
        "reporting. pi0, the local FDR and the q-value are then too low. Correct for it with "
        f'selection_ratio="auto"{at}, or keep to the results below it with selected_below={spot:g}.'
    )


def _nothing_above(spot: float, figure: float, other: float) -> str:
    return (
        "no p-value lies above selection_at, so the selection ratio can be neither estimated nor "
        f"applied, and the local FDR may be far too low. Use selected_below={spot:g} instead."
    )


def _guesswork(spot: float, figure: float, other: float) -> str:
    return (
        f'{figure:,.0f} tests are known only as "> x" or "ns", and few exact p-values show where '
        "they lie, so pi0 may be far off either way. Recompute them with add_p_value, or keep the "
        "rest and declare selected_below=."
    )


def blank(where: Bools, estimator: Estimator) -> Problem:
    """The families whose pi0 fell back to 1."""
    nowhere = np.full(len(where), np.nan)
    words = _failed if callable(estimator.pi0) else _blank
    return Problem(messages.NullShareWarning, Finding(where, nowhere, nowhere), words)


def problems(fit: Fit, n_families: float) -> list[Problem]:
    """What makes the numbers badly wrong, in a call that has this many families in all.

    One cause gets one problem: a sign that an earlier one explains is left out.
    """
    sample, scale, (typed, spread) = fit.seen, fit.scale, fit.marks
    if typed is None and glance.is_clean(sample, fit.share, scale):
        return []
    points = (sample if spread is None else spread.known).distinct()
    found = [blank(fit.share.blank & (sample.m > 0), fit.estimator)]
    clear = ~found[0].finding.where

    def add(
        kind: type[messages.LfdrWarning],
        finding: Finding,
        words: Callable[[float, float, float], str],
        mark: str,
        among: Bools | bool = True,
    ) -> Bools:
        where = finding.where & among
        if where.any():
            found.append(
                Problem(
                    kind, finding._replace(where=where, spot=finding.spot * scale.unit), words, mark
                )
            )
        return ~where

    worth = fit.worth  # toward pi0, of a row in the upper tail
    if fit.ratio is not None:
        worth = np.maximum(worth * sample.m / np.maximum(fit.sample.m, 1), 1)
        nothing_above = Finding(
            sample.largest <= scale.seam, np.full(len(worth), scale.selection_at), worth
        )
        add(messages.StepWarning, nothing_above, _nothing_above, "")
    reads_tail = not (scale.has_absent or isinstance(fit.estimator.pi0, float))
    if reads_tail:
        clear &= add(
            messages.TailWarning,
            tails.empty(sample, fit.share.value / worth, n_families),
            _empty,
            "empty tail",
            clear,
        )
    no_heap = add(messages.HeapWarning, heaps.heap(points, scale, typed, n_families), _heap, "heap")
    if scale.decimals is None:
        lattice, many = heaps.zeros(points, scale)
        add(messages.ZeroWarning, lattice, _lattice, "zeros")
        no_heap &= add(messages.HeapWarning, many, _zero_heap, "heap")
    exact = np.ones(sample.n_families, dtype=bool)
    if spread is not None:
        guessed = spread.guesswork()
        clear &= add(
            messages.GuessworkWarning,
            Finding(guessed > 0, guessed * np.nan, guessed),
            _guesswork,
            "",
        )
        # The shape above a threshold is then our own guess, and so would a step be.
        exact = (
            seg.sums(seg.owners(spread.bounds.start), spread.bounds.weights(), len(exact))
            < 0.05 * sample.m
        )
    clear &= no_heap
    clear &= add(
        messages.StepWarning,
        steps.find(sample, scale, typed, clear & exact, n_families),
        _step,
        "step",
    )
    if reads_tail and sample.m.max(initial=0) >= 10:
        clear &= add(
            messages.TailWarning, tails.thin(sample, n_families), _thin, "thin tail", clear
        )
        if scale.selected_below is None:  # among selected results, few nulls are to be expected
            few = tails.few_nulls(sample, fit.share.value, worth, n_families)
            add(messages.TailWarning, few, _few_nulls, "few nulls", clear)
    return found


def sentence(problem: Problem, families: Families) -> str:
    where = problem.finding.where
    which = " (the figures are those of the first)" * bool(problem.mark and where.sum() > 1)
    return f"In {families.describe(where)}{which}, {problem.note(int(where.argmax()))}"


def report(found: Sequence[Problem], families: Families) -> None:
    """Warn once for each kind of problem."""
    kinds: dict[type[messages.LfdrWarning], list[str]] = {}
    for problem in found:
        if problem.finding.where.any():
            kinds.setdefault(problem.kind, []).append(sentence(problem, families))
    for kind, sentences in kinds.items():
        messages.warn(kind, " ".join(sentences))


def join(
    n: int, found: Sequence[Problem], mild: Mapping[str, Bools] | None = None
) -> NDArray[np.object_]:
    """Each family's notes as one text."""
    text = np.full(n, "", dtype=object)

    def add(where: Bools, notes: str | NDArray[np.object_]) -> None:
        text[where & (text != "")] += " Also, "
        text[where] += notes

    for problem in found:
        which = np.flatnonzero(problem.finding.where).tolist()
        add(problem.finding.where, np.array([problem.note(g) for g in which], np.object_))
    for note, where in (mild or {}).items():
        add(where, note)
    return text


def write(found: Sequence[Problem], fit: Fit) -> NDArray[np.object_]:
    """The column ``notes`` of a summary: the problems, and milder ones that bring no warning."""
    sample = fit.seen
    mild = {
        "the histogram rises toward 1 or has a spike there, so nulls are not uniform.": tails.rises(
            sample
        )
    }
    if fit.scale.decimals is None:
        mild["the p-values take very few distinct values."] = heaps.few_values(sample.distinct())
    if fit.ratio is not None:
        unknown = fit.ratio.unknown & (sample.largest > fit.scale.seam)
        mild["too few tests lie near selection_at to estimate the selection ratio, so it is 1."] = (
            unknown
        )
    mild[f"there are too few tests (under {FEW_TESTS}) for a stable estimate."] = (
        sample.m < FEW_TESTS
    )
    return join(sample.n_families, found, mild)
