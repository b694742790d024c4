"""Fit the models of the effects to families of any number and size, and average them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdlfdr.messages import with_progress
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.weights import p_value, z_score
from pdlfdr.stats.effects import mixtures, moderation, normal, outliers, prior, weights
from pdlfdr.stats.effects.likelihood import critical_t
from pdlfdr.stats.effects.points import Points, batches, compact, join, log_typical_error
from pdlfdr.stats.effects.prior import Candidate, Normals

# With fewer tests nothing is gained by shrinking (James and Stein 1961).
FEWEST = 3
# The next two were tuned on the simulations TUNED_ON and SMALL in tests/benchmarks/effects.py.
# If a family of m tests has effects, the prior odds of the mixtures against the normal model are (m
# / this)³.
_MIXTURES_AT = 20
_EVEN_ODDS_AT = 5  # The prior odds that all m effects are zero are m / this.
_NEGLIGIBLE = 1e-3  # A model that is less probable than this is left out.


class Study(NamedTuple):
    """How the estimates came about. The arrays have a value for each family."""

    n_families: int
    has_se: bool
    signed: bool
    shrink: bool = False
    cut: Floats | None = None  # Under selection, this is the p-value at which reporting changes.
    # This is the probability that a test with a p-value above ``cut`` is reported.
    chance: Floats | None = None
    # This is the number of unreported tests above ``cut``, if it is known.
    n_absent: Floats | None = None
    # Under gradual selection, this is the width in z of the rise, whose midpoint is ``cut``.
    width: Floats | None = None
    # With clusters, this many tests count as one independent test in the fit.
    design_effect: Floats | None = None
    # This says whether to moderate the standard errors. With None, the data decide.
    moderate: bool | None = None

    def selected(self, points: Points) -> Points:
        """Add to each point its critical |t| and its probability of being reported below that."""
        if self.cut is None or self.chance is None:
            return points
        critical = critical_t(self.cut[points.family], points.df)
        blur = None
        if self.width is not None and self.width.any():  # The width in z is carried over to t.
            ends = (p_value((z_score(self.cut) + side * self.width).clip(0)) for side in (-1, 1))
            low, high = (critical_t(end[points.family], points.df) for end in ends)
            blur = (high - low) / 2
        return points._replace(critical=critical, chance=self.chance[points.family], blur=blur)


class FittedPriors(NamedTuple):
    """The fitted prior of every family. The tests of a family with no model are not shrunk."""

    study: Study
    variances: moderation.Variances
    limits: outliers.Limits
    extent: outliers.Extent
    prior: list[Candidate]

    def prepared(self, points: Points) -> tuple[Points, Bools]:
        """Apply the fit's preprocessing to the points, and flag those that are not outliers."""
        points = self.variances.moderate(self.study.selected(self.extent.closed(points)))
        return points, ~(self.limits.is_far(points) | self.limits.has_odd_error(points))


def fit(points: Points, study: Study, variances: moderation.Variances) -> FittedPriors:
    """Fit each family's prior, given the distribution of the true variances.

    The standard errors are moderated and outliers are set aside. Three kinds of model are then
    averaged by their posterior probabilities: no effects, the mixtures of ``mixtures.py``, and the
    normal model of ``normal.py``.
    """
    n = study.n_families
    points = variances.moderate(study.selected(points))
    limits = outliers.limits(points, n)
    points = points.take(~(limits.is_far(points) | limits.has_odd_error(points)))
    extent = outliers.Extent.of(points, n, signed=study.signed)
    points = extent.closed(points)
    if study.shrink and np.count_nonzero(points.sums(1.0, n)) > 1:
        return FittedPriors(study, variances, limits, extent, _shrunk(points, study))
    models = _Models(points, study)
    candidates = _averaged(models.mixtures + models.normal_models(), models.none, n)
    return FittedPriors(study, variances, limits, extent, candidates)


def _errors_inform(points: Points, study: Study) -> Bools:
    """Flag the families whose standard errors vary, and so may be related to the effects."""
    n = study.n_families
    centred = points.log_se - points.means(points.log_se, n)[points.family]
    # The errors of absent tests are unknown.
    return (points.means(centred**2, n) > 1e-18) & (study.n_absent is None)


def _with_absent(points: Points, study: Study) -> Points:
    """Add a point to each family that stands for its unreported tests, if their number is known.

    The likelihood then covers every test that was run, so it needs no correction for selection.
    """
    if study.n_absent is None or study.cut is None:
        return points
    n = study.n_families
    family = np.flatnonzero((study.n_absent > 0) & (points.sums(1.0, n) > 0))
    df = None if points.df is None else 1 / points.means(1 / points.df, n)[family]
    zero = np.zeros(len(family))
    critical = critical_t(study.cut[family], df)
    log_se = log_typical_error(points, n)[family]
    ends = [None if points.low is None else zero + np.nan] * 2
    count = study.n_absent[family]
    absent = Points(zero, log_se, df, family, count, critical, None, zero + 1, None, *ends)
    return join([points._replace(chance=None, absent=points.count * 0), absent])


class _Models:
    """The candidate models of every family, each with log(evidence × prior weight)."""

    def __init__(self, points: Points, study: Study, *, joined: bool = False) -> None:
        """``joined`` says that the families of the study are to be fitted as one."""
        self.signed = study.signed
        self.n = n = 1 if joined else study.n_families
        joined_points = points._replace(family=points.family * 0)
        if study.shrink:
            self.varies = _errors_inform(joined_points, study._replace(n_families=1)).repeat(n)
        else:
            self.varies = _errors_inform(points, study)
        self.centre = log_typical_error(joined_points if joined else points, n)
        rows = (joined_points if joined else points).sums(1.0, n)
        self.is_fitted = rows >= (FEWEST if study.cut is None and not study.shrink else 1)
        points = _with_absent(points if study.signed else points._replace(t=abs(points.t)), study)
        if study.design_effect is not None:
            points = points._replace(count=points.count / study.design_effect[points.family])
        if joined:
            points = compact(points._replace(family=points.family * 0), rows)
        self.points = points
        self.sizes = seg.sums(points.family, points.present, n)
        log_odds = 3 * np.log(self.sizes.clip(1e-9) / _MIXTURES_AT)
        self.log_prior_of_mixtures, self.log_prior_of_normal = -np.logaddexp(
            0, [-log_odds, log_odds]
        )
        self.n_parameters = np.zeros(n)  # This is the most that any of a family's mixtures has.
        self.mixtures = self._mixtures()
        self.none = self.under(prior.no_effects(), np.log(rows.clip(1) / _EVEN_ODDS_AT))

    def batches(self) -> Iterator[tuple[Ints, Points]]:
        """Families that have the same models and about one size, with a padded row for each."""
        kinds = 2 * mixtures.n_shifted(self.sizes) + self.varies
        return with_progress(list(batches(self.points, kinds * self.is_fitted)), "effects")

    def under(self, normals: Normals, log_weight: Floats) -> Candidate:
        """Return a mixture that is already fitted as a candidate model for every family."""
        log = log_weight.copy()
        for batch, points in self.batches():
            log[batch] += mixtures.log_likelihood(normals, points)
        families = np.flatnonzero(self.is_fitted)
        return Candidate(normals, families, families * 0, log[families])

    def _mixtures(self) -> list[Candidate]:
        """Fit the mixtures. The log evidence is log likelihood − n_parameters, as in the AIC."""
        by_grid: dict[tuple[float, int], list[Candidate]] = defaultdict(list)
        for batch, points in self.batches():
            powers = (1.0, 0.0) if self.varies[batch[0]] else (1.0,)
            for power in powers:
                fitted, log, n_parameters = mixtures.fit(
                    points, self.centre[batch], power, signed=self.signed
                )
                log += self.log_prior_of_mixtures[batch] - np.log(len(powers)) - n_parameters
                candidate = Candidate(fitted, batch, np.arange(len(batch)), log)
                by_grid[power, fitted.sd.shape[1]].append(candidate)
                self.n_parameters[batch] = np.maximum(self.n_parameters[batch], n_parameters)
        return [prior.merged(candidates) for candidates in by_grid.values()]

    def normal_models(self) -> list[Candidate]:
        by_power: dict[float, list[Candidate]] = defaultdict(list)
        for batch, points in self.batches():
            power = 0.0 if self.varies[batch[0]] else 1.0
            centre = self.centre[batch]
            sd = normal.sd_grid(points, centre, power)
            likelihood = normal.likelihood(points, centre, power, sd, signed=self.signed)
            fitted, log = normal.alone(likelihood)
            log += self.log_prior_of_normal[batch]
            by_power[power].append(Candidate(fitted, batch, np.arange(len(batch)), log))
        return [prior.merged(candidates) for candidates in by_power.values()]


def _evidence(candidates: list[Candidate], n_families: int) -> Floats:
    """Return the log of each family's evidence, summed over the candidate models."""
    total = np.full(n_families, -np.inf)
    for model in candidates:
        total[model.families] = np.logaddexp(total[model.families], model.share)
    return total


def _averaged(candidates: list[Candidate], none: Candidate, n_families: int) -> list[Candidate]:
    """Return the models with their posterior probabilities. The model of no effects comes last.

    A model is dropped if it is negligible among the models that have effects. Some of these are
    therefore kept however probable the model of no effects is, because the intervals need them.
    """
    with_effects = _evidence(candidates, n_families)
    kept = []
    for model in candidates:
        if (used := model.share - with_effects[model.families] > np.log(_NEGLIGIBLE)).any():
            kept.append(Candidate(model.normals, *(column[used] for column in model[1:])))
    kept += [none] if len(none.families) else []
    total = _evidence(kept, n_families)
    return [
        prior.merged([model._replace(share=np.exp(model.share - total[model.families]))])
        for model in kept
    ]


def _shrunk(points: Points, study: Study) -> list[Candidate]:
    """Fit the priors with shrinkage, so that each family borrows information from the others.

    A family's prior is an average over four kinds of model:

    1. All effects are zero.
    2. The effects follow the models fitted to this family alone.
    3. The effects follow the mixtures fitted to the tests of all families together.
    4. The effects are N(μ, τ²), for τ on a grid and with a prior for μ that the families share.

    With E(g, k) the evidence of family g under model k, the prior weights w maximise

        Σ_g log Σ_k w(k) E(g, k) + Σ_k α(k) log w(k),

    where the pseudo-counts α sum to 1 within each kind.
    """
    n = study.n_families
    separate = _Models(points, study)
    together = _Models(points, study, joined=True)
    log_total = _evidence(together.mixtures, 1)
    # The shared mixtures were fitted partly to this family's own tests, which flatters their
    # likelihood. So the family pays their AIC penalty in proportion to its number of tests.
    penalty = together.n_parameters * separate.sizes / together.sizes
    shared_mixtures = [
        separate.under(model.normals, model.share - log_total - penalty)
        for model in together.mixtures
    ]
    families = separate.none.families
    kinds = [[separate.none], separate.mixtures + separate.normal_models(), shared_mixtures]
    evidence = np.column_stack([_evidence(kind, n) for kind in kinds])[families]
    pseudo_count = np.ones(len(kinds))
    # The prior of μ is learnt from the families that have effects.
    has_effects = 1 - _learnt(evidence, pseudo_count)[1][:, 0]
    normals, by_sd = normal.among_families(_likelihoods_together(separate, together), has_effects)
    pseudo_count = np.append(pseudo_count, normals.weight[0])
    weight = _learnt(np.column_stack([evidence, by_sd]), pseudo_count)[0]
    none, *candidates = (
        model._replace(share=model.share + np.log(kind_weight))
        for kind, kind_weight in zip(kinds, weight, strict=False)
        for model in kind
    )
    fitted, log = normal.averaged(normals._replace(weight=weight[len(kinds) :]), by_sd)
    candidates.append(Candidate(fitted, families, np.arange(len(families)), log))
    return _averaged(candidates, none, n)


def _learnt(log_evidence: Floats, pseudo_count: Floats) -> tuple[Floats, Floats]:
    """Estimate the models' prior weights from the (n_families, n_models) log evidence.

    The result is the (n_models,) prior weights and the (n_families, n_models) posterior weights.
    """
    likelihood = np.exp(log_evidence - log_evidence.max(axis=1, keepdims=True))
    weight = weights.solve(likelihood[None], np.ones((1, len(likelihood))), None, pseudo_count)[0]
    return weight, likelihood * weight / (likelihood @ weight)[:, None]


def _likelihoods_together(separate: _Models, together: _Models) -> normal.MeanLikelihood:
    """Return each family's likelihood under the normal model, in a common unit and grid of τ."""
    power = 0.0 if together.varies[0] else 1.0
    sd = normal.sd_grid(together.points.take((None,)), together.centre, power)
    families = []
    likelihoods = []
    for batch, points in separate.batches():
        first = batch * 0
        families.append(batch)
        likelihoods.append(
            normal.likelihood(
                points, together.centre[first], power, sd[first], signed=separate.signed
            )
        )
    order = np.argsort(np.concatenate(families))
    normals = prior.stacked([batch_likelihood.normals for batch_likelihood in likelihoods]).take(
        order
    )
    log_peak = np.concatenate([batch_likelihood.log_peak for batch_likelihood in likelihoods])[
        order
    ]
    return normal.MeanLikelihood(normals, log_peak)
