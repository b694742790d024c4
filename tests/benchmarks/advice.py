"""Follow every warning's advice, on simulated data with the fault and on look-alikes without it."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr
from pdlfdr.advice import Yours

M = 6000
CONVERSION = {"z", "estimate", "se", "log_se", "interval", "log", "null", "controls"}


class Case(NamedTuple):
    """A table with the truth in ``is_null``, its options, and the values only a user knows."""

    table: pd.DataFrame
    options: dict = {}  # noqa: RUF012
    yours: dict = {}  # noqa: RUF012


def mixture(rng, share=0.15, size=3.0, m=M):
    null = rng.random(m) >= share
    z = rng.normal(size=m) + ~null * size * rng.choice([-1, 1], m)
    return pd.DataFrame({"z": z, "p": 2 * stats.norm.sf(abs(z)), "is_null": null})


def kept(rng, chance, **options):
    table = mixture(rng, 0.3, m=4 * M)
    table = table[rng.random(len(table)) < chance(table["p"])]
    return Case(table, options, {"n_tests": 4 * M, "selected_below": table["p"].max()})


def placeholders(rng, value, column="p", **options):
    table = mixture(rng)
    table.loc[: M // 8, [column, "is_null"]] = value, True
    return Case(table, options, {"decimals": 3})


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
    return Case(table, {"z": "z", **options}, {"controls": "known"})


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
    "cut at .6": lambda rng: kept(rng, lambda p: p <= 0.6),
    "thinned above .6": lambda rng: kept(rng, lambda p: np.where(p <= 0.6, 1, 0.1)),
    "a step": lambda rng: kept(rng, lambda p: np.where(p <= 0.05, 1, 0.25)),
    "two steps": lambda rng: kept(rng, two_steps),
    "two steps, one corrected": lambda rng: kept(rng, two_steps, selection_ratio="auto"),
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
    "49 ranks, smooth": lambda rng: ranks(rng, 49, method="smooth"),
    "tiny families": lambda rng: Case(mixture(rng, 0).assign(x=np.arange(M) // 3), {"by": "x"}),
    "a wide null": lambda rng: scaled(rng, 1.6),
    "a shifted null": lambda rng: scaled(rng, 1, shift=1),
    "damped, empirical": lambda rng: scaled(rng, rng.beta(1, 1, M) ** 0.5, null="empirical"),
    "ratios with se": lambda rng: odds_ratios(rng, se="se"),
    "ratios with intervals": lambda rng: odds_ratios(rng, interval=("lo", "hi")),
    "a minimum over variants": qtl,
}
LOOK_ALIKES = {
    "rare counts, most at 1": rare_counts,
    "many real effects": lambda rng: scaled(rng, 1, 0.6),
    "a narrow centre": lambda rng: scaled(rng, rng.beta(1, 1, M) ** 0.5),
    "few real nulls": lambda rng: Case(mixture(rng, 0.92), {}, {"n_tests": M, "selected_below": 1}),
    "200 ranks": lambda rng: ranks(rng, 200),
    "underflow": lambda rng: changed(rng, lambda p: p.where(p > 1e-3, p**90)),
}


def run(table, options):
    """The true share of false discoveries (0 if there are under five), and the warnings."""
    first = {name: value for name, value in options.items() if name in CONVERSION}
    second = {name: value for name, value in options.items() if name not in CONVERSION}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if first:
            table = table.lfdr.add_p_value(**first)
        false = table.lfdr.calibrate(alpha=0.2, **second).query("reject")["is_null"]
    return false.mean() if len(false) >= 5 else 0.0, [one.message for one in caught]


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


def steps(case, visited=()):
    """A row for each remedy, and for those of the warnings that it brings in turn."""
    before, said = run(case.table, case.options)
    state = (case.options, case.table.count().sum())
    for warning in said:
        assert isinstance(warning, pdlfdr.LfdrWarning), warning
        for remedy in warning._remedies:
            assert str(remedy) in str(warning)
            if (then := follow(case, remedy)) is None:
                continue
            circle = (then.options, then.table.count().sum()) in (*visited, state)
            after, again = run(then.table, then.options)
            yield {
                "warning": type(warning).__name__,
                "remedy": ", ".join(k for k, v in remedy.arguments.items() if v) or "mask",
                "before": before,
                "after": after,
                "warns again": bool(again),
                "circle": circle,
                # Beyond what the threshold for a discovery allows anyway.
                "harm in silence": not again and after > max(before + 0.02, 0.2),
            }
            if not circle:
                yield from steps(then, (*visited, state))


def table(draws):
    """Per case and remedy: the mean share of false discoveries, and how often each thing befell."""
    rows = [
        {"case": name, **row}
        for name, make in (FAULTS | LOOK_ALIKES).items()
        for seed in range(draws)
        for row in steps(make(np.random.default_rng(seed)))
    ]
    return pd.DataFrame(rows).groupby(["case", "warning", "remedy"], sort=False).mean()
