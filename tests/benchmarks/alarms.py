"""The power and the false alarms of the warnings, on simulated families."""

import copy
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr
from pdlfdr.simulate import TwoGroups
from tests.benchmarks.models import SETS, Z

# The z of these effects has a hump as narrow as gradual selection makes. No test can tell the two
# apart, and the warning names both.
LIKE_SELECTION = "Beta(1, 15)"


def warns(p, ignored=()):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pdlfdr.local_fdr(p)
    return any(warning.category not in ignored for warning in caught)


def false_alarms(sizes, draws, sets=tuple(SETS)):
    """The share of calls that warn, over every alternative and pi0 from 0.3 to 1."""
    rng, found = np.random.default_rng(0), []
    models = {name: model for group in sets for (name, _), model in SETS[group].items()}
    for name, model in zip(models, map(copy.copy, models.values()), strict=True):
        ignored = [pdlfdr.StepWarning] * (name == LIKE_SELECTION)
        for model.pi0 in (0.3, 0.6, 0.9, 1.0):
            found += [
                warns(model.sample(m, rng)["p_value"], ignored) for m in sizes for _ in range(draws)
            ]
    return np.mean(found)


# Between them, these calls run every check.
CALLS = {
    "families": lambda table: table.lfdr(z="z").summary(by="g", method="smooth"),
    "selection": lambda table: table.lfdr(z="z").summary(selection_ratio="auto"),
    "fitted null": lambda table: table.lfdr(z="z").summary(null="empirical"),
    "covariates": lambda table: table.lfdr(z="z").summary(covariates="x", selection_ratio=1),
    "effects": lambda table: table.lfdr.add_effects(z="z", by="g"),
}


def by_kind_of_call(draws, m=1500):
    """How many calls of each kind warn, on tables with 5% to 20% of real effects."""
    rng, n_warned = np.random.default_rng(0), pd.Series(0, list(CALLS))
    for _ in range(draws):
        effect = (rng.random(m) < rng.uniform(0.05, 0.2)) * rng.normal(0, 3, m)
        table = pd.DataFrame({"z": rng.normal(effect), "x": rng.random(m), "g": np.arange(m) % 3})
        for name, call in CALLS.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                call(table)
            n_warned[name] += bool(caught)
    return n_warned


def _fold_change(p, rng):
    a, b = rng.normal(size=(2, 3 * len(p), 6)) * rng.lognormal(0, 0.5, (3 * len(p), 1))
    return stats.ttest_ind(a, b, axis=1).pvalue[abs(a.mean(1) - b.mean(1)) > 0.5]


def _step(at):
    return lambda p, rng: p[(p <= at) | (rng.random(len(p)) < 1 / 3)]


DAMAGE = {
    "noise kept by fold change": _fold_change,
    "cut at .6, with one straggler": lambda p, rng: np.append(p[p < 0.6], 0.97),
    **{
        f"5% placeholders at {v}": lambda p, rng, v=v: np.where(rng.random(len(p)) < 0.05, v, p)
        for v in (0, 0.5, 1)
    },
    "999 permutations without the +1": lambda p, rng: np.floor(p * 1000) / 999,
    **{f"a step of 3 at {at}": _step(at) for at in (0.01, 0.05, 0.1)},
}


def power(sizes, draws):
    """The share of damaged families that get a warning, by their size before the damage."""
    rng, model = np.random.default_rng(0), TwoGroups(0.7, stats.norm(2.5), null=Z, two_sided=True)

    def share(damage, m):
        return np.mean(
            [warns(damage(model.sample(m, rng)["p_value"].to_numpy(), rng)) for _ in range(draws)]
        )

    return pd.DataFrame(
        {m: {name: share(damage, m) for name, damage in DAMAGE.items()} for m in sizes}
    )
