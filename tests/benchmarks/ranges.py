"""Mixed rounding and discrete tests, against exact values and simulated truth."""

import numpy as np
import pandas as pd

import pdlfdr
from tests.benchmarks.advice import binomial, mixture


def as_printed(p, rng):
    """Two or three decimals, by the author's habit, and more where that would leave a zero."""
    decimals = np.maximum(rng.choice([2, 2, 3], len(p)), np.ceil(-np.log10(p))).astype(int)
    return [f"{value:.{d}f}" for value, d in zip(p, decimals, strict=True)]


def mixed_rounding(draws, **options):
    """The squared error of "auto" against the exact values' result, over the best fixed one's."""
    errors = []
    for rng in map(np.random.default_rng, range(draws)):
        p = mixture(rng, 0.5, 2.5)["p"]
        p = p[p <= options.get("selected_below", 1)]
        exact, typed = pdlfdr.local_fdr(p, **options), as_printed(p, rng)
        fits = [pdlfdr.local_fdr(typed, decimals=d, **options) for d in ("auto", 2, 3, 4)]
        errors.append([np.mean((fit - exact) ** 2) for fit in fits])
    auto, *fixed = np.mean(errors, axis=0)
    return auto / min(fixed)


def discrete(draws, **options):
    """Binomial tests on small counts: the gain in discoveries from p_lower=, and their errors."""
    rows = []
    for rng in map(np.random.default_rng, range(draws)):
        table = binomial(rng)
        found = table.lfdr.calibrate(p_lower="lower", alpha=0.2, **options).query("reject")
        gain = len(found) / (table.lfdr.local_fdr(**options) <= 0.2).sum()
        rows.append(
            {"gain": gain, "stated": found["local_fdr"].mean(), "true": found["is_null"].mean()}
        )
    return pd.DataFrame(rows).mean()
