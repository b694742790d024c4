"""The advice for each sign that a family breaks the method's assumptions.

Each function takes what a check found in one family. A remedy is offered only where it can run
beside the call's other options. ``tests/benchmarks/advice.py`` follows each one.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.checks.finding import Figures

_TOO_LOW = "pi0, the local FDR and the q-value are then too low."
_FILTERED = "If the list was filtered, nulls look like discoveries."
_DECLARE_DISCRETE = Remedy(
    "For discrete tests", {"p_lower": Yours("each test's next smaller attainable p-value")}
)
# A step this high is called a cliff. It changes the wording alone.
_CLIFF = 4


def _instead(reporting: Reporting, **arguments: object) -> dict[str, object]:
    """Arguments that a selection ratio must make way for."""
    if reporting.selection_at is None:
        return arguments
    at = {} if reporting.selection_at == 0.05 else {"selection_at": None}
    return {**arguments, "selection_ratio": None, **at}


def _declare(reporting: Reporting, largest: float = np.nan) -> tuple[Remedy, ...]:
    cuts = [cut for cut in (0.001, 0.01, 0.05, 0.1) if largest <= cut < reporting.truncation]
    cut = cuts[0] if cuts else Yours("the cut-off")
    return (
        Remedy(action="use the whole list"),
        Remedy("If it was cut by p", _instead(reporting, selected_below=cut)),
        Remedy("If you lack it", _instead(reporting, n_tests=Yours("the tests run"))),
    )


def empty_tail(reporting: Reporting, figures: Figures) -> Advice:
    seen = f"the upper tail of the p-values is empty: the largest is {figures.location:.3g}."
    return Advice(seen, _FILTERED, _declare(reporting, figures.location))


def thin_tail(reporting: Reporting, figures: Figures) -> Advice:
    seen = (
        f"the upper tail is thin: the density above p = {figures.location:.3g} is "
        f"{figures.statistic:.2f} of that before it."
    )
    return Advice(seen, _FILTERED, _declare(reporting)[::2])


def few_nulls(reporting: Reporting, figures: Figures) -> Advice:
    seen = f"the upper tail holds hardly any nulls: pi0 is estimated at {figures.statistic:.3g}."
    real = Remedy("If nearly all effects are real", action="nothing is wrong")
    whole, _, count = _declare(reporting)
    if reporting.selection_at is not None:
        count = Remedy("To assume less", _instead(reporting, selected_below=reporting.selection_at))
    return Advice(seen, _FILTERED, (whole, count, real))


def hump(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        "the p-values form a hump with a thin upper tail, as those of tests on low counts do.",
        f"pi0 is read from that tail, so its estimate of {figures.statistic:.2g} is too low.",
        (Remedy(arguments={"pi0": 1}),),
    )


def no_pi0(reporting: Reporting, figures: Figures) -> Advice:
    seen = "the upper tail has too few p-values to estimate pi0, so it is set to 1."
    return Advice(seen, _FILTERED, _declare(reporting, figures.location))


def pi0_function_failed(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        "the pi0 function gave no value in (0, 1],",
        "so pi0 is set to 1, which may be too high.",
        (Remedy(action="have it return a value in that range"),),
    )


def heap(reporting: Reporting, figures: Figures) -> Advice:
    """``figures.detail`` says whether the other p-values would still have a level upper tail."""
    p = reporting.as_given(figures.location / reporting.truncation)
    seen = f"there is a heap of {figures.statistic:,.0f} tests at p = {p:.6g}."
    too_high = "pi0 and the local FDR are too high."
    if p == 1:  # dropping the ones of a discrete test would make nulls look like effects
        keep = Remedy("If they are discrete tests", action="keep the ones")
        raw = Remedy("If they are adjusted p-values", action="use the raw ones")
        mask = (Remedy("If they are placeholders", mask=p),) if figures.detail else ()
        return Advice(seen, too_high, (keep, raw, *mask))
    return Advice(
        seen,
        too_high if figures.location > 0.75 else "The local FDR up to that value is too low.",
        (
            Remedy("If they are placeholders or background", mask=p),
            Remedy("If they are bounds", action=f'pass them as text, such as "< {p:.6g}"'),
        ),
    )


def heap_of_zeros(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        f"there is a heap of {figures.statistic:,.0f} zeros, too many for underflow.",
        "Their local FDR of 0 is too low.",
        (
            Remedy("If they are placeholders", mask=0.0),
            Remedy("If they are rounded", {"decimals": Yours("how many")}),
        ),
    )


def zeros_on_lattice(reporting: Reporting, figures: Figures) -> Advice:
    step = figures.detail
    digits = round(-np.log10(step))
    draws = f"{1 / step:.0f}"
    rounded = Remedy("If they are rounded", {"decimals": digits})
    mixed = Remedy("If the precision varies", {"decimals": "auto"})
    permuted = Remedy(
        f"If they come from B permutations (B seems to be {1 / step:,.0f})",
        action=f"add the missing 1: (p * {draws} + 1) / ({draws} + 1)",
    )
    return Advice(
        f"there are zeros ({figures.statistic:,.0f}) among p-values in steps of {step:.3g}.",
        "Their local FDR of 0 is too low.",
        (rounded, mixed, permuted) if np.isclose(step, 10.0**-digits, rtol=1e-6) else (permuted,),
    )


def step(reporting: Reporting, figures: Figures) -> Advice:
    at = round(float(figures.location), 6)
    size = "falls off a cliff," if figures.statistic > _CLIFF else "falls"
    seen = (
        f"there is a step in density at p = {f'{at:.2f}'[1:]}: it {size} by a factor of "
        f"{figures.statistic:.2g}, a sign of selective reporting."
    )
    if reporting.selected_below or reporting.has_absent:
        return Advice(seen, _TOO_LOW, (Remedy(arguments={"selected_below": at}),))
    correction = {"selection_ratio": "auto"} | ({} if at == 0.05 else {"selection_at": at})
    return Advice(
        seen,
        _TOO_LOW,
        (Remedy("To correct for it", correction), Remedy("To assume less", {"selected_below": at})),
    )


def not_one_step(reporting: Reporting, figures: Figures) -> Advice:
    at = reporting.selection_at or 0.0
    other = round(float(figures.location), 6)
    how = (
        "reporting falls off gradually"
        if other == round(at, 6)
        else f"there is another at p = {f'{other:.2f}'[1:]}"
    )
    cut = min(at, other)
    return Advice(
        f"one step at p = {at:g} does not describe the selection: {how}.",
        f"The local FDR and its intervals are then too low. The results with p ≤ {cut:g} alone put "
        f"their share of nulls at {figures.statistic:.2g}, which errs high.",
        (Remedy("For that reading", _instead(reporting, selected_below=cut)),),
    )


def nothing_above(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        "no p-value lies above selection_at, so the selection ratio can be neither estimated nor "
        "applied.",
        "The local FDR may be far too low.",
        (Remedy("", _instead(reporting, selected_below=reporting.selection_at)),),
    )


def _recompute(reporting: Reporting) -> tuple[Remedy, ...]:
    cut = _instead(reporting, selected_below=reporting.selection_at or 0.05)
    return Remedy(action="recompute them with add_p_value"), Remedy("Failing that", cut)


def guesswork(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        f'{figures.statistic:,.0f} tests are known only as "> x" or "ns", and few exact p-values '
        "show where they lie.",
        "pi0 may be far off either way.",
        _recompute(reporting),
    )


def ratio_by_guess(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        f'{figures.statistic:,.0f} tests are known only as "ns" or by a bound, so the step at '
        "selection_at cannot be seen clearly.",
        "The estimated ratio is a guess.",
        _recompute(reporting),
    )


def discrete(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        "the p-values tie at uneven steps, as those of discrete tests do.",
        "The local FDR is then too high, and discoveries are lost. The ones are real results.",
        (_DECLARE_DISCRETE,),
    )


def adjusted(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        "the values tie at uneven steps, as adjusted p-values and those of discrete tests do.",
        "The local FDR is then too high, and discoveries are lost.",
        (Remedy("If they were adjusted", action="use the raw p-values"), _DECLARE_DISCRETE),
    )


def smoothed_away(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        f"{figures.statistic:,.0f} tests tie at the smallest p-value, {figures.location:.3g}, as "
        "discrete tests and ranks do.",
        "A smooth curve misses that they may be far stronger, and they are lost as discoveries.",
        (Remedy(arguments={"method": "isotonic"}),),
    )


def tiny_families(reporting: Reporting, figures: Figures) -> Advice:
    return Advice(
        f"there are too few tests (under {figures.statistic:.0f}) for a fit of their own.",
        "Up to one such family in five has a discovery by chance alone.",
        (
            Remedy("If by= is a measurement", action="pass it as covariates= instead"),
            Remedy("Otherwise", {"shrink": True}),
        ),
    )
