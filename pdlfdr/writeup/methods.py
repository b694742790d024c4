"""The methods paragraph. Each sentence is written from a result, so it says only what was run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias
from unicodedata import normalize

import numpy as np

from pdlfdr._version import __version__
from pdlfdr.containers.by_group import GroupValues
from pdlfdr.messages import NullShareWarning
from pdlfdr.stats.models.pooling import Shrunk
from pdlfdr.writeup import answer, limitations
from pdlfdr.writeup.analysis import SURE, Analysis
from pdlfdr.writeup.answer import counted, listed


class Work(NamedTuple):
    """A work is an entry in the references. It is yielded next to the sentence that cites it."""

    text: str


_SentencesAndWorks: TypeAlias = Iterator[str | Work]

_BARTOS = Work("Bartoš and Schimmack (2022), Meta-Psychology 6, MP.2021.2720.")
_EFRON = Work("Efron (2007), Ann. Statist. 35, 1351-1377.")
_SMYTH = Work("Smyth (2004), Stat. Appl. Genet. Mol. Biol. 3, article 3.")
_GELMAN = Work("Gelman and Carlin (2014), Perspect. Psychol. Sci. 9, 641-651.")
_MATHUR = Work("Mathur and VanderWeele (2020), J. R. Stat. Soc. C 69, 1091-1119.")
_SIDAK = Work("Šidák (1967), J. Am. Stat. Assoc. 62, 626-633.")
_STOREY_2003 = Work("Storey and Tibshirani (2003), PNAS 100, 9440-9445.")
_STOREY = Work("Storey, Taylor and Siegmund (2004), J. R. Stat. Soc. B 66, 187-205.")
_PAPER = Work(
    "Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737."
)
# Each kind of statistic is listed under the argument that identifies it.
_STATISTICS = {
    "t": "t statistics",
    "z": "z statistics",
    "f": "F statistics",
    "chi2": "chi-square statistics",
    "r": "correlations",
    "se": "estimates and their standard errors",
    "log_se": "ratios and the standard errors of their logarithms",
    "ratio_se": "ratios and their standard errors",
    "variance": "estimates and their variances",
    "interval": "estimates and their {level} confidence intervals",
    "counts": "2 × 2 tables by Fisher's exact test",
    "neg_log10": "their negative logarithms",
}
_NULLS = {
    "empirical": "a normal null fitted to the centre of the statistics (Efron 2007)",
    "conservative": "a normal null fitted to the centre of the statistics (Efron 2007), with an SD "
    "of at least 1",
}
_PI0 = {
    "storey": "the method of Storey et al. (2004), with the threshold 1 - m^(-1/5) for m tests",
    "smoother": "the smoother of Storey and Tibshirani (2003)",
    "bootstrap": "the method of Storey et al. (2004), with the threshold chosen by the bootstrap",
}


def _data(analysis: Analysis) -> _SentencesAndWorks:
    """Yield the sentences on how many tests were analysed, and where their p-values came from."""
    table = analysis.table
    tests = counted(table["n_tests"].sum(), "test")
    if (keys := analysis.families.keys) is not None:
        names = listed([str(name) for name in keys.columns], 20)
        tests += f" in {counted(len(keys), 'family', 'families')}, defined by {names},"
    yield f"We analysed {tests} with pdlfdr {__version__} (Wadekar and Soloff 2026)."
    yield _PAPER
    if analysis.source.how is not None:
        yield from _computed(analysis)
    elif isinstance(analysis.p_name, str):
        yield f'P-values were read from the column "{analysis.p_name}".'
    if analysis.is_text:
        yield 'They were given as text, and any such as "< .001" were read as bounds.'
    if n := table["n_missing"].sum():
        reasons = ["had no usable p-value"]
        if (conversion := analysis.source.how) is not None and conversion.null == "controls":
            reasons.insert(0, "served as controls")
        if analysis.settings.reporting.selected_below is not None:
            reasons.append("lay above the cut-off")
        were = "was" if n == 1 else "were"
        yield f"A further {counted(n, 'row')} {' or '.join(reasons)}, and {were} left out."


def _computed(analysis: Analysis) -> _SentencesAndWorks:
    """Yield the sentences on how the p-values were computed from test statistics."""
    conversion = analysis.source.how
    assert conversion is not None
    given = analysis.source.statistics
    name = next(name for name in _STATISTICS if name in given)
    statistics_words = _STATISTICS[name].format(level=f"{100 * conversion.interval_level:g}%")
    if conversion.log and name == "interval":
        statistics_words = statistics_words.replace("estimates", "ratios")
    if "estimate" in given:
        statistics_words += (
            ", by the t distribution" if "df" in given else ", by the normal distribution"
        )
    sides = f"One-sided p-values (alternative: {conversion.alternative})"
    if conversion.alternative == "two-sided":
        sides = "Two-sided p-values"
    if name in ("f", "chi2", "neg_log10"):
        sides = "P-values"
    is_theoretical = not conversion.fits_null and name not in ("counts", "neg_log10")
    yield (
        f"{sides} were computed from {statistics_words}"
        f"{', under the theoretical null' * is_theoretical}."
    )
    in_each_family = " in each family" * (analysis.families.n > 1)
    if conversion.null == "controls":
        yield f"Each was the test's rank among the negative controls{in_each_family}."
    elif conversion.null in _NULLS:
        yield f"They were taken{in_each_family} against {_NULLS[conversion.null]}."
        yield _EFRON


def _reporting(analysis: Analysis) -> _SentencesAndWorks:
    """Yield the sentences on how rounding and selective reporting were allowed for."""
    settings = analysis.settings
    reporting = settings.reporting
    if reporting.decimals is not None:
        yield f"P-values were taken as rounded to {counted(reporting.decimals, 'decimal')}."
    if reporting.ranges == "printed":
        yield "Each p-value was taken as rounded at its last digit."
    if reporting.ranges == "discrete":
        yield "Each discrete test stood for the range down to its next attainable p-value."
    if reporting.has_absent:
        yield "Not all tests were listed. The others were taken to have larger p-values."
    if reporting.selected_below is not None:
        yield f"Only results with p ≤ {reporting.selected_below:g} were used."
    if (at := reporting.selection_at) is None:
        return
    ratios = analysis.table["selection_ratio"].dropna()
    span = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (ratios.min(), ratios.max())))
    yield _MATHUR
    if settings.ratio is None:
        yield (
            f"We allowed for selective reporting near p = {at:g}. The chance of being reported was "
            "modelled as w(z) = 1/k + (1 - 1/k) Phi((|z| - c) / s), with Phi the normal "
            "distribution function. That includes the step of "
            "Mathur and VanderWeele (2020), and each result was weighted by 1 / w. We estimated k, "
            "c and s from the histogram of |z|, as a mixture of z and t tests multiplied by w"
            f"{', pooling them partially over the families' * settings.estimator.method.pools}; "
            f"the ratio k was {span}."
        )
    else:
        yield (
            f"We allowed for selective reporting by one step at p = {at:g} (Mathur and VanderWeele "
            f"2020); the ratio of the chances of being reported was assumed to be {span}"
            f"{', by family' * isinstance(settings.ratio, GroupValues)}."
        )
    if analysis.table["cautious_fdr"].count():
        yield (
            f"For a cautious estimate, we also used the results with p ≤ {at:g} alone, which "
            "assumes a local FDR of 100% at that cut-off."
        )


def _fit(analysis: Analysis) -> _SentencesAndWorks:
    """Yield the sentences on how the local FDR, the share of nulls and the intervals were found."""
    estimator = analysis.settings.estimator
    description = estimator.method.describe()
    how = description.how
    if names := [str(coding.name) for coding in analysis.summary.codings]:
        how += f", with {listed(names, 200)} as {'covariates' if names[1:] else 'a covariate'}"
    if np.count_nonzero(analysis.table["n_tests"]) > 1:
        how += f", {description.families}"
    yield (
        "The local false discovery rate (local FDR), the probability that a test's null hypothesis "
        f"is true, was estimated {how}."
    )
    yield from map(Work, description.references)
    pi0 = estimator.pi0
    if callable(pi0):
        share = "estimated by a function of our own"
    elif not isinstance(pi0, str):
        share = f"fixed at {pi0:g}"
    elif pi0 == "auto" and description.has_own_pi0:
        share = "estimated in the same fit"
    else:
        share = f"estimated by {_PI0['storey' if pi0 == 'auto' else pi0]}"
        yield _STOREY_2003 if pi0 == "smoother" else _STOREY
    if isinstance(analysis.summary.model, Shrunk) and not isinstance(pi0, float):
        share += ", and then shrunk toward that of all families together"
    if any(caution.kind is NullShareWarning for caution in analysis.cautions):
        share += ", where the data allowed that"
    yield f"The share of true nulls, whose p-values were taken as uniform, was {share}."
    table = analysis.table
    yield (
        f"Tests with p ≤ {analysis.significance:g} counted as significant "
        f"({'at least' if analysis.ends_too_soon else 'n ='} {table['n_significant'].sum():,}), "
        "and those with a local FDR of at most "
        f"{analysis.levels.alpha:g} as discoveries (n = {table['n_discoveries'].sum():,})."
    )
    dependence = "assume independent tests"
    if analysis.settings.finds_blocks:
        dependence = (
            "allow for correlated noise, by blocks of neighbouring cells that were four times as "
            "wide as the range of that correlation"
        )
    elif analysis.clusters:
        names = ["the given labels" if name is None else str(name) for name in analysis.clusters]
        dependence = f"allow for dependence within clusters, defined by {listed(names)}"
    if analysis.weights:
        yield (
            f"Tests were weighted by {analysis.weights}. Shares and the local FDR describe the "
            "weighted tests, and their errors allow for the unequal weights; counts are unweighted."
        )
    yield f"Intervals are at the {analysis.level} level, and {dependence}."


def _further(analysis: Analysis) -> _SentencesAndWorks:
    """Yield the sentences on the comparison of families, on calibration, and on the effects."""
    if analysis.differences:
        yield (
            "Each family's share of true nulls among its significant results was compared with the "
            "mean of all families, by one unshrunk estimator"
            + " without covariates" * bool(analysis.summary.codings)
            + ", with simultaneous intervals (Šidák 1967)."
        )
        yield _SIDAK
    if len(analysis.verdicts):
        outcome = answer.calibration(analysis)
        yield f"A check of the local FDR's calibration by two-fold cross-fitting {outcome}."
    elif analysis.diagrams:
        yield answer.UNCHECKED
    if analysis.rates is None or analysis.of_effects is None:
        return
    results = counted(analysis.rates["n_significant"].sum(), "result")
    yield (
        f"The distribution of true effects was estimated {analysis.of_effects.how}"
        + ", without covariates" * bool(analysis.summary.codings)
        + f". For the {results} with {analysis.two_sided}, "
        "it gave the rate of sign errors and the exaggeration (Gelman and Carlin 2014), and the "
        "expected rate of replication at p ≤ 0.05 (Bartoš and Schimmack 2022)."
    )
    yield from (_GELMAN, _BARTOS, *map(Work, analysis.of_effects.references))
    if analysis.is_moderated is not False:
        yield (
            "For that model alone, the standard errors were moderated (Smyth 2004)"
            + ", unless they showed that this had been done" * (analysis.is_moderated is None)
            + "."
        )
        yield _SMYTH
    if analysis.pooled is not None:
        yield (
            "The estimates were pooled in a random-effects model, by restricted maximum likelihood "
            "(Viechtbauer 2005), with a Wald interval."
        )
        yield Work("Viechtbauer (2005), J. Educ. Behav. Stat. 30, 261-293.")
    if analysis.effects:
        n_sure = sum(view.n_sure for view in analysis.effects if view)
        yield f"The local false sign rate was at most {SURE} for {counted(n_sure, 'test')}."


def write(analysis: Analysis) -> tuple[str, list[str]]:
    """Return the methods paragraph, and the works that it cites in alphabetical order."""
    writers = (_data, _reporting, _fit, _further, limitations.sentences)
    items = [item for writer in writers for item in writer(analysis)]
    works = {item.text for item in items if isinstance(item, Work)}
    paragraph = " ".join(item for item in items if isinstance(item, str))
    return paragraph, sorted(
        works, key=lambda text: normalize("NFKD", text).encode("ascii", "ignore")
    )
