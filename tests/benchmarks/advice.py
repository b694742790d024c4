"""Every way in which data go wrong, and its look-alikes, against every registered model.

Each warning's remedies are followed. A cell passes if it warns, or if the share of false
discoveries that it states is near the true one. All the data are simulated.
"""

import re
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr
from pdlfdr.advice import Yours
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.models.registry import METHODS
from tests.models import EXAMPLES

M = 6000
CONVERSION = {"z", "estimate", "se", "log_se", "interval", "log", "null", "controls"}


class Case(NamedTuple):
    """A table with the truth in ``is_null``, its options, and the values only a user knows."""

    table: pd.DataFrame
    options: dict = {}  # noqa: RUF012
    yours: dict = {}  # noqa: RUF012
    # Remedies for a reading that is false here. They may leave the fault, but must not add to it.
    misreadings: tuple = ()


def mixture(rng, share=0.15, size=3.0, m=M):
    null = rng.random(m) >= share
    noise = rng.normal(size=m)
    effect = ~null * size * rng.choice([-1, 1], m)
    z = noise + effect
    return pd.DataFrame({"z": z, "p": 2 * stats.norm.sf(abs(z)), "is_null": null, "effect": effect})


def listed(rng, keep, stragglers=0, m=10 * M):
    """Estimates with unequal errors. ``keep`` picks the rows, and a few others slip through."""
    table = mixture(rng, 0.05, 2.0, m).assign(se=rng.lognormal(0, 0.3, m))
    table["b"] = table["z"] * table["se"]
    rows = keep(table)
    slipped = table[~rows].nsmallest(20 * stragglers, "p").iloc[::20]
    yours = {"n_tests": m, "selected_below": table.loc[rows, "p"].max()}
    table = pd.concat([table[rows], slipped]).drop(columns="p")
    return Case(table, {"estimate": "b", "se": "se"}, yours)


def best_of(rng, n):
    table = mixture(rng, 0.01, m=n * M // 2)
    best = table.loc[table["p"].groupby(table.index // n).idxmin()].drop(columns="p")
    return Case(best, {"z": "z"}, {"n_tests": len(table)})


def one_sided(rng, keep, **options):
    table = mixture(rng, 0.1, m=4 * M).drop(columns="p")
    return Case(table[keep(table["z"])], {"z": "z", **options}, {"n_tests": 4 * M})


def favoured(rng, share, negative, others):
    """A significantly positive result is reported, and the rest with these chances."""
    table = mixture(rng, share, m=4 * M).drop(columns="p")
    chance = np.select([table["z"] > 1.96, table["z"] < -1.96], [1, negative], others)
    yours = {"n_tests": 4 * M, "selected_below": 0.05}
    return Case(table[rng.random(len(table)) < chance], {"z": "z"}, yours)


def kept(rng, chance, **options):
    table = mixture(rng, 0.3, m=4 * M)
    table = table[rng.random(len(table)) < chance(table["p"])]
    return Case(table, options, {"n_tests": 4 * M, "selected_below": table["p"].max()})


def placeholders(rng, value, column="p", **options):
    table = mixture(rng)
    table.loc[: M // 8, [column, "is_null"]] = value, True
    return Case(table, options, {"decimals": 3}, ({"decimals": 3},))


def changed(rng, change, **options):
    return Case(mixture(rng).assign(p=lambda t: change(t["p"])), options)


def binomial(rng, m=M):
    null, n = rng.random(m) < 0.8, 1 + rng.poisson(8 * rng.exponential(size=m))
    k = rng.binomial(n, np.where(null, 0.5, 0.9))
    fewer = np.minimum(k, n - k)
    p, lower = (np.minimum(1, 2 * stats.binom.cdf(fewer - i, n, 0.5)) for i in (0, 1))
    return pd.DataFrame({"p": p, "lower": lower, "is_null": null})


def rare_counts(rng):
    expected = rng.lognormal(-3, 2, M)
    p = stats.poisson.sf(rng.poisson(expected) - 1, expected)
    return Case(pd.DataFrame({"p": p, "is_null": True}))


def ranks(rng, n, **options):
    table, controls = mixture(rng), np.sort(abs(rng.normal(size=n)))
    return Case(table.assign(p=(1 + n - controls.searchsorted(abs(table["z"]))) / (1 + n)), options)


def scaled(rng, scale, share=0.0, shift=0.0, **options):
    table = mixture(rng, share).drop(columns="p")
    table["known"] = table["is_null"] & (table.index < M // 3)
    table["z"] = table["z"] * scale + shift
    misread = ({"null": "theoretical"},) if share == 0 else ()
    return Case(table, {"z": "z", **options}, {"controls": "known"}, misread)


def odds_ratios(rng, **options):
    table, se = mixture(rng).drop(columns="p"), rng.uniform(0.1, 0.4, M)
    ends = {name: np.exp((table["z"] + k) * se) for name, k in (("or", 0), ("lo", -2), ("hi", 2))}
    return Case(table.assign(se=se, **ends), {"estimate": "or", **options}, {"log_se": "se"})


def qtl(rng):
    table = mixture(rng).rename(columns={"p": "pval_beta"})
    return Case(table.assign(pval_nominal=stats.beta.ppf(table["pval_beta"], 1, 300)))


def hump(rng):
    return Case(pd.DataFrame({"p": rng.beta(3, 6, M), "is_null": True}))


def mostly_ns(rng):
    table = mixture(rng)
    exact = (table["p"] <= 0.05) | (table.index < 8)
    return Case(table.assign(p=table["p"].astype(str).where(exact, "ns")))


def two_steps(p):
    return np.select([p <= 0.05, p <= 0.1], [1, 0.4], 0.1)


FAULTS = {
    "cut at .05": lambda rng: kept(rng, lambda p: p <= 0.05),
    "cut at 5e-8": lambda rng: Case(
        pd.DataFrame({"p": 5e-8 * rng.random(1000) ** 3, "is_null": False}), {}, {"n_tests": 10**6}
    ),
    "cut at .025": lambda rng: kept(rng, lambda p: p <= 0.025),
    "a ceiling": lambda rng: changed(rng, lambda p: p.clip(upper=0.25)),
    "cut at .6": lambda rng: kept(rng, lambda p: p <= 0.6),
    "thinned above .6": lambda rng: kept(rng, lambda p: np.where(p <= 0.6, 1, 0.1)),
    "a step": lambda rng: kept(rng, lambda p: np.where(p <= 0.05, 1, 0.25)),
    "two steps": lambda rng: kept(rng, two_steps),
    "two steps, one corrected": lambda rng: kept(rng, two_steps, selection_ratio=2.5),
    "a further step at .01": lambda rng: kept(
        rng, lambda p: np.select([p <= 0.01, p <= 0.05], [1, 0.4], 0.1), selection_ratio="auto"
    ),
    "a ratio, but a cut": lambda rng: kept(rng, lambda p: p <= 0.05, selection_ratio=3),
    "placeholders at 0": lambda rng: placeholders(rng, 0.0),
    "placeholders at 1/3": lambda rng: placeholders(rng, 1 / 3),
    "placeholders at 1": lambda rng: placeholders(rng, 1.0),
    "placeholders at z = 0": lambda rng: placeholders(rng, 0.0, "z", z="z"),
    "rounded": lambda rng: changed(rng, lambda p: p.round(2)),
    "adjusted": lambda rng: changed(rng, stats.false_discovery_control),
    "mostly ns": mostly_ns,
    "a hump": hump,
    "discrete": lambda rng: Case(binomial(rng), {}, {"p_lower": "lower"}),
    "tiny families": lambda rng: Case(mixture(rng, 0).assign(i=np.arange(M) // 3), {"by": "i"}),
    "a wide null": lambda rng: scaled(rng, 1.6),
    "a shifted null": lambda rng: scaled(rng, 1, shift=1),
    "damped, empirical": lambda rng: scaled(rng, rng.beta(1, 1, M) ** 0.5, null="empirical"),
    "ratios with se": lambda rng: odds_ratios(rng, se="se"),
    "ratios with intervals": lambda rng: odds_ratios(rng, interval=("lo", "hi")),
    "a minimum over variants": qtl,
    "the best of 5": lambda rng: best_of(rng, 5),
    "the best of 100": lambda rng: best_of(rng, 100),
    "only positive results": lambda rng: one_sided(rng, lambda z: z > 0),
    "only positive, significant results": lambda rng: one_sided(rng, lambda z: z > 1.645),
    "one sign favoured, in noise": lambda rng: favoured(rng, 0, 0.2, 0.2),
    "one sign favoured": lambda rng: favoured(rng, 0.1, 0.2, 0.2),
    "one sign favoured, in a cut list": lambda rng: favoured(rng, 0.1, 0.3, 0),
}
CUTS = {
    **{f"at {cut:g}": lambda t, cut=cut: t["p"] <= cut for cut in (0.2, 0.03, 1e-3)},
    "by adjusted p": lambda t: stats.false_discovery_control(t["p"]) <= 0.4,
    "by size": lambda t: t["b"].abs() > 2,
}
FAULTS |= {
    f"a list cut {name}{', with stragglers' * bool(n)}": partial(listed, keep=keep, stragglers=n)
    for name, keep in CUTS.items()
    for n in (0, 4)
}
LOOK_ALIKES = {
    "nothing wrong": lambda rng: scaled(rng, 1, 0.15),
    "rare counts, most at 1": rare_counts,
    "many real effects": lambda rng: scaled(rng, 1, 0.6),
    "a narrow centre": lambda rng: scaled(rng, rng.beta(1, 1, M) ** 0.5),
    "few real nulls": lambda rng: Case(mixture(rng, 0.92), {}, {"n_tests": M, "selected_below": 1}),
    "49 ranks, smooth": lambda rng: ranks(rng, 49, method="smooth"),
    "200 ranks": lambda rng: ranks(rng, 200),
    "underflow": lambda rng: changed(rng, lambda p: p.where(p > 1e-3, p**90)),
}


CASES = FAULTS | LOOK_ALIKES
MODELS = {method.__name__: method for method in METHODS}
# The stated share of false discoveries may be off by this much, and by two standard errors more.
NEAR = 0.05


class Outcome(NamedTuple):
    stated: float
    true: float  # both are 0 if there are under five discoveries
    n: int
    said: list

    @property
    def is_right(self):
        error = np.sqrt(self.stated * (1 - self.stated) / max(self.n, 1))
        # A local FDR may err high by design, as where pi0 is taken to be 1.
        return -0.15 <= self.true - self.stated <= NEAR + 2 * error


def for_model(case, model):
    """The case with the options that choose a model, or None if the model cannot take it."""
    method = MODELS[model]
    if set(case.options) & set(method.lacks):
        return None
    rng = np.random.default_rng(1)
    table = case.table.assign(x=rng.random(len(case.table)), group=np.arange(len(case.table)) % 2)
    if method.outputs.result is not Result.EFFECTS:
        return case._replace(table=table, options={**EXAMPLES[method], **case.options})
    if CONVERSION & set(case.options):
        return case._replace(table=table)
    if "p" not in table or table["p"].dtype != float:
        return None
    return case._replace(table=table, options={"p": "p", **case.options})


def run(table, options, model="Isotonic"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if MODELS[model].outputs.result is Result.EFFECTS:
            result = table.lfdr.add_effects(**options)
            score = result["local_fsr"]
            false = result["is_null"]
            if "p" not in options and options.get("signed", True):
                none = 1 if {"log_se", "log", "ratio_se"} & set(options) else 0
                false = false | ((result["posterior_mean"] - none) * result["effect"] <= 0)
        else:
            first = {name: value for name, value in options.items() if name in CONVERSION}
            second = {name: value for name, value in options.items() if name not in CONVERSION}
            if options.get("null") == "theoretical":
                second["null"] = "theoretical"
                first = first if len(first) > 1 else {}  # P-values need no conversion.
            result = (table.lfdr.add_p_value(**first) if first else table).lfdr.calibrate(**second)
            score = result["local_fdr"]
            false = result["is_null"]
    sure = score <= 0.2
    shares = (score[sure].mean(), false[sure].mean()) if sure.sum() >= 5 else (0.0, 0.0)
    return Outcome(*shares, sure.sum(), [one.message for one in caught])


def follow(case, remedy):
    """The case after the remedy; None for one that needs what this user lacks."""
    if remedy.mask is not None:
        if CONVERSION & set(case.options):
            return None
        column = case.table["p"]
        masked = eval("p" + str(remedy).partition("as in ")[2][:-1], {"p": column})
        assert masked.count() < column.count(), f"{remedy} matches no row"
        return case._replace(table=case.table.assign(p=masked))
    given = {
        k: case.yours.get(k, v) if isinstance(v, Yours) else v for k, v in remedy.arguments.items()
    }
    if not given or any(isinstance(value, Yours) for value in given.values()):
        return None
    options = {name: value for name, value in (case.options | given).items() if value is not None}
    return case._replace(options=options)


def _plain(text):
    return re.sub(r"[\d.,e+-]*\d[\d.,e+-]*", "#", str(text))


def _seen(warning, remedy):
    """What the finding that has this remedy saw, apart from its figures."""
    before = str(warning).partition(str(remedy))[0]
    return _plain(before.rpartition("In the data")[2].partition(". ")[0])


def steps(case, model="Isotonic", before=None, visited=()):
    """A row for each remedy, and for those of the warnings that it brings in turn."""
    before = before or run(case.table, case.options, model)
    state = (case.options, case.table.count().sum())
    for warning in before.said:
        assert isinstance(warning, pdlfdr.LfdrWarning), warning
        for remedy in warning._remedies:
            assert str(remedy) in str(warning)
            if (then := follow(case, remedy)) is None:
                continue
            circle = (then.options, then.table.count().sum()) in (*visited, state)
            after = run(then.table, then.options, model)
            is_misread = any(one.items() <= then.options.items() for one in case.misreadings)
            yield {
                "warning": type(warning).__name__,
                "remedy": ", ".join(k for k, v in remedy.arguments.items() if v is not None)
                or "mask",
                "before": before.true,
                "after": after.true,
                "warns again": bool(after.said),
                "circle": circle,
                "returns": any(_seen(warning, remedy) in _plain(one) for one in after.said),
                "wrong in silence": not (after.said or after.is_right or is_misread),
                # Beyond what the threshold for a discovery allows anyway.
                "harm in silence": not after.said and after.true > max(before.true + 0.02, 0.2),
            }
            if not circle:
                yield from steps(then, model, after, (*visited, state))


def failures(name, model, seed=0):
    """What is wrong with one cell of the matrix; None if the model cannot take the case."""
    if (case := for_model(CASES[name](np.random.default_rng(seed)), model)) is None:
        return None
    first = run(case.table, case.options, model)
    wrong = [] if first.said or first.is_right else [first[:3]]
    bad = ("circle", "returns", "wrong in silence", "harm in silence")
    return wrong + [row for row in steps(case, model, first) if any(row[key] for key in bad)]


def table(draws):
    """Per model: its cells, and those that fail in any of the draws."""
    rows = [
        {"model": model, "case": name, "fails": bool(wrong)}
        for model in MODELS
        for name in CASES
        for seed in range(draws)
        if (wrong := failures(name, model, seed)) is not None
    ]
    cells = pd.DataFrame(rows).groupby(["model", "case"], sort=False)["fails"].any()
    return cells.groupby("model", sort=False).agg(cells="size", failed="sum")
