"""Public functions about the signs and sizes of effects, and their replication."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import effect_model
from pdlfdr.api.calls import begin_with_effects, check_naming, warn_of_idle
from pdlfdr.api.effect_model import EffectModel
from pdlfdr.api.options import EffectOptions, PerTestOptions, checked
from pdlfdr.api.signatures import gives_table, public
from pdlfdr.engine.call import Call, Request
from pdlfdr.stats.models.effects import Distributions, OfEffects
from pdlfdr.stats.models.model import Levels

MEANINGS = {
    "confidence": "The level of the intervals in the result. Without interval_level=, it is also "
    "that of any interval=.",
    "p": "Two-sided p-values, as numbers or text, if no statistic was recorded.",
    "cluster": "What marks dependent tests, such as an article or a block of a map. They then "
    "count as fewer tests, in the fit and in any interval of a rate.",
    "n_tests": "The rows are the smallest p-values out of this many tests: a number for every "
    "family, or a mapping by group.",
    "null": "By default the theoretical null, with a warning if the signs are sensitive to it; "
    '"theoretical" is the same in silence. "conservative" and "empirical" fit one to each family, '
    "move each estimate by its mean, and scale each standard error by its SD.",
}
ONLY_THE_SIGN = "on these rates, which are about the sign"


@gives_table
@public(**MEANINGS)
def add_effects(
    data: Data,
    p: Spec = None,
    *,
    cluster: Keys = None,
    prefix: str = "",
    overwrite: bool = False,
    **options: Unpack[PerTestOptions],
) -> Any:
    """Add each test's chance of a wrong sign, and its effect free of the winner's curse.

    Pass ``estimate=`` with its standard error, variance or interval. Or pass ``z=``, ``t=`` or
    ``r=``, whose effects are in standard errors. P-values, and ``f=`` or ``chi2=`` with one degree
    of freedom, do too, and imply ``signed=False``. Each family's distribution of true effects is
    learnt from its estimates. With ``df=`` the likelihood is that of t, and errors of one design
    are moderated. A censored value, such as "<.001", or a rounded p-value stands for its range.

    Returns
    -------
    DataFrame or Dataset
        A new table, with these columns added:

        local_fsr
            The local false sign rate: the probability that the effect is zero, or has the other
            sign than posterior_mean. With min_effect=, that it is not beyond that on this side.
        s_value
            The mean local_fsr of the family's tests whose local_fsr is at most this one.
        posterior_mean, posterior_lower, posterior_upper
            The effect and its interval. A ratio is fitted as a logarithm, and returned as a ratio.
        replication_probability
            That a repeat has p ≤ .05 and the same sign as the estimate. It has the same standard
            error, unless replication_se= is given.
        replication_lower, replication_upper
            With replication_se=, an interval for that repeat's estimate.
        probability_above, probability_below
            With threshold=, that the effect is strictly above it, and strictly below.

    References
    ----------
    Stephens (2017), False discovery rates: a new deal, Biostatistics 18, 275-294.

    Smyth (2004), Stat. Appl. Genet. Mol. Biol. 3, article 3.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> trials = pd.DataFrame({"lift": np.random.default_rng(0).normal(0, 1.4, 2000)})
    >>> shrunk = trials.lfdr.add_effects(estimate="lift", se=1.0, null="theoretical")
    >>> shrunk.nlargest(1, "lift").iloc[:, [0, 3]].round()
          lift  posterior_mean
    219    4.0             2.0
    """
    check_naming(prefix, overwrite)
    backend, call = begin_with_effects(data, p, options, cluster)
    columns = backend.columns(call, Request(effect_model.column_names(call)))
    return effect_model.attach(call, columns, prefix, overwrite)


@public(**MEANINGS)
def fit_effects(
    data: Data,
    p: Spec = None,
    *,
    cluster: Keys = None,
    prefix: str = "",
    overwrite: bool = False,
    **options: Unpack[PerTestOptions],
) -> EffectModel:
    """Learn each family's distribution of true effects, to score new estimates or to store.

    It takes the arguments of ``add_effects``. Those that say which columns to read and to add
    become the defaults of ``predict``.

    Returns
    -------
    EffectModel
        The distributions without the data. Its ``summary`` has the pooled effect and τ.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> archive = pd.DataFrame({"lift": np.random.default_rng(0).normal(0, 1.4, 2000), "se": 1.0})
    >>> model = archive.lfdr.fit_effects(estimate="lift", se="se", null="theoretical")
    >>> model.predict(pd.DataFrame({"lift": [2.0], "se": 1.0}))["posterior_mean"].round().item()
    1.0
    """
    check_naming(prefix, overwrite)
    backend, call = begin_with_effects(data, p, options, cluster)
    summary = backend.summary(
        with_distributions(call), Levels(confidence=checked(options)["confidence"])
    )
    defaults = {"p": p, **options, "prefix": prefix, "overwrite": overwrite}
    return EffectModel(effect_model.record_of(call, summary, defaults))


def with_distributions(call: Call) -> Call:
    """Return a call whose summary holds each family's pooled effect and fitted distribution."""
    estimator = call.settings.estimator
    assert isinstance(estimator.method, OfEffects)
    estimator = replace(estimator, method=replace(estimator.method, model=Distributions))
    return call._replace(settings=replace(call.settings, estimator=estimator))


@public(**MEANINGS)
def replicability(
    data: Data, p: Spec = None, *, cluster: Keys = None, **options: Unpack[EffectOptions]
) -> pd.DataFrame:
    """How often significant results have the wrong sign, are inflated, and would replicate.

    It takes the arguments of ``add_effects``. A replication here is an exact repeat, with the same
    true effect and standard error. Real ones fail more often.

    Returns
    -------
    DataFrame
        A row per family. Each of the four rates has ``_lower`` and ``_upper``.

        n_tests, n_significant
            The size of the family, with any absent tests; and its rows with p ≤ .05.
        sign_error_rate
            The share of significant results whose effect is zero or has the other sign.
        exaggeration
            The sum of their absolute estimates, over the expected sum of their absolute effects.
            It is infinite where the effects may all be zero.
        replication_rate
            The share of them that would be significant again, with the same sign (z-curve's ERR).
        mean_power
            The share of all the tests run that are expected to be significant. With
            selected_below=0.05 that is z-curve's EDR; with no selection declared, it is the
            observed share.
        notes
            What looks wrong with the family, if anything.

    References
    ----------
    Gelman and Carlin (2014), Perspect. Psychol. Sci. 9, 641-651.

    Bartoš and Schimmack (2022), Z-curve 2.0, Meta-Psychology 6, MP.2021.2720.

    Examples
    --------
    >>> import pdlfdr
    >>> printed = pdlfdr.datasets.simulated_journals(selection_ratio=3)
    >>> table = printed.lfdr.replicability(t="t", df="df", selection_ratio=3, null="theoretical")
    >>> table[["replication_rate", "mean_power"]].round(1)
       replication_rate  mean_power
    0               0.8         0.4
    """
    backend, call = begin_with_effects(data, p, options, cluster)
    warn_of_idle(options, min_effect=ONLY_THE_SIGN)
    summary = backend.summary(call, Levels(confidence=checked(options)["confidence"]))
    return summary.families.table(summary.table)
