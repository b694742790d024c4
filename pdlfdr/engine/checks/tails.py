"""Checks of the upper tail of the p-values, which a filter empties or thins."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice
from pdlfdr.engine.checks.base import AtP, Problem, Situation
from pdlfdr.engine.checks.evidence import OfPValues, PValues
from pdlfdr.engine.checks.printing import Guesswork, RatioByGuess
from pdlfdr.engine.checks.remedies import FILTERED, declare
from pdlfdr.engine.checks.values import Heap, Placeholders, RoundedRatios, TinyFamilies
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks import cut_off, histogram
from pdlfdr.stats.checks.cut_off import ListEnd
from pdlfdr.stats.checks.histogram import ThinAbove
from pdlfdr.stats.checks.ties import Heaped
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.paper import storey_lambda

# No family with fewer tests can show a thin tail at the level of the checks.
_FEWEST_FOR_THIN = 10


class OfTail(OfPValues[AtP]):
    """The base of the checks for a lack of large p-values, which suggests a filtered list.

    If small p-values are lacking too, the histogram has a hump, and a filter is not the cause.
    """

    kind = messages.TailWarning
    spoils = Result.LOCAL_FDR
    pools_small = True

    def levels(self, evidence: PValues) -> Floats:
        """Return the significance level of the check in each family.

        It is higher where the discoveries reach past p = 0.2, since they then all rest on the tail.
        """
        level = np.where(evidence.decisive_families, self.if_suspect, self.level)
        return level / max(evidence.n_families, 1)

    @abstractmethod
    def sign(self, evidence: PValues) -> AtP: ...

    def find(self, evidence: PValues) -> Iterator[AtP]:
        if evidence.reads_tail and (finding := self.sign(evidence)).where.any():
            where = finding.where & ~evidence.has_hump & ~evidence.is_fallback
            yield evidence.on_original_scale(replace(finding, where=where))


class EmptyTail(OfTail[ListEnd]):
    """The largest p-value is too small for the number of nulls that were estimated."""

    explained_by = (TinyFamilies, Guesswork, Heap)
    mark = "empty tail"

    def clears(self, evidence: PValues) -> bool:
        if not evidence.is_plain:
            return False
        x = evidence.sample.x
        expected = evidence.pi0[0] * len(x) * (1 - x[-1])
        return bool(expected <= -math.log(self.level)) and not evidence.is_decisive

    def sign(self, evidence: PValues) -> ListEnd:
        share = evidence.pi0 / evidence.tail_weight
        levels = self.levels(evidence)
        where = histogram.empty(
            evidence.tail_sample, share, evidence.tail_dispersion, levels, levels <= self.level
        )
        return cut_off.list_end(evidence.sample, where, evidence.reporting)

    def find(self, evidence: PValues) -> Iterator[ListEnd]:
        """A given pi0 is not read from the tail, but a list that was cut misleads it as much."""
        yield from super().find(evidence)
        if not (evidence.reads_tail or evidence.reporting.has_absent):
            end = self.sign(evidence)
            is_cut = end.is_abrupt & (end.p < storey_lambda(evidence.sample.m)) & ~evidence.has_hump
            yield evidence.on_original_scale(replace(end, where=end.where & is_cut))

    def is_explained(self, finding: ListEnd, other: Problem) -> Bools | bool:
        return not isinstance(other.finding, Placeholders) or other.finding.is_ceiling

    def advice(self, figures: ListEnd, situation: Situation) -> Advice:
        reporting = situation.reporting
        largest = reporting.as_given(float(figures.p) / reporting.truncation)
        seen = f"the upper tail of the p-values is empty: the largest is {largest:.3g}."
        return Advice(seen, FILTERED, declare(situation, figures))


class ThinTail(OfTail[ThinAbove]):
    """The density of the p-values falls toward 1, where nulls would keep it level."""

    explained_by = (TinyFamilies, EmptyTail, Heap, RoundedRatios, Guesswork, RatioByGuess)
    mark = "thin tail"

    def clears(self, evidence: PValues) -> bool:
        if not evidence.is_plain:
            return bool(evidence.sample.m.max(initial=0) < _FEWEST_FOR_THIN)
        m = len(evidence.sample.x)
        below = evidence.sample.x.searchsorted(histogram.RANGES, "right").tolist()
        is_level = all(m - end >= histogram.THIN * (end - start) for start, end in below)
        return is_level and not evidence.is_decisive

    def sign(self, evidence: PValues) -> ThinAbove:
        return histogram.thin(evidence.tail_sample, evidence.tail_dispersion, self.levels(evidence))

    def is_explained(self, finding: ThinAbove, other: Problem) -> Bools | bool:
        """Return the families in which an earlier problem makes the tail look thin.

        A heap does so only if it lies in the range with which the tail is compared.
        """
        # In a list cut at .05, the heap at z = 2 lies at the end of the range.
        if isinstance(other.check, RoundedRatios):
            return other.situation.reporting.truncation < 1
        if not isinstance(other.finding, Heaped):
            return True
        start = histogram.RANGES[0, 0] * other.situation.reporting.truncation
        heap_p = other.finding.p
        return np.asarray((heap_p > start) & (heap_p <= finding.p))

    def advice(self, figures: ThinAbove, situation: Situation) -> Advice:
        seen = (
            f"the upper tail is thin: the density above p = {figures.p:.3g} is "
            f"{figures.relative_density:.2f} of that before it."
        )
        use_whole_list, _, give_n_tests, effects_are_real = declare(situation)
        return Advice(
            seen,
            FILTERED,
            (use_whole_list, replace(give_n_tests, when="If you lack it"), effects_are_real),
        )
