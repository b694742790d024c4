"""When a null distribution is refused or doubted, and what the user is told."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.engine.notes import Problem
from pdlfdr.messages import HeapWarning, NullWarning
from pdlfdr.stats import null
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks.finding import Figures, Finding, alarm_z
from pdlfdr.stats.null import Null, Statistics

# With fewer tests, the SD of a fitted null is off by more than a fifth (tests/benchmarks/nulls.py).
FEWEST = 100
# Under this share of one sign, the statistics are taken for absolute or published values.
_RARE_SIGN = 0.05
# A fitted null is doubted if it accounts for less than this share of the tests, if the counts in
# its centre are off by this much, or beyond this SD. Chosen on tests/benchmarks/nulls.py.
_MOSTLY, _MISFIT, _WIDEST = 0.7, 0.12, 2.0
# The theoretical null is doubted beyond this SD or this mean, if there are so many discoveries and
# the conservative null keeps less than this share. Chosen on all-null splits of a yeast strain.
_WIDE, _SHIFTED, _FEWEST_DISCOVERIES, _KEPT = 1.1, 0.2, 20, 0.5
# A narrow null is doubted if so many discoveries, and this share of them, need it.
_INVENTED, _INVENTED_SHARE = 5, 0.25
# Controls are too few under this number; or if so many nulls, and this share of the tests at the
# smallest p-value, are expected to be as extreme as all of them.
FEW_CONTROLS, _NULLS_ON_TOP, _SHARE_ON_TOP = 100, 25, 0.05

_CONTROLS = Remedy("If some rows are known nulls", {"controls": Yours("their flag"), "null": None})
_THEORETICAL = Remedy("If real effects are many", {"null": "theoretical"})


def _problem(
    where: Bools, advice: Callable[[Figures], Advice], *figures: Floats, mark: str = "null"
) -> Problem:
    """The figures fill each family's ``Figures``, in order."""
    first, second, third = (*figures, *figures, *figures)[:3]
    return Problem(NullWarning, Finding(where, first, second, third), advice, mark)


def _plain(seen: str, effect: str = "", *remedies: Remedy) -> Callable[[Figures], Advice]:
    return _Template(Advice(seen, effect, remedies))


class _Template:
    """Advice whose text has places for the figures. Unlike a lambda, it can be pickled."""

    def __init__(self, advice: Advice) -> None:
        self.advice = advice

    def __call__(self, figures: Figures) -> Advice:
        seen, effect, remedies = self.advice
        return Advice(seen.format(*figures), effect.format(*figures), remedies)


def heaps(statistics: Statistics, marked: Bools, left_out: bool) -> Problem:
    """The largest heap of placeholders in each family."""
    at = np.flatnonzero(marked)
    at = at[np.argsort(statistics.tests.weights()[at], kind="stable")]
    z, size = np.zeros((2, statistics.tests.n_families))
    family = seg.group_ids(statistics.tests.start)[at]
    z[family] = statistics.z[at]
    size[family] = statistics.tests.weights()[at]
    seen = "there is a heap of {1:,.0f} statistics at z = {0:.3g}, as placeholders make."
    remedy = Remedy("If those rows were never tested", action="make their statistic missing")
    advice = (
        _plain(seen, "They are left out of the null, and get missing p-values.")
        if left_out
        else _plain(seen, "They count as tests, which distorts pi0 and the local FDR.", remedy)
    )
    return Problem(HeapWarning, Finding(size > 0, z, size), advice, "heap")


def _rarer_sign(statistics: Statistics) -> Floats:
    return np.asarray(np.minimum(*statistics.signs()) / np.maximum(statistics.tests.m, 1))


def refusals(statistics: Statistics, fitted: Null) -> list[Problem]:
    """The families to whose centre no null can be fitted."""
    m = statistics.tests.m
    rarer = _rarer_sign(statistics)
    one_sign = (m >= FEWEST) & (rarer < _RARE_SIGN)
    few = _plain(
        f"there are too few tests ({{0:.0f}}) to fit a null, which takes {FEWEST}.",
        "",
        Remedy(action="pool the families"),
    )
    signs = _plain(
        "nearly all the statistics have one sign (all but {0:.1%}), as in a list of published or "
        "absolute values.",
        "A fitted null needs both signs.",
    )
    tied = _plain("most of the statistics are equal, so the centre is not normal.")
    return [
        _problem((m > 0) & (m < FEWEST), few, m),
        _problem(one_sign, signs, rarer),
        _problem((m >= FEWEST) & ~one_sign & (fitted.sd < 0.01), tied, m),
    ]


def no_controls(statistics: Statistics) -> Problem:
    m = statistics.tests.m
    return _problem((m > 0) & (statistics.n_controls == 0), _plain("there are no controls."), m)


def few_controls(statistics: Statistics) -> list[Problem]:
    """No test can be ranked beyond the most extreme control, so the top of the table is a tie."""
    n = statistics.n_controls
    m = statistics.tests.m
    start = statistics.control_start
    floor = np.minimum(2 / (n + 1), 1)
    ends = [seg.pick(statistics.controls, at, n > 0, 0.0) for at in (start[:-1], start[1:] - 1)]
    below, at_most = statistics.count(np.column_stack(ends)).T
    crowded = m * floor > np.maximum(_NULLS_ON_TOP, _SHARE_ON_TOP * (below + m - at_most))
    few = (n > 0) & ((n < FEW_CONTROLS) | crowded)
    advice = _plain(
        "there are too few controls ({0:,.0f}) for the top of the table: no two-sided p-value can "
        "be below {1:.2g}.",
        "The strongest tests tie there, with up to {2:,.0f} nulls, so their local FDR is coarse "
        "and noisy.",
        Remedy("If you can", action="add controls"),
    )
    return [_problem(few, advice, n, floor, np.ceil(m * floor))]


def smallest_p(statistics: Statistics, doubted: Bools) -> Problem:
    """A note for the families that have enough controls."""
    n = statistics.n_controls
    advice = _plain("{0:,.0f} controls allow two-sided p-values down to {1:.2g}.")
    return _problem((n > 0) & ~doubted, advice, n, 2 / (n + 1))


def misfit(fitted: Null, n_families: float) -> list[Problem]:
    """The centre does not look like a normal null among a minority of effects."""
    harm = "Real effects may be taken for the null, so that the p-values are too high."
    either = "Near the centre the p-values may then be too high, and in heavy tails too low."
    odd = (fitted.evidence > alarm_z(n_families)) & (fitted.misfit > _MISFIT)
    minority = ~odd & (fitted.share < _MOSTLY)
    wide = ~odd & (fitted.sd > _WIDEST)
    not_normal = "the centre of z is not normal: its counts are off by {0:.0%}."
    not_null = "the tests are not mostly null: the centre accounts for {0:.0%} of them."
    too_wide = "the centre of z has an SD of {0:.2g}, so it may not be mostly null."
    return [
        _problem(odd, _plain(not_normal, either, _CONTROLS), fitted.misfit),
        _problem(minority, _plain(not_null, harm, _CONTROLS), fitted.share),
        _problem(wide & ~minority, _plain(too_wide, harm, _CONTROLS), fitted.sd),
    ]


def narrow(statistics: Statistics, fitted: Null, alternative: str) -> list[Problem]:
    """A null narrower than the theoretical one is what makes the discoveries."""
    if not (where := fitted.bounds[1, 1] < 1).any():
        return []
    found, kept = (
        statistics.n_discoveries(fitted.mean, sd, alternative)
        for sd in (fitted.sd, np.maximum(fitted.sd, 1))
    )
    advice = _plain(
        "the fitted null is narrow (SD {0:.2f}), and gives {1:,.0f} discoveries where one with an "
        "SD of 1 gives {2:,.0f}.",
        "If only some statistics are damped, as by low counts, the p-values of the others are too "
        "low, and the extra discoveries false.",
        Remedy("To be safe", {"null": "conservative"}),
    )
    where &= found - kept >= np.maximum(_INVENTED, _INVENTED_SHARE * found)
    return [_problem(where, advice, fitted.sd, found, kept)]


def may_be_off(statistics: Statistics) -> Bools:
    """A quick look: the families whose centre is not plainly the theoretical null's, or narrower.

    Absolute values have no centre, and a list of significant results has a hole there.
    """
    m = statistics.tests.m
    centre = null.fit_centre(statistics)
    low, high = statistics.count(np.array([[-1.0, 1.0]])).T
    expected = null.normal_tails(centre, np.zeros(len(m)), np.arange(len(m)))
    rarer = _rarer_sign(statistics)
    signed = rarer >= np.clip(np.minimum(*expected) / 2, _RARE_SIGN / 10, _RARE_SIGN)
    off = (centre.sd > (1 + _WIDE) / 2) | (np.abs(centre.mean) > _SHIFTED / 2)
    found: Bools = off & signed & (m >= FEWEST) & (high - low > _RARE_SIGN * m)
    return found


def theoretical(given: Statistics, statistics: Statistics, alternative: str) -> list[Problem]:
    """Most discoveries would vanish under the conservative null. ``given`` has any heaps."""
    if not (where := may_be_off(statistics)).any():
        return []
    found = given.n_discoveries(np.zeros(len(where)), np.ones(len(where)), alternative)
    if not (where := where & (found >= _FEWEST_DISCOVERIES)).any():
        return []
    fitted = null.fit(statistics)
    (lowest, highest), (narrowest, _) = fitted.bounds
    kept = statistics.n_discoveries(fitted.mean, np.maximum(fitted.sd, 1), alternative)
    where &= (narrowest > _WIDE) | (lowest > _SHIFTED) | (highest < -_SHIFTED)
    where &= kept < _KEPT * found
    fits = _rarer_sign(statistics) >= _RARE_SIGN
    counts = "There are {1:,.0f} discoveries, but {2:,.0f} under a null fitted to that centre."
    conservative = Remedy("If most tests are null, as under confounding", {"null": "conservative"})
    wide = narrowest > _WIDE
    problems = []
    for families, seen, figure in (
        (wide, "the centre of z is wide (SD {0:.2f}).", fitted.sd),
        (~wide, "the centre of z is shifted (mean {0:.2f}).", fitted.mean),
    ):
        for some, first in ((fits, conservative), (~fits, _CONTROLS)):
            advice = _plain(seen, counts, first, _THEORETICAL)
            problems.append(_problem(where & families & some, advice, figure, found, kept))
    return problems
