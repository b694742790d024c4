"""The methods paragraph. Each sentence is written from a result, so it says only what was run."""

from __future__ import annotations

from collections.abc import Iterator

from pdlfdr._version import __version__
from pdlfdr.containers.by_group import GroupValues
from pdlfdr.messages import CoercedWarning
from pdlfdr.writeup import answer, cautions
from pdlfdr.writeup.analysis import SURE, Analysis
from pdlfdr.writeup.answer import counted, listed
from pdlfdr.writeup.findings import Caution

# By how the paragraph cites each.
_REFERENCES = {
    "Bartoš and Schimmack 2022": "Bartoš and Schimmack (2022), Meta-Psychology 6, MP.2021.2720.",
    "Efron 2004": "Efron (2004), J. Am. Stat. Assoc. 99, 96-104.",
    "Gelman and Carlin 2014": "Gelman and Carlin (2014), Perspect. Psychol. Sci. 9, 641-651.",
    "Mathur and VanderWeele 2020": "Mathur and VanderWeele (2020), J. R. Stat. Soc. C 69, "
    "1091-1119.",
    "Šidák 1967": "Šidák (1967), J. Am. Stat. Assoc. 62, 626-633.",
    "Stephens 2017": "Stephens (2017), Biostatistics 18, 275-294.",
    "Storey and Tibshirani 2003": "Storey and Tibshirani (2003), PNAS 100, 9440-9445.",
    "Storey et al. 2004": "Storey, Taylor and Siegmund (2004), J. R. Stat. Soc. B 66, 187-205.",
    "Wadekar and Soloff 2026": "Wadekar and Soloff (2026), Calibration without labels in multiple "
    "testing, arXiv:2606.19737.",
}
# By the argument that tells each kind of statistic.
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
    "empirical": "a normal null fitted to the centre of the statistics (Efron 2004)",
    "conservative": "a normal null fitted to the centre of the statistics (Efron 2004), with an SD "
    "of at least 1",
}
_PI0 = {
    "storey": "Storey's estimator (Storey et al. 2004), with λ = 1 − m^(−1/5) for m tests",
    "smoother": "the smoother of Storey and Tibshirani (2003)",
    "bootstrap": "Storey's estimator, with λ chosen by its bootstrap error (Storey et al. 2004)",
}


def _data(found: Analysis) -> Iterator[str]:
    table = found.table
    tests = counted(table["n_tests"].sum(), "test")
    if (keys := found.families.keys) is not None:
        names = listed([str(name) for name in keys.columns], 20)
        tests += f" in {counted(len(keys), 'family', 'families')}, defined by {names},"
    yield f"We analysed {tests} with pdlfdr {__version__} (Wadekar and Soloff 2026)."
    if found.source.how is not None:
        yield from _computed(found)
    elif isinstance(found.p_name, str):
        yield f'P-values were read from the column "{found.p_name}".'
    if found.is_text:
        yield 'They were given as text, and any such as "< .001" were read as bounds.'
    if n := table["n_missing"].sum():
        reasons = ["had no usable p-value"]
        if (how := found.source.how) is not None and how.null == "controls":
            reasons.insert(0, "served as controls")
        if found.settings.reporting.selected_below is not None:
            reasons.append("lay above the cut-off")
        were = "was" if n == 1 else "were"
        yield f"A further {counted(n, 'row')} {' or '.join(reasons)}, and {were} left out."


def _computed(found: Analysis) -> Iterator[str]:
    how = found.source.how
    assert how is not None
    given = found.source.statistics
    name = next(name for name in _STATISTICS if name in given)
    what = _STATISTICS[name].format(level=f"{100 * how.level:g}%")
    if how.log and name == "interval":
        what = what.replace("estimates", "ratios")
    if "estimate" in given:
        what += ", by the t distribution" if "df" in given else ", by the normal distribution"
    sides = f"One-sided p-values (alternative: {how.alternative})"
    if how.alternative == "two-sided":
        sides = "Two-sided p-values"
    if name in ("f", "chi2", "neg_log10"):
        sides = "P-values"
    is_theoretical = not how.fits_null and name not in ("counts", "neg_log10")
    yield f"{sides} were computed from {what}{', under the theoretical null' * is_theoretical}."
    each = " in each family" * (found.families.n > 1)
    if how.null == "controls":
        yield f"Each was the test's rank among the negative controls{each}."
    elif how.null in _NULLS:
        yield f"They were taken{each} against {_NULLS[how.null]}."


def _reporting(found: Analysis) -> Iterator[str]:
    settings = found.settings
    reporting = settings.reporting
    if reporting.decimals is not None:
        yield f"P-values were taken as rounded to {counted(reporting.decimals, 'decimal')}."
    if reporting.ranges == "printed":
        yield "Each p-value was taken as rounded at its last digit."
    if reporting.ranges == "discrete":
        yield "Each discrete test stood for the range down to its next attainable p-value."
    if reporting.has_absent:
        yield "Only the smallest p-values were listed; the count of tests includes the others."
    if reporting.selected_below is not None:
        yield f"Only results with p ≤ {reporting.selected_below:g} were used."
    if (at := reporting.selection_at) is None:
        return
    ratios = found.table["selection_ratio"].dropna()
    span = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (ratios.min(), ratios.max())))
    how = f"assumed to be {span}" + ", by family" * isinstance(settings.ratio, GroupValues)
    if settings.ratio is None:
        how = f"estimated from the step in density there, at {span}"
    yield (
        f"We allowed for selective reporting by one step at p = {at:g} (Mathur and VanderWeele "
        f"2020); the ratio of the chances of being reported was {how}."
    )
    if found.table["cautious_fdr"].count():
        yield f"As a cautious reading, we also used the results with p ≤ {at:g} alone."


def _fit(found: Analysis) -> Iterator[str]:
    estimator = found.settings.estimator
    method = estimator.method
    how = "by isotonic regression of pseudo-labels on the p-values"
    if method.is_smooth:
        how = "from a smooth estimate of the density of the p-values"
    if names := [str(one.name) for one in found.summary.codings]:
        how += f", with {listed(names, 200)} as {'covariates' if names[1:] else 'a covariate'}"
    if found.families.n > 1:
        how += (
            ", shrinking each family toward all" if method.pools else ", separately in each family"
        )
    yield (
        "The local false discovery rate (local FDR), the probability that a test's null hypothesis "
        f"is true, was estimated {how}."
    )
    pi0 = estimator.pi0
    if callable(pi0):
        share = "estimated by a function of our own"
    elif not isinstance(pi0, str):
        share = f"fixed at {pi0:g}"
    elif pi0 == "auto" and method.is_smooth:
        share = "estimated in the same fit"
    else:
        share = f"estimated by {_PI0['storey' if pi0 == 'auto' else pi0]}"
    yield f"The share of true nulls, whose p-values were taken as uniform, was {share}."
    table = found.table
    yield (
        f"Tests with p ≤ {found.significance:g} counted as significant "
        f"(n = {table['n_significant'].sum():,}), and those with a local FDR of at most "
        f"{found.levels.alpha:g} as discoveries (n = {table['n_discoveries'].sum():,})."
    )
    dependence = "assume independent tests"
    if found.clusters:
        names = ["the given labels" if name is None else str(name) for name in found.clusters]
        dependence = f"allow for dependence within clusters, defined by {listed(names)}"
    yield f"Intervals are at the {found.level} level, and {dependence}."


def _further(found: Analysis) -> Iterator[str]:
    if found.differences:
        yield (
            "Each family's share of true nulls among its significant results was compared with the "
            "mean of all families, by one unshrunk estimator"
            + " without covariates" * bool(found.summary.codings)
            + ", with simultaneous intervals (Šidák 1967)."
        )
    if len(found.verdicts):
        outcome = answer.calibration(found)
        yield f"A check of the local FDR's calibration by two-fold cross-fitting {outcome}."
    if found.rates is None:
        return
    results = counted(found.rates["n_significant"].sum(), "result")
    yield (
        "The distribution of true effects was estimated by empirical Bayes (Stephens 2017)"
        + ", from absolute values" * (not found.has_signs)
        + ", without covariates" * bool(found.summary.codings)
        + f". For the {results} with {found.two_sided}, "
        "it gave the rate of sign errors and the exaggeration (Gelman and Carlin 2014), and the "
        "expected rate of replication at p ≤ 0.05 (Bartoš and Schimmack 2022)."
    )
    if found.effects:
        n_sure = sum(view.n_sure for view in found.effects if view)
        yield f"Signs counted as sure at a local false sign rate ≤ {SURE} (n = {n_sure:,})."


def _open(found: Analysis) -> Iterator[str]:
    def text(one: Caution) -> str:
        said = cautions.described(one, found, with_effect=False)
        return said.partition(":")[0] + "." if one.kind is CoercedWarning else said  # less the list

    said = [text(one) for one in found.cautions if one.kind is not None and one.casts_doubt]
    if len(said) == 1:
        yield f"The software's checks left one finding open. {said[0]}"
    elif said:
        yield f"The software's checks left {len(said)} findings open."
        yield from (f"({i}) {own}" for i, own in enumerate(said, 1))
    if notes := [text(one) for one in found.cautions if one.kind is None]:
        yield f"The software {'also ' * bool(said)}made {counted(len(notes), 'milder note')}."
        yield from notes


def write(found: Analysis) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    said = [text for part in (_data, _reporting, _fit, _further) for text in part(found)]
    cited = " ".join(said).replace(" (20", " 20")
    paragraph = " ".join([*said, *_open(found)])
    return paragraph, [reference for key, reference in _REFERENCES.items() if key in cited]
