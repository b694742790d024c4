"""What to tell the user when a family breaks the method's assumptions."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pdlfdr.containers.families import Families
from pdlfdr.messages import warn
from pdlfdr.stats import diagnostics
from pdlfdr.stats.arrays.scale import Scale
from pdlfdr.stats.arrays.segments import Bools
from pdlfdr.stats.estimation.fitting import Fit

_DECLARE = (
    "If the results were filtered by significance, pure nulls will look like discoveries: "
    "declare it with selected_below= (the cut-off) or n_tests= (how many tests there were)."
)
# These make the numbers badly wrong, so they also warn: the note, and then the remedy.
_SERIOUS = {
    "blank": ("the upper tail has too few p-values to estimate pi0, so it is set to 1", _DECLARE),
    "empty tail": ("the upper tail of the p-values is empty", _DECLARE),
    "cliff": ("the density falls off a cliff at p = .05", _DECLARE),
    "zeros": (
        "there are zeros among rounded p-values, and they get a local FDR near 0",
        "Declare the rounding with decimals=, or recompute the p-values with add_p_value.",
    ),
    "guesswork": (
        'many tests are known only as "> x" or "ns", and few exact p-values show where they lie',
        "Recompute them with add_p_value, or keep the rest and declare selected_below=.",
    ),
}
_FAILED_FUNCTION = "the pi0 function gave no value in (0, 1], so pi0 is set to 1"


def serious(fit: Fit, scale: Scale, guesswork: Bools | None = None) -> dict[str, Bools]:
    """The families with each serious problem."""
    sample = fit.sample
    found = {"blank": fit.share.blank & (sample.m > 0)}
    if not scale.has_absent:
        found["empty tail"] = diagnostics.empty_tail(sample, fit.share.value) & ~found["blank"]
        explained = found["blank"] | found["empty tail"]
        found["cliff"] = diagnostics.step(sample, scale.unit, 4.0) & ~explained
    if scale.decimals is None:
        found["zeros"] = diagnostics.rounded_zeros(sample, scale.unit)
    if guesswork is not None:
        found["guesswork"] = guesswork
    return found


def _note(kind: str, fit: Fit) -> tuple[str, str]:
    if kind == "blank" and callable(fit.estimator.pi0):
        return _FAILED_FUNCTION, "Have it return a value in that range."
    return _SERIOUS[kind]


def report(found: dict[str, Bools], fit: Fit, families: Families) -> None:
    """Warn once for each kind of problem."""
    for kind, mask in found.items():
        if mask.any():
            note, remedy = _note(kind, fit)
            warn(kind, f"In {families.describe(mask)}, {note}. {remedy}")


def write(found: dict[str, Bools], fit: Fit, scale: Scale) -> NDArray[np.object_]:
    """Each family's notes, serious or not, as one text."""
    sample = fit.sample
    notes = {_note(kind, fit)[0]: mask for kind, mask in found.items()}
    notes["the histogram rises toward 1 or has a spike there, so nulls are not uniform"] = (
        diagnostics.rises(sample)
    )
    if scale.decimals is None:
        notes["the p-values take very few distinct values"] = diagnostics.few_values(sample)
    whole = sample.largest > 0.1 if scale.has_absent else ~found["cliff"]
    notes["there is a step in density at p = .05, a sign of selective reporting"] = (
        diagnostics.step(sample, scale.unit, 1.05) & whole
    )
    notes[f"too few tests (under {diagnostics.FEW_TESTS}) for a stable estimate"] = (
        sample.m < diagnostics.FEW_TESTS
    )
    text = np.full(sample.n_families, "", dtype=object)
    for note, mask in notes.items():
        text[mask & (text != "")] += "; "
        text[mask] += note
    return text
