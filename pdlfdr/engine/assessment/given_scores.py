"""How a score that the user gives relates to p: whether it can be judged, and what it is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdlfdr.advice import Advice, Remedy
from pdlfdr.containers.families import Families
from pdlfdr.engine.intake import Intake
from pdlfdr.inputs import names
from pdlfdr.messages import ScoreWarning, warn
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats

# Each piece of a table keeps up to this many tests, to compare with the other pieces.
_KEPT = 4096
# A score that is a function of p seldom falls as p rises. So a score is taken to depend on more
# than p if the falls of its square root add up to more than _TOTAL_FALL + _FALL_PER_VALUE * (the
# number of distinct p-values). The first term allows for a wiggle in a spline, and the second for
# p-values that were printed to three digits.
_TOTAL_FALL, _FALL_PER_VALUE = 0.25, 5e-4
# To recognise adjusted p-values, the largest score under each of these levels is compared with the
# formula of the adjustment. At least _FEWEST_LEVELS different scores must follow it, within a
# tolerance that allows for three printed digits.
_LEVELS = np.array([1e-6, 1e-4, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.999])
_FEWEST_LEVELS, _TOLERANCE = 3, 1.02
# Among tied p-values, a score's square root may vary by this much. Tied tests share one
# pseudo-label. A wider range could reach from 0 to the first threshold of ``tally.SMALL``, and so
# put such tests on both sides of it.
_WITHIN_TIES = 0.1


@dataclass(frozen=True)
class RelationToP:
    """The evidence on how a score relates to p. The records of a table's pieces can be added."""

    depends_on_more: Bools  # This marks the families in which the score is no function of p.
    # The shape is (4, n): the family, analysed p, given p and score of a sample of tests.
    sample: Floats
    n_scored: Floats  # This counts the tests with a score, in shape (n_families,).
    # This counts the tests with a score up to each level, in shape (n_families, n_levels).
    n_below: Floats
    # These are the largest p and the largest score among the tests that ``n_below`` counts, in
    # shape (2, n_families, n_levels).
    largest: Floats

    @classmethod
    def of(cls, intake: Intake, score: Floats) -> RelationToP:
        """Collect the evidence from tests that are in family and p-value order."""
        tests = intake.tests
        n = tests.n_families
        p = intake.exact()
        known = np.array([tests.codes, tests.x, p, score])[:, ~np.isnan(score + p)]
        family = known[0].astype(np.intp)
        slot = family * (len(_LEVELS) + 1) + _LEVELS.searchsorted(known[3])
        counts = seg.sums(slot, None, n * (len(_LEVELS) + 1)).reshape(n, -1).cumsum(axis=1)
        largest = np.zeros((2, counts.size))
        for row, values in zip(largest, known[2:], strict=True):
            np.maximum.at(row, slot, values)
        largest = np.maximum.accumulate(largest.reshape(2, *counts.shape), axis=2)[..., :-1]
        return cls(_falls(known, n), _thinned(known), counts[:, -1], counts[:, :-1], largest)

    def __add__(self, other: RelationToP) -> RelationToP:
        combined = np.hstack([self.sample, other.sample])
        combined = combined[:, np.lexsort(combined[2::-1])]
        return RelationToP(
            self.depends_on_more | other.depends_on_more | _falls(combined, len(self.n_scored)),
            _thinned(combined),
            self.n_scored + other.n_scored,
            self.n_below + other.n_below,
            np.maximum(self.largest, other.largest),
        )

    def is_adjusted(self, name: str) -> Bools:
        """The families in which the score is an adjusted p-value, by its values or by its name.

        It may have been adjusted in each family, or in all of them together.
        """
        together = _follows_a_formula(
            self.n_scored.sum(keepdims=True),
            self.n_below.sum(axis=0, keepdims=True),
            *self.largest.max(axis=1, keepdims=True, initial=0),
        )
        by_values = _follows_a_formula(self.n_scored, self.n_below, *self.largest) | together
        # locfdr and fdrtool give their local FDR these names.
        by_name = names.is_adjusted(name) and name != "fdr" and "lfdr" not in name.casefold()
        return np.asarray(by_values | (by_name and "local" not in name.casefold()))


def _follows_a_formula(n_scored: Floats, n_below: Floats, p: Floats, score: Floats) -> Bools:
    """Return whether each family's scores follow the formula of an adjusted p-value.

    In a family of m tests, take the r tests with the smallest scores, and let p be their largest
    p-value. Their largest score is then

        p m / r                    for Benjamini and Hochberg's adjustment
        a fixed multiple of that   for Storey's q-value and similar ones
        about p m                  for the adjustments of Bonferroni, Holm and Šidák.

    ``n_scored`` is m, with shape (n_families,). ``n_below`` is r. It, ``p`` and ``score`` have
    shape (n_families, n_levels).
    """
    is_new = (np.diff(n_below, prepend=0) > 0) & (p > 0)
    slack = np.select([np.isclose(score, score.round(n)) for n in (2, 3)], [5e-3, 5e-4])
    low, high = (seg.ratio((score + side * slack) * n_below, p) for side in (-1, 1))
    lowest = high.min(axis=1, where=is_new, initial=np.inf)
    is_fdr = low.max(axis=1, where=is_new, initial=0) <= _TOLERANCE * lowest
    m = n_scored[:, None]
    is_near_m = (score <= _TOLERANCE * m * p) & (-np.log1p(-score) >= p * (m - n_below) / 2)
    is_familywise = is_near_m.all(axis=1, where=is_new)
    # A score with too few digits would fit any formula, so it is not counted.
    n_telling = (is_new & (score > 4 * slack)).sum(axis=1)
    return np.asarray((is_fdr | is_familywise) & (n_telling >= _FEWEST_LEVELS))


def _thinned(tests: Floats) -> Floats:
    return tests[:, :: tests.shape[1] // _KEPT + 1].copy()


def _falls(tests: Floats, n_families: int) -> Bools:
    """Return the families in which the score falls too much with p, or varies among tied p.

    ``tests`` has shape (4, n), like ``RelationToP.sample``.
    """
    family, analysed, p, score = tests
    is_same_family = np.diff(family) == 0
    if (is_same_family & (np.diff(analysed) == 0)).any():
        family, analysed, p, score = tests[:, np.lexsort((score, p, analysed, family))]
    family_number = family.astype(np.intp)
    root = np.sqrt(score)
    is_next_value = is_same_family & (np.diff(analysed) != 0)
    fall, n_values = (
        seg.sums(family_number[1:], values * is_next_value, n_families)
        for values in (np.maximum(-np.diff(root), 0), 1.0)
    )
    is_first = np.append(True, ~is_same_family | (np.diff(p) != 0))[: len(p)]
    rise = root - root[is_first][is_first.cumsum() - 1]
    varies = seg.sums(family_number, rise > _WITHIN_TIES, n_families) > 0
    return np.asarray(varies | (fall > _TOTAL_FALL + _FALL_PER_VALUE * n_values))


def report(relations: Mapping[str, RelationToP], families: Families) -> None:
    """Warn of the scores that pseudo-labels cannot judge."""
    unjudged = [
        f"{name!r} in {families.describe(relation.depends_on_more, 60)}"
        for name, relation in relations.items()
        if relation.depends_on_more.any()
    ]
    if unjudged:
        advice = Advice(
            f"Not monotone in p: score {'; '.join(unjudged)}.",
            "Pseudo-labels can judge only a score that depends on p alone, so its measures are "
            "missing. That is no fault of the score.",
            (
                Remedy("If it was fitted by group, or by sign", action="pass the same by="),
                Remedy("If p is rounded", action="pass the exact p-values"),
                Remedy("If you know the truth", action="pass labels="),
            ),
        )
        warn(ScoreWarning, advice)
