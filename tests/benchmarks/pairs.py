"""Every pair of things that can be done to p-values, declared together, against simulated truth."""

from itertools import combinations

import numpy as np
import pandas as pd

from tests.benchmarks.advice import mixture
from tests.benchmarks.ranges import as_printed

M = 30_000


def _typed(where, text):
    def change(table, rng):
        some = where(table["exact"]) & (rng.random(len(table)) < 0.3)
        return table.assign(p=table["p"].astype(str).mask(some, text))

    return change


# In the order in which they befall a table: the change, and the option that declares it.
DAMAGE = {
    "a ratio of 4": (
        lambda t, rng: t[(t["exact"] <= 0.05) | (rng.random(len(t)) < 1 / 4)],
        {"selection_ratio": 4},
    ),
    "an unknown ratio": (
        lambda t, rng: t[(t["exact"] <= 0.05) | (rng.random(len(t)) < 1 / 3)],
        {"selection_ratio": "auto"},
    ),
    "cut at .5": (lambda t, rng: t[t["exact"] <= 0.5], {"selected_below": 0.5}),
    "the top third": (lambda t, rng: t[t["exact"] <= 0.12], {"n_tests": M, "pi0": 0.7}),
    "rounded": (lambda t, rng: t.assign(p=t["p"].round(3)), {"decimals": 3}),
    "as printed": (lambda t, rng: t.assign(p=as_printed(t["exact"], rng)), {"decimals": "auto"}),
    "some ns": (_typed(lambda p: p > 0.05, "ns"), {}),
    "some < .001": (_typed(lambda p: p < 0.001, "<.001"), {}),
}


def errors(draws):
    """The true share of nulls among the discoveries, less the stated one. Above 0 is too bold."""
    rows = {}
    for pair in combinations(DAMAGE, 2):
        first, second = (DAMAGE[name][1] for name in pair)
        gaps = []
        for rng in map(np.random.default_rng, range(draws) if not first.keys() & second else ()):
            table = mixture(rng, 0.3, m=M).eval("exact = p")
            for name in pair:
                table = DAMAGE[name][0](table, rng)
            try:
                found = table.lfdr.calibrate(alpha=0.2, **first, **second).query("reject")
            except ValueError:  # refused, with the reason
                break
            gaps.append(found["is_null"].mean() - found["local_fdr"].mean())
        if gaps:
            rows[pair] = np.mean(gaps)
    return pd.Series(rows).unstack()
