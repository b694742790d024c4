"""The level and power of ``differences`` and ``trend``, on simulated literatures.

Articles have about six tests, which share their truth in part, and correlate at 0.4.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

import pdlfdr


def literature(rng, sizes, pi0=0.6, ratio=1.0, decimals=None):
    """Each argument but the first has a value for each group, or one for all."""
    parts = []
    for g, (m, share, k, digits) in enumerate(np.broadcast(sizes, pi0, ratio, decimals)):
        run = int(m * (k + 0.2))
        article = np.arange(run).repeat(1 + rng.poisson(5, run))[:run]
        null = np.where(rng.random(run) < 0.5, rng.random(run)[article], rng.random(run)) < share
        noise = 0.4**0.5 * rng.normal(size=run)[article] + 0.6**0.5 * rng.normal(size=run)
        p = 2 * ndtr(-abs(noise + ~null * rng.gamma(8, 0.38, run)))
        kept = np.flatnonzero((p <= 0.05) | (rng.random(run) < 1 / k))[:m]
        p = p if digits is None else np.where(p < 0.01, p, p.round(digits))
        parts.append(pd.DataFrame({"g": g, "article": g * 10**6 + article[kept], "p": p[kept]}))
    return pd.concat(parts, ignore_index=True)


AUTO = {"selection_ratio": "auto"}
CAUTIOUS = AUTO | {"column": "cautious_fdr"}
LOCAL = {"column": "local_fdr_at_significance"}
UNEQUAL = [300, 600, 1000, 1500, 3000, 6000]
SELECTED = {"sizes": UNEQUAL, "ratio": [5, 1, 3, 2, 1, 4]}
ROUNDED = {"sizes": [6000, 6000, 3000, 300], "decimals": [2, None, 3, 2]}
GROWING = {"sizes": np.geomspace(300, 3000, 10).astype(int)}
# The call, the literature, and the options.
EQUAL = {
    "2 of 300": ("differences", {"sizes": [300] * 2}, {}),
    "20 of 300": ("differences", {"sizes": [300] * 20}, {}),
    "20 of 300, auto": ("differences", {"sizes": [300] * 20, "ratio": 3}, AUTO),
    "20 of 300, cautious": ("differences", {"sizes": [300] * 20, "ratio": 3}, CAUTIOUS),
    "sizes": ("differences", {"sizes": UNEQUAL}, {}),
    "sizes, pi0": ("differences", {"sizes": UNEQUAL}, {"column": "pi0"}),
    "sizes, local": ("differences", {"sizes": UNEQUAL}, LOCAL),
    "sizes, pairs": ("differences", {"sizes": UNEQUAL}, {"pairwise": True}),
    "selection": ("differences", SELECTED, AUTO),
    "selection, pi0": ("differences", SELECTED, AUTO | {"column": "pi0"}),
    "selection, cautious": ("differences", SELECTED, CAUTIOUS),
    "rounding": ("differences", ROUNDED, {}),
    "rounding, auto": ("differences", ROUNDED | {"ratio": 3}, AUTO),
    "rounding, cautious": ("differences", ROUNDED | {"ratio": 3}, CAUTIOUS),
    "flat": ("trend", {"sizes": [800] * 10}, {}),
    "growing": ("trend", GROWING, {}),
    "growing, auto": ("trend", GROWING | {"ratio": np.linspace(1, 4, 10)}, AUTO),
    "growing, cautious": ("trend", GROWING | {"ratio": 3}, CAUTIOUS),
}
UNLIKE = {
    "one in six": ("differences", {"sizes": [1500] * 6, "pi0": [0.75] + [0.6] * 5}, {}),
    "a rise": ("trend", {"sizes": [800] * 10, "pi0": np.linspace(0.55, 0.7, 10)}, {}),
}


def share_found(case, runs):
    """How often any p-value is at most .05."""
    call, world, options = case
    where = {"by": "g"} if call == "differences" else {"over": "g"}
    found = 0
    for seed in range(runs):
        table = literature(np.random.default_rng(seed), **world)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pdlfdr.LfdrWarning)
            result = getattr(table.lfdr, call)(cluster="article", **where, **options)
        assert result["p_value"].notna().any()
        found += (result["p_value"] <= 0.05).any()
    return found / runs


if __name__ == "__main__":
    for name, case in (UNLIKE | EQUAL).items():
        print(
            f"{name:22} {share_found(case, int(sys.argv[1]) if sys.argv[1:] else 400):.3f}",
            flush=True,
        )
