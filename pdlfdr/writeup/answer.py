"""The report's opening: its results in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from pdlfdr.engine.between_families import NEAR_THE_CUT
from pdlfdr.engine.checks.dependence import NarrowIntervals
from pdlfdr.engine.checks.selection import NothingAbove, UnknownRatio
from pdlfdr.engine.checks.weights import Weightless
from pdlfdr.inputs.statistics import are_ratios
from pdlfdr.messages import CAUTIOUS_ASSUMPTION, with_digits
from pdlfdr.plot._text import names_of, rounded_up
from pdlfdr.writeup import tables
from pdlfdr.writeup.analysis import SURE, Analysis
from pdlfdr.writeup.results import USUAL_Q

UNCHECKED = (
    "The calibration of the local FDR could not be checked, which takes a hundred or more "
    "independent tests with some large p-values."
)
_MOST_NAMED = 5
# With more families than this, the extremes are mostly noise, so quartiles are given instead.
_MOST_FOR_RANGE = 20


def counted(n: float, singular: str, plural: str = "") -> str:
    """Return the number with its noun, in the singular or the plural."""
    return f"{n:,.0f} {singular if n == 1 else plural or singular + 's'}"


def listed(names: Sequence[str], max_named: int = _MOST_NAMED) -> str:
    """Join the names with commas and "and". Names beyond ``max_named`` are only counted."""
    separator = "; " if any("," in name for name in names[:max_named]) else ", "
    if len(names) > max_named:
        return f"{separator.join(names[:max_named])} and {len(names) - max_named:,} more"
    return " and ".join(filter(None, [separator.join(names[:-1]), *names[-1:]]))


def _estimate(analysis: Analysis, table: pd.DataFrame, column: str) -> str | None:
    """Describe a column in words: one family's value and interval, or the range over families.

    With many families the text gives the median and the quartiles. The result is None if no family
    has a value.
    """
    values = table[column].to_numpy(float)
    if np.isnan(values).all():
        return None
    names = names_of(analysis.families)
    formatted = partial(tables.number, decimals=tables.decimals(table, column))
    low, high = int(np.nanargmin(values)), int(np.nanargmax(values))
    if len(values) == 1:
        return tables.with_intervals(table, column)[0].replace("(", f"({analysis.level} interval: ")
    if np.count_nonzero(~np.isnan(values)) == 1:
        return f"{formatted(values[low])} in {names[low]}, the only family with an estimate"
    if formatted(values[low]) == formatted(values[high]):
        return f"{formatted(values[low])} in each family with an estimate"
    if len(values) > _MOST_FOR_RANGE:
        lower_quartile, median, upper_quartile = map(
            formatted, np.nanquantile(values, [0.25, 0.5, 0.75], method="lower")
        )
        return (
            f"{median} in the median family (the middle half: {lower_quartile} to {upper_quartile})"
        )
    return f"{formatted(values[low])} ({names[low]}) to {formatted(values[high])} ({names[high]})"


def _pooled(analysis: Analysis) -> list[str]:
    """Return the sentences on each family's pooled effect, if the table is a meta-analysis."""
    if (table := analysis.pooled) is None:
        return []
    conversion = analysis.source.how
    is_ratio = are_ratios(analysis.source.statistics, log=bool(conversion and conversion.log))
    names = names_of(analysis.families)
    several = analysis.families.n > 1
    rows = table.dropna(subset="effect_mean_lower")
    sentences = []
    for g, row in rows.head(_MOST_NAMED).iterrows():
        mean, lower, upper = with_digits(*row["effect_mean":"effect_mean_upper"])
        opening = f"In {names[cast(int, g)]}, the" if several else "The"
        sentences.append(
            f"{opening} pooled {'ratio' if is_ratio else 'effect'} of {row['n_tests']:,} estimates "
            f"is {mean} ({analysis.level} interval: {lower} to {upper}), and the SD of the "
            f"true effects is {row['effect_sd']:.2g}{' on the log scale' * is_ratio}."
        )
    if len(rows) > _MOST_NAMED:
        sentences.append("fit_effects(...).summary() has these figures for every family.")
    reporting = analysis.settings.reporting
    if sentences and (reporting.selected_below or reporting.has_absent):
        sentences.append("In a cut list, that rests on the effects being normal.")
    caveat = "So few tests cannot tell small effects from none: the shares of nulls below err high."
    return sentences and [*sentences, caveat]


def _has_finding(analysis: Analysis, check: type) -> bool:
    return any(isinstance(caution.check, check) for caution in analysis.cautions)


def _false_positives(analysis: Analysis) -> list[str]:
    """Return the sentences on how many tests are significant, and what share of those is false."""
    table = analysis.table
    reporting = analysis.settings.reporting
    n_significant = table["n_significant"].sum()
    tests = counted(table["n_tests"].sum(), "test")
    if analysis.families.n > 1:
        tests += f" in {analysis.families.n:,} families"
    are = "is" if n_significant == 1 else "are"
    ends_too_soon = analysis.ends_too_soon
    count = "at least " * ends_too_soon + f"{n_significant:,}"
    sentences = [f"Of {tests}, {count} {are} significant (p ≤ {analysis.significance:g})."]
    if reporting.truncation <= analysis.levels.significance and not ends_too_soon:
        sentences = [f"There {are} {tests} with p ≤ {reporting.truncation:g}."]
    if not (share := _estimate(analysis, table, "fdr_significant")):
        return sentences
    among = (
        "all such tests that were run, reported or not," if analysis.counts_unreported else "them"
    )
    if _has_finding(analysis, Weightless):
        among = "those that have a weight above 0"
    weighted = "weighted " * bool(analysis.weights)
    sentences.append(f"The estimated {weighted}share of false positives among {among} is {share}.")
    if _has_finding(analysis, NarrowIntervals):
        sentences.append(
            "The intervals are too narrow, since neighbouring cells share their noise."
        )
    if "cautious_fdr" in table:
        sentences.append(_correction(analysis))
        if cautious := _estimate(analysis, table, "cautious_fdr"):
            sentences.append(
                f"The cautious estimate, from the significant results alone, is {cautious}. "
                f"{CAUTIOUS_ASSUMPTION} The first tends to err low and the second high, so report "
                "both."
            )
    elif reporting.truncation <= analysis.levels.significance:
        sentences.append("That estimate rests on these results alone, and tends to err high.")
        sentences += [CAUTIOUS_ASSUMPTION] * (
            not isinstance(analysis.settings.estimator.pi0, float)
        )
    return sentences


def _correction(analysis: Analysis) -> str:
    """Return a sentence that says in which families selective reporting was corrected for."""
    selection = f"selective reporting near p = {analysis.settings.reporting.selection_at:g}"
    unknown = (
        caution
        for caution in analysis.cautions
        if isinstance(caution.check, UnknownRatio | NothingAbove)
    )
    uncorrected = sorted({g for caution in unknown for g in caution.advice})
    if not uncorrected:
        return f"That is corrected for {selection}."
    if len(uncorrected) == np.count_nonzero(analysis.table["n_tests"]):
        return f"That could not be corrected for {selection}."
    names = names_of(analysis.families)
    return (
        f"That is corrected for {selection}, except in {listed([names[g] for g in uncorrected])}."
    )


def _discoveries(analysis: Analysis) -> list[str]:
    """Return the sentences on the tests whose local FDR is at most alpha."""
    table = analysis.table
    n = table["n_discoveries"].sum()
    alpha = f"{analysis.levels.alpha:g}"
    noun = "discovery" if n == 1 else "discoveries"
    largest = table["p_threshold"].iloc[0] if analysis.families.n == 1 else np.nan
    reporting = analysis.settings.reporting
    as_rounded = ", as rounded" * (reporting.decimals is not None or reporting.ranges == "printed")
    up_to = "" if np.isnan(largest) else f" (p ≤ {rounded_up(largest)}{as_rounded})"
    sentences = [
        "A test's local FDR is the probability that its null hypothesis is true.",
        f"It is at most {alpha} for {counted(n, 'test')}, the {noun}{up_to}."
        if n
        else f"It is above {alpha} for every test, so there are no discoveries.",
    ]
    if analysis.without_covariates is not None:
        names = listed([str(coding.name) for coding in analysis.summary.codings])
        sentences.append(
            f"That takes account of {names}; the smooth method alone finds "
            f"{analysis.without_covariates:,}."
        )
    if at_significance := _estimate(analysis, table, "local_fdr_at_significance"):
        sentences.append(
            f"At p = {analysis.levels.significance:g} the local FDR is {at_significance}."
        )
    return sentences


def _beside_adjusted(analysis: Analysis) -> list[str]:
    """Return the sentences that compare our q-values with the table's own adjusted p-values."""
    if analysis.results is None or (adjusted := analysis.results.adjusted) is None:
        return []
    sentences = [
        f'The table\'s own column "{adjusted.name}" is at most {USUAL_Q} for '
        f"{counted(adjusted.n_theirs, 'test')}, and our q-value for {adjusted.n_ours:,}."
    ]
    if adjusted.n_ours != adjusted.n_theirs == adjusted.n_with_pi0_of_one:
        sentences.append(
            "That column has the count of Benjamini and Hochberg, who take the share of nulls as "
            f"1; we take it as {_estimate(analysis, analysis.table[['pi0']], 'pi0')}."
        )
    elif adjusted.n_ours != adjusted.n_theirs:
        sentences.append(
            "The two differ in their method or in the tests that they are adjusted over: we use "
            f"{'each family on its own' if analysis.families.n > 1 else 'the tests counted above'}"
            ", with the share of nulls in the table below."
        )
    return [
        *sentences,
        "Both are meant to limit the false share of a whole list. The discoveries follow another "
        "rule, a limit on each test's own probability, so their number can differ.",
    ]


def _differences(analysis: Analysis) -> list[str]:
    """Return the sentences on which families differ in their share of false positives.

    If both the corrected and the cautious estimate were compared, a family is said to differ only
    if both comparisons put it on the same side of the mean.
    """
    if analysis.is_uncompared:
        return [
            "The families are not compared while a finding on selection, censored p-values or "
            "correlated noise is open: each can pass for a difference."
        ]
    if not analysis.differences:
        return []
    limit = 1 - analysis.confidence
    comparisons = analysis.differences.values()
    sides = np.array([np.sign(t["difference"]).where(t["p_value"] < limit, 0) for t in comparisons])
    agreed = sides[0] * (sides == sides[0]).all(axis=0)
    names = np.array(names_of(analysis.families), dtype=object)
    under = " by both estimates" * (len(sides) > 1)
    if len(sides) == 1 and "cautious_fdr" in analysis.table:
        under = f" by the {tables.ESTIMATES[next(iter(analysis.differences))]} estimate"
    sentences = [
        f"The share of false positives is clearly {word} the families' mean{under} in "
        f"{listed(list(names[agreed == side]))}."
        for side, word in ((1, "above"), (-1, "below"))
        if (agreed == side).any()
    ] or [f"No family's share of false positives differs clearly from their mean{under}."]
    if sides.any() and analysis.settings.reporting.truncation < 1:
        sentences.append(f"But {NEAR_THE_CUT}")
    if sides.any() and not analysis.clusters:
        sentences.append(
            "That takes the tests as independent: if articles hold several, pass cluster=."
        )
    if (partly := sides.any(axis=0) & (agreed == 0)).any():
        sentences.append(f"For {listed(list(names[partly]))}, the two estimates disagree.")
    if unknown := next(iter(analysis.differences.values()))["difference"].isna().sum():
        sentences.append(
            f"There is too little to compare in {counted(unknown, 'family', 'families')}."
        )
    return sentences


def _signs(analysis: Analysis) -> list[str]:
    """Return the sentences on wrong signs, exaggerated estimates and replication."""
    if (rates := analysis.rates) is None:
        return []
    n = counted(rates["n_significant"].sum(), "result")
    sentences = [f"A model of signs and sizes describes the {n} with {analysis.two_sided}."]
    if sign_error_rate := _estimate(analysis, rates, "sign_error_rate"):
        sentences.append(f"The share of them with a wrong sign or no effect is {sign_error_rate}.")
        if (rates["sign_error_rate"] < analysis.table["fdr_significant"]).any():
            sentences.append(
                "The model counts a tiny effect as real, so that can be under the false share."
            )
    if np.isinf(rates["exaggeration"]).any():
        sentences.append(
            "Their effects may all be zero" + " in some families" * (len(rates) > 1) + "."
        )
    elif factor := _estimate(analysis, rates, "exaggeration"):
        sentences.append(f"Their estimates are too large by a factor of {factor}.")
    if replication_rate := _estimate(analysis, rates, "replication_rate"):
        sentences.append(
            f"The share that an exact repeat would find again, at p ≤ 0.05, is {replication_rate}."
        )
    if analysis.effects:
        n_sure = sum(view.n_sure for view in analysis.effects if view)
        sentences.append(
            f"The chance of a wrong sign is at most {SURE} for {counted(n_sure, 'test')}."
        )
    return sentences


def calibration(analysis: Analysis) -> str:
    """Return the outcome of the check of calibration, as words that can follow "The check"."""
    verdicts = analysis.verdicts
    failed = verdicts[verdicts["fails"]]
    if not len(failed):
        return (
            "found no sign of error"
            + f" in the {len(verdicts):,} families that it could judge"
            * (len(verdicts) < analysis.families.n)
        )
    if analysis.families.n == 1:
        how = failed["verdict"].iloc[0].value
        return f"found it {how} (p {_relation(failed['calibration_p'].iloc[0])})"
    count = f"found an error in {len(failed):,} of {len(verdicts):,} families"
    return count if analysis.is_miscalibrated else f"{count}, which chance could explain"


def _relation(p: float) -> str:
    text = tables.p_value(p)
    return text if text.startswith("<") else f"{'≤' if p <= 0.001 else '='} {text}"


def _calibration(analysis: Analysis) -> list[str]:
    if not len(analysis.verdicts):
        return [UNCHECKED] * bool(analysis.diagrams)
    return [
        f"A check of the local FDR on held-out tests {calibration(analysis)}.",
        "That check cannot see a wrong share of nulls, or nulls that are not uniform.",
    ]


def alarm(analysis: Analysis) -> str:
    """Return the sentence that warns of findings which cast doubt on the results, or ""."""
    n = sum(caution.casts_doubt for caution in analysis.cautions)
    if not n:
        return ""
    what = "open finding" if n == 1 else f"{n} open findings"
    return f"These figures may be wrong: read the {what} below first."


def paragraphs(analysis: Analysis) -> list[str]:
    """Return the opening paragraphs, leaving out any that has nothing to say."""
    writers = (
        _pooled,
        _false_positives,
        _differences,
        _discoveries,
        _beside_adjusted,
        _signs,
        _calibration,
    )
    return [" ".join(sentences) for writer in writers if (sentences := writer(analysis))]
