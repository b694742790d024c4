"""Every operation over a grid of options, so that a change of any result is noticed.

``python -m tests.benchmarks.pinned`` rewrites tests/stored/pinned.json. Do that only for a change
that is meant, and say in the commit why the values moved. These pins show that a result changed,
and not that it is right: every statistic also has a test with a known answer.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr

FILE = Path(__file__).parents[1] / "stored" / "pinned.json"
M = 2400


@cache
def tables():
    """One simulated literature, in each of the forms in which p-values arrive."""
    rng = np.random.default_rng(0)
    x = rng.random(M)
    effect = (rng.random(M) < 0.1 + 0.5 * x) * rng.normal(0, 3, M)
    z = rng.normal(effect)
    se = rng.lognormal(0, 0.3, M)
    p = 2 * stats.norm.sf(abs(z))
    exact = pd.DataFrame({"p": p, "z": z, "b": z * se, "se": se, "x": x, "is_null": effect == 0})
    exact = exact.assign(g=np.arange(M) % 3, article=np.arange(M) // 12, kind=x > 0.5)
    chance = rng.random(M)
    text = np.array([f"{value:.3f}" for value in p], dtype=object)
    text[(p > 0.05) & (chance < 0.2)] = "ns"
    text[(p < 0.05) & (chance < 0.1)] = "<.05"
    text[p < 0.001] = "<.001"
    grid = np.r_[0, np.geomspace(1e-6, 1, 60)]
    step = grid.searchsorted(p).clip(1)
    return {
        "exact": exact,
        "rounded": exact.assign(p=p.round(3)),
        "typed": exact.assign(p=text),
        "discrete": exact.assign(p=grid[step], lower=grid[step - 1]),
        "selected": exact[(p <= 0.05) | (chance < 0.3)],
        "significant": exact[p <= 0.05],
    }


DATA = {
    "plain": ("exact", {}),
    "given pi0": ("exact", {"pi0": 0.7}),
    "bootstrap": ("exact", {"pi0": "bootstrap"}),
    "decimals": ("rounded", {"decimals": 3}),
    "own decimals": ("rounded", {"decimals": "auto"}),
    "typed": ("typed", {}),
    "typed, own decimals, cut": ("typed", {"decimals": "auto", "selected_below": 0.05}),
    "typed, decimals, ratio": ("typed", {"decimals": 3, "selection_ratio": 2}),
    "discrete": ("discrete", {"p_lower": "lower"}),
    "undeclared step": ("selected", {}),
    "ratio": ("selected", {"selection_ratio": "auto"}),
    "undeclared cut": ("significant", {}),
    "cut": ("significant", {"selected_below": 0.05}),
    "absent": ("significant", {"n_tests": M}),
}
MODELS = {
    "steps": {},
    "steps by group": {"by": "g"},
    "mixture": {"method": "smooth"},
    "pooled steps": {"by": "g", "shrink": True},
    "pooled mixture": {"by": "g", "shrink": True, "method": "smooth"},
    "covariates": {"covariates": ["x", "kind"]},
    "covariates by group": {"covariates": "x", "by": "g"},
}
STATISTICS = {
    "z": {"z": "z"},
    "t": {"t": "z", "df": 12},
    "estimates by group": {"estimate": "b", "se": "se", "by": "g"},
    "estimates with df": {"estimate": "b", "se": "se", "df": 8},
}


def _stored(table, **options):
    """What a Calibrator gives after a trip through its JSON."""
    calibrator = pdlfdr.Calibrator.from_json(pdlfdr.fit(table, **options).to_json())
    new = table[::7] if table["p"].dtype == float else table[::7].replace({"ns": "> .3"})
    curve = calibrator.to_frame().add_prefix("curve_").reset_index(drop=True)
    return pd.concat([calibrator.predict(new).reset_index(drop=True), curve], axis=1)


def calls():
    """The name, function, table and options of each call."""
    for data, (form, declared) in DATA.items():
        for model, chosen in MODELS.items():
            if "covariates" in chosen and declared.keys() & {"pi0", "n_tests"}:
                continue
            options = declared | chosen
            bounds = {"confidence": 0.9, "cluster": "article"}
            operations = {
                "calibrate": (pdlfdr.calibrate, {"alpha": 0.2, **bounds}),
                "summary": (pdlfdr.summary, bounds),
                "stored": (_stored, bounds),
                "evaluate": (pdlfdr.evaluate, {"confidence": 0.9, "cluster": "article"}),
            }
            for name, (function, more) in operations.items():
                yield f"{name}: {data}; {model}", function, form, options | more
        if "n_tests" not in declared and "pi0" not in declared:
            more = {"folds": 2, "covariates": "x"}
            yield f"compare: {data}", pdlfdr.compare, form, declared | more
    for data in ("plain", "undeclared step", "ratio", "cut"):
        form, declared = DATA[data]
        for kind, statistic in STATISTICS.items():
            options = declared | statistic
            yield f"add_effects: {data}; {kind}", pdlfdr.add_effects, form, options
            more = {"cluster": "article"}
            yield f"replicability: {data}; {kind}", pdlfdr.replicability, form, options | more
    for null in (None, "empirical", "conservative"):
        yield f"add_p_value: {null}", pdlfdr.add_p_value, "exact", {"z": "z", "null": null}


CALLS = {name: rest for name, *rest in calls()}


def run(name):
    """A call's result, and its warnings."""
    function, form, options = CALLS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdlfdr.LfdrWarning)
        result = function(tables()[form], **options)
    given = tables()[form].columns
    return result.drop(columns=given, errors="ignore"), [one.message for one in caught]


def fingerprint(name):
    """For each numeric column, a mean that any value or its place would move; and the warnings."""
    result, said = run(name)
    numbers = result.select_dtypes(["number", "bool"]).astype(float).fillna(-1)
    weight = 1.5 + np.cos(np.arange(len(numbers)))
    means = np.arcsinh(numbers.clip(upper=1e12)).mul(weight, axis=0).mean()
    return [[float(f"{mean:.7g}") for mean in means], sorted({type(w).__name__ for w in said})]


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(fingerprint(name))}" for name in CALLS]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
