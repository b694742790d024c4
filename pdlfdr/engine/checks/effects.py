"""Checks of the estimates whose effects are fitted, and of that model itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import Check, F, Situation
from pdlfdr.engine.checks.nulls import OffCentre, OffNull, either_null
from pdlfdr.engine.checks.remedies import if_rounded, instead
from pdlfdr.engine.fitted_null import RARE_SIGN, Nulls, rarer_sign
from pdlfdr.stats import null
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.checks import cut_off, estimates
from pdlfdr.stats.checks.effect_evidence import EffectEvidence
from pdlfdr.stats.checks.finding import FEW_TESTS, FEWEST, AtPValue, Finding, OfTests
from pdlfdr.stats.checks.ties import SMALLEST_HEAP
from pdlfdr.stats.effects import fitting, posterior
from pdlfdr.stats.effects.bayes import PosteriorOptions
from pdlfdr.stats.effects.families import FittedPriors
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.models.method import Result

# If both signs are equally likely, this many statistics have at most one of the rarer sign about 4
# times in 100,000.
_FEWEST_OF_ONE_SIGN = 20
# A sign is called sure if its local false sign rate is at most this, which is the default of
# ``plot.effects``.
SURE = 0.1
# The signs are sensitive to the null if there are at least _FEWEST_SURE sure signs, and less than
# the share _KEPT of them stay sure under a fitted null.
_FEWEST_SURE = 20
_KEPT = 0.5
# A warning is due if the share of wrong signs may be this much higher than stated. The number is a
# round figure.
_MATTERS = 0.05


def _n_sure(fitted: FittedPriors, points: Points, question: PosteriorOptions) -> Floats:
    """Return each family's number of estimates whose local false sign rate is at most ``SURE``."""
    result = posterior.of(fitted, points, question._replace(level=None))
    return points.sums(result.wrong(result.mean) <= SURE, fitted.study.n_families)


class OfEstimates(Check[EffectEvidence, F]):
    reads = EffectEvidence
    spoils = Result.EFFECTS


@dataclass
class _AbruptEnd(AtPValue):
    n_beyond: Floats
    border: Floats  # If the list was rounded and then cut, its last interval ends here.


class CutOff(OfEstimates[_AbruptEnd]):
    """The list of estimates ends abruptly at some p-value, as if it had been cut there.

    The model of effects does not require any nulls, so a lack of large p-values is not suspect in
    itself. Only a sharp edge is.
    """

    kind = messages.TailWarning
    mark = "cut"
    pools_small = True

    def find(self, evidence: EffectEvidence) -> Iterator[_AbruptEnd]:
        study = evidence.study
        edge = estimates.edge(evidence.points, study.n_families, study.cut)
        # Where small statistics are missing too, a sharp edge needs no significance of its own.
        is_hollow = evidence.misfit.hollow_p_value < self.if_suspect / max(evidence.n_families, 1)
        where = edge.is_sharp & (is_hollow | (edge.p_value < self.allowed(evidence.n_families)))
        cut, n_beyond, border = edge.cut, edge.n_beyond, np.full(len(where), np.nan)
        if evidence.printed is not None and where.any():
            sample, reporting = evidence.printed
            end = cut_off.list_end(sample, where, reporting)
            # The last value of a list that was cut and then rounded is only half as common as the
            # one before it, so the edge is found one value early.
            n_last = sample.present - sample.count(sample.largest[:, None], "left")[:, 0]
            is_early = (end.cut > cut) & (n_last >= n_beyond) & (n_beyond >= SMALLEST_HEAP)
            cut = np.where(is_early, end.cut, cut)
            n_beyond = np.where(is_early, 0, n_beyond)
            border = end.border
        yield _AbruptEnd(where, cut, n_beyond, border)

    def advice(self, figures: _AbruptEnd, situation: Situation) -> Advice:
        cut = float(f"{figures.p:.3g}")
        exceptions = f", but for {figures.n_beyond:,.0f}" * bool(figures.n_beyond)
        reporting = situation.reporting
        by_p = [Remedy(arguments=instead(reporting, selected_below=cut))]
        if figures.border > cut and not situation.is_computed:
            by_p = if_rounded(reporting, cut, float(figures.border))
        return Advice(
            f"the p-values come up to {cut:g} and stop{exceptions}.",
            f"If the list was cut there, nulls look like effects. {situation.too_sure}",
            (*by_p, Remedy("If you can", action="use the whole list")),
        )


@dataclass
class _SureSigns(OffCentre):
    n_sure: Floats
    n_kept: Floats  # This many signs stay sure under a fitted null.


class SignsHangOnNull(Check[tuple[EffectEvidence, Nulls], _SureSigns]):
    """Most of the sure signs would be lost under a null that is fitted to the data.

    A slight shift of every z makes no discoveries, so ``OffNull`` misses it. But the model of
    effects mistakes it for many small effects of one sign.
    """

    reads = (EffectEvidence, Nulls)
    spoils = Result.EFFECTS
    kind = messages.NullWarning
    explained_by = (OffNull, CutOff)
    mark = "null"

    def find(self, evidence_and_nulls: tuple[EffectEvidence, Nulls]) -> Iterator[_SureSigns]:
        evidence, nulls = evidence_and_nulls
        if nulls.how.null is not None:
            return
        statistics = nulls.statistics
        can_fit = (evidence.m >= FEWEST) & (rarer_sign(statistics) >= RARE_SIGN)
        can_fit &= nulls.can_be_fitted
        if not can_fit.any():
            return
        (lowest, highest), (narrowest, _) = null.fit_centre(statistics).bounds
        where = can_fit & ((lowest > 0) | (highest < 0) | (narrowest > 1))
        points = evidence.points.take(where[evidence.points.family])
        n_sure = _n_sure(evidence.fitted, points, evidence.question)
        if not (where := n_sure >= _FEWEST_SURE).any():
            return
        mean = nulls.fitted.mean
        sd = np.maximum(nulls.fitted.sd, 1)
        # Nearly every discovery under the fitted null would have a sure sign. So a family with that
        # many discoveries keeps its sure signs, and needs no second fit.
        where &= statistics.n_discoveries(mean, sd, "two-sided") < n_sure
        points = points.take(where[points.family])
        standardised = points._replace(
            t=(points.t - mean[points.family]) / sd[points.family],
            log_se=points.log_se + evidence.study.has_se * np.log(sd)[points.family],
        )
        n_kept = _n_sure(fitting.fit(standardised, evidence.study), standardised, evidence.question)
        yield _SureSigns(where & (n_kept < _KEPT * n_sure), nulls.fitted.distance, n_sure, n_kept)

    def advice(self, figures: _SureSigns, situation: Situation) -> Advice:
        return Advice(
            "the centre of z is shifted or wide.",
            f"There are {figures.n_sure:,.0f} sure signs, but about {figures.n_kept:,.0f} "
            "under a null fitted to that centre.",
            either_null(situation, can_fit=True),
        )


class OneSign(OfEstimates[OfTests]):
    """Nearly all the statistics have one sign, so they may be absolute values."""

    kind = messages.InputWarning

    def find(self, evidence: EffectEvidence) -> Iterator[OfTests]:
        if evidence.study.signed:
            m = evidence.m
            rarer = np.minimum(*(evidence.sums(side * evidence.points.t > 0) for side in (1, -1)))
            yield OfTests((rarer <= RARE_SIGN * m) & (m >= _FEWEST_OF_ONE_SIGN), rarer)

    def advice(self, figures: OfTests, situation: Situation) -> Advice:
        how_many = "nearly all" if figures.n_tests else "all"
        return Advice(
            f"the statistics {how_many} have one sign.",
            "That is taken as evidence that nearly every effect has it.",
            (
                Remedy("If only absolute values or one sign were recorded", {"signed": False}),
                Remedy("If every result really had that sign", action="nothing is wrong"),
            ),
        )


@dataclass
class _Lopsided(Finding):
    stated: Floats  # This is the fitted share of wrong signs among the significant results.
    if_symmetric: Floats


class SignFavoured(OfEstimates[_Lopsided]):
    """Reporting seems to have favoured one sign.

    The model assumes that selection is two-tailed. If it was not, noise is mistaken for effects of
    the favoured sign.
    """

    kind = messages.StepWarning
    explained_by = (OneSign,)
    mark = "one sign"
    template = Advice(
        "one sign is commoner among the barely significant results.",
        "If it was favoured in reporting, the share of wrong signs among the significant ones is "
        "about {if_symmetric:.2f}, not {stated:.2f}.",
        (
            Remedy("If one sign may have been favoured", {"signed": False}),
            Remedy("If most effects really have that sign", action="nothing is wrong"),
        ),
    )

    def find(self, evidence: EffectEvidence) -> Iterator[_Lopsided]:
        study = evidence.study
        if study.cut is None or not study.signed or not len(evidence.points.t):
            return
        p_value = estimates.sign_bias(evidence.fitted, evidence.points)
        if not (where := p_value < self.allowed(evidence.n_families)).any():
            return
        points = study.selected(evidence.points)
        assert points.chance is not None
        assert points.critical is not None
        is_kept = where[points.family]
        symmetric = fitting.fit(evidence.points.take(is_kept), study._replace(signed=False))
        hits = evidence.points.take(is_kept & (np.abs(points.t) >= points.critical))
        stated, if_symmetric = (
            hits.means(posterior.of(fitted, hits, PosteriorOptions(None)).wrong(hits.t), len(where))
            for fitted in (evidence.fitted, symmetric)
        )
        # In a list that was cut at a threshold, uneven signs do not contradict the model. They are
        # then worth a warning only if they change the share of wrong signs enough.
        matters = points.chance.any() | (if_symmetric > stated + _MATTERS)
        yield _Lopsided(where & matters, stated, if_symmetric)


@dataclass
class _Few(Finding):
    can_pool: bool


class FewEstimates(OfEstimates[_Few]):
    """A family has too few estimates to show the distribution of its effects."""

    kind = messages.SmallFamilyWarning

    def find(self, evidence: EffectEvidence) -> Iterator[_Few]:
        m = evidence.m
        if not evidence.study.shrink or m.sum() < FEW_TESTS:
            yield _Few((m > 0) & (m < FEW_TESTS), len(m) > 1 and m.sum() >= FEW_TESTS)

    def advice(self, figures: _Few, situation: Situation) -> Advice:
        borrow = Remedy("If the families are alike, and share a unit", {"shrink": True})
        return Advice(
            f"there are too few tests (under {FEW_TESTS}) to show selection, or the shape "
            "of the effects.",
            "The fit leans on a normal distribution, which takes zeros for small effects. Under 3 "
            "tests there is no shrinkage, and local_fsr is the one-sided p-value.",
            (borrow,) if figures.can_pool else (),
        )


class Outliers(OfEstimates[OfTests]):
    """Some estimates are so extreme that the fit leaves them out."""

    kind = None
    mark = "outliers"
    template = Advice(
        "far outliers in size or standard error ({n_tests:,.0f}) are left out of "
        "the fit and of the exaggeration."
    )

    def find(self, evidence: EffectEvidence) -> Iterator[OfTests]:
        count = evidence.sums(~evidence.fitted.prepared(evidence.points)[1])
        yield OfTests(count > 0, count)


class LooseBounds(OfEstimates[OfTests]):
    """Some p-values are bounds, such as "< .05", whose lower end the fit has to assume."""

    kind = None
    mark = "bounds"
    template = Advice(
        'bounds such as "< .05" ({n_tests:,.0f}) are read as reaching down to the next star, .01.',
        "If they also stand for far smaller p-values, sizes and replication rates are too low.",
    )

    def find(self, evidence: EffectEvidence) -> Iterator[OfTests]:
        points = evidence.points
        ends = evidence.fitted.extent.closed(points).high
        if ends is not None and points.high is not None:
            count = evidence.sums(ends < points.high)
            yield OfTests(count > 0, count)
