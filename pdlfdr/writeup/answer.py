"""The report's opening: its results in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from pdlfdr.engine.checks.selection import NothingAbove, UnknownRatio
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
_MOST_FOR_RANGE = 20  # among more families, the extremes are mostly noise


def counted(n: float, one: str, many: str = "") -> str:
    """The number, with its noun in the singular or the plural."""
    return f"{n:,.0f} {one if n == 1 else many or one + 's'}"


def listed(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    """The first few, with "and" before the last."""
    mark = "; " if any("," in name for name in names[:most]) else ", "
    if len(names) > most:
        return f"{mark.join(names[:most])} and {len(names) - most:,} more"
    return " and ".join(filter(None, [mark.join(names[:-1]), *names[-1:]]))


def _estimate(found: Analysis, table: pd.DataFrame, column: str) -> str | None:
    """One family's figure with its interval, or the range over several. None if there is none."""
    values = table[column].to_numpy(float)
    if np.isnan(values).all():
        return None
    names = names_of(found.families)
    form = partial(tables.number, decimals=tables.decimals(table, column))
    low, high = int(np.nanargmin(values)), int(np.nanargmax(values))
    if len(values) == 1:
        return tables.with_intervals(table, column)[0].replace("(", f"({found.level} interval: ")
    if np.count_nonzero(~np.isnan(values)) == 1:
        return f"{form(values[low])} in {names[low]}, the only family with an estimate"
    if form(values[low]) == form(values[high]):
        return f"{form(values[low])} in each family with an estimate"
    if len(values) > _MOST_FOR_RANGE:
        first, middle, third = map(form, np.nanquantile(values, [0.25, 0.5, 0.75], method="lower"))
        return f"{middle} in the median family (the middle half: {first} to {third})"
    return f"{form(values[low])} ({names[low]}) to {form(values[high])} ({names[high]})"


def _pooled(analysis: Analysis) -> list[str]:
    if (table := analysis.pooled) is None:
        return []
    how = analysis.source.how
    is_ratio = are_ratios(analysis.source.statistics, log=bool(how and how.log))
    names = names_of(analysis.families)
    several = analysis.families.n > 1
    rows = table.dropna(subset="effect_mean_lower")
    said = []
    for g, row in rows.head(_MOST_NAMED).iterrows():
        mean, lower, upper = with_digits(*row["effect_mean":"effect_mean_upper"])
        whose = f"In {names[cast(int, g)]}, the" if several else "The"
        said.append(
            f"{whose} pooled {'ratio' if is_ratio else 'effect'} of {row['n_tests']:,} estimates "
            f"is {mean} ({analysis.level} interval: {lower} to {upper}), and the SD of the "
            f"true effects is {row['effect_sd']:.2g}{' on the log scale' * is_ratio}."
        )
    if len(rows) > _MOST_NAMED:
        said.append("fit_effects(...).summary() has these figures for every family.")
    reporting = analysis.settings.reporting
    if said and (reporting.selected_below or reporting.has_absent):
        said.append("In a cut list, that rests on the effects being normal.")
    caveat = "So few tests cannot tell small effects from none: the shares of nulls below err high."
    return said and [*said, caveat]


def _false_positives(found: Analysis) -> list[str]:
    table = found.table
    reporting = found.settings.reporting
    n_significant = table["n_significant"].sum()
    tests = counted(table["n_tests"].sum(), "test")
    if found.families.n > 1:
        tests += f" in {found.families.n:,} families"
    are = "is" if n_significant == 1 else "are"
    ends_too_soon = found.ends_too_soon
    count = "at least " * ends_too_soon + f"{n_significant:,}"
    said = [f"Of {tests}, {count} {are} significant (p ≤ {found.significance:g})."]
    if reporting.truncation <= found.levels.significance and not ends_too_soon:
        said = [f"There {are} {tests} with p ≤ {reporting.truncation:g}."]
    if not (share := _estimate(found, table, "fdr_significant")):
        return said
    among = "all such tests that were run, reported or not," if found.counts_unreported else "them"
    weighted = "weighted " * bool(found.weights)
    said.append(f"The estimated {weighted}share of false positives among {among} is {share}.")
    if "cautious_fdr" in table:
        said.append(_correction(found))
        if cautious := _estimate(found, table, "cautious_fdr"):
            said.append(
                f"The cautious estimate, from the significant results alone, is {cautious}. "
                f"{CAUTIOUS_ASSUMPTION} The first tends to err low and the second high, so report "
                "both."
            )
    elif reporting.truncation <= found.levels.significance:
        said.append("That reading rests on these results alone, and tends to err high.")
        said += [CAUTIOUS_ASSUMPTION] * (not isinstance(found.settings.estimator.pi0, float))
    return said


def _correction(found: Analysis) -> str:
    at = f"selective reporting near p = {found.settings.reporting.selection_at:g}"
    unknown = (one for one in found.cautions if isinstance(one.check, UnknownRatio | NothingAbove))
    plain = sorted({g for one in unknown for g in one.advice})
    if not plain:
        return f"That is corrected for {at}."
    if len(plain) == np.count_nonzero(found.table["n_tests"]):
        return f"That could not be corrected for {at}."
    names = names_of(found.families)
    return f"That is corrected for {at}, except in {listed([names[g] for g in plain])}."


def _discoveries(found: Analysis) -> list[str]:
    table = found.table
    n = table["n_discoveries"].sum()
    chance = f"{found.levels.alpha:g}"
    noun = "discovery" if n == 1 else "discoveries"
    largest = table["p_threshold"].iloc[0] if found.families.n == 1 else np.nan
    up_to = "" if np.isnan(largest) else f" (p ≤ {rounded_up(largest)})"
    said = [
        "A test's local FDR is the probability that its null hypothesis is true.",
        f"It is at most {chance} for {counted(n, 'test')}, the {noun}{up_to}."
        if n
        else f"It is above {chance} for every test, so there are no discoveries.",
    ]
    if found.without_covariates is not None:
        names = listed([str(one.name) for one in found.summary.codings])
        said.append(
            f"That takes account of {names}; the smooth method alone finds "
            f"{found.without_covariates:,}."
        )
    if at := _estimate(found, table, "local_fdr_at_significance"):
        said.append(f"At p = {found.levels.significance:g} the local FDR is {at}.")
    return said


def _beside_adjusted(found: Analysis) -> list[str]:
    if found.results is None or (adjusted := found.results.adjusted) is None:
        return []
    said = [
        f'The table\'s own column "{adjusted.name}" is at most {USUAL_Q} for '
        f"{counted(adjusted.n_theirs, 'test')}, and our q-value for {adjusted.n_ours:,}."
    ]
    if adjusted.n_ours != adjusted.n_theirs == adjusted.n_with_pi0_of_one:
        said.append(
            "That column has the count of Benjamini and Hochberg, who take the share of nulls as "
            f"1; we take it as {_estimate(found, found.table[['pi0']], 'pi0')}."
        )
    elif adjusted.n_ours != adjusted.n_theirs:
        said.append(
            "The two differ in their method or in the tests that they are adjusted over: we use "
            f"{'each family on its own' if found.families.n > 1 else 'the tests counted above'}, "
            "with the share of nulls in the table below."
        )
    return [
        *said,
        "Both limit the false share of a whole list. The discoveries follow another rule, a limit "
        "on each test's own probability, so their number can differ.",
    ]


def _differences(found: Analysis) -> list[str]:
    if found.is_uncompared:
        return [
            "The families are not compared while a finding on selection, censored p-values or "
            "correlated noise is open: each can pass for a difference."
        ]
    if not found.differences:
        return []
    limit = 1 - found.confidence
    readings = found.differences.values()
    sides = np.array([np.sign(t["difference"]).where(t["p_value"] < limit, 0) for t in readings])
    agreed = sides[0] * (sides == sides[0]).all(axis=0)
    names = np.array(names_of(found.families), dtype=object)
    under = " under both readings" * (len(sides) > 1)
    if len(sides) == 1 and "cautious_fdr" in found.table:
        under = f" under the {tables.READINGS[next(iter(found.differences))]} reading"
    said = [
        f"The share of false positives is clearly {word} the families' mean{under} in "
        f"{listed(list(names[agreed == side]))}."
        for side, word in ((1, "above"), (-1, "below"))
        if (agreed == side).any()
    ] or [f"No family's share of false positives differs clearly from their mean{under}."]
    if sides.any() and not found.clusters:
        said.append("That takes the tests as independent: if articles hold several, pass cluster=.")
    if (partly := sides.any(axis=0) & (agreed == 0)).any():
        said.append(f"For {listed(list(names[partly]))}, that depends on the reading.")
    if unknown := next(iter(found.differences.values()))["difference"].isna().sum():
        said.append(f"There is too little to compare in {counted(unknown, 'family', 'families')}.")
    return said


def _signs(found: Analysis) -> list[str]:
    if (rates := found.rates) is None:
        return []
    n = counted(rates["n_significant"].sum(), "result")
    said = [f"A model of signs and sizes describes the {n} with {found.two_sided}."]
    if wrong := _estimate(found, rates, "sign_error_rate"):
        said.append(f"The share of them with a wrong sign or no effect is {wrong}.")
        if (rates["sign_error_rate"] < found.table["fdr_significant"]).any():
            said.append(
                "The model counts a tiny effect as real, so that can be under the false share."
            )
    if np.isinf(rates["exaggeration"]).any():
        said.append("Their effects may all be zero" + " in some families" * (len(rates) > 1) + ".")
    elif factor := _estimate(found, rates, "exaggeration"):
        said.append(f"Their estimates are too large by a factor of {factor}.")
    if again := _estimate(found, rates, "replication_rate"):
        said.append(f"The share that an exact repeat would find again, at p ≤ 0.05, is {again}.")
    if found.effects:
        n_sure = sum(view.n_sure for view in found.effects if view)
        said.append(f"The chance of a wrong sign is at most {SURE} for {counted(n_sure, 'test')}.")
    return said


def calibration(found: Analysis) -> str:
    """What came of the check, to follow "The check"."""
    verdicts = found.verdicts
    failed = verdicts[verdicts["fails"]]
    if not len(failed):
        return (
            "found no sign of error"
            + f" in the {len(verdicts):,} families that it could judge"
            * (len(verdicts) < found.families.n)
        )
    if found.families.n == 1:
        how = failed["verdict"].iloc[0].value
        return f"found it {how} (p {_relation(failed['calibration_p'].iloc[0])})"
    count = f"found an error in {len(failed):,} of {len(verdicts):,} families"
    return count if found.is_miscalibrated else f"{count}, which chance could explain"


def _relation(p: float) -> str:
    text = tables.p_value(p)
    return text if text.startswith("<") else f"{'≤' if p <= 0.001 else '='} {text}"


def _calibration(found: Analysis) -> list[str]:
    if not len(found.verdicts):
        return [UNCHECKED] * bool(found.diagrams)
    return [
        f"A check of the local FDR on held-out tests {calibration(found)}.",
        "That check cannot see a wrong share of nulls, or nulls that are not uniform.",
    ]


def alarm(found: Analysis) -> str:
    """What must be said before any figure."""
    n = sum(one.kind is not None and one.casts_doubt for one in found.cautions)
    if not n:
        return ""
    what = "open finding" if n == 1 else f"{n} open findings"
    return f"These figures may be wrong: read the {what} below first."


def paragraphs(found: Analysis) -> list[str]:
    parts = (
        _pooled,
        _false_positives,
        _differences,
        _discoveries,
        _beside_adjusted,
        _signs,
        _calibration,
    )
    return [" ".join(said) for part in parts if (said := part(found))]
