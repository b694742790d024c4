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
# These two were chosen on TUNED_ON and SMALL in tests/benchmarks/effects.py.
_MIXTURES_AT = 20  # Given effects, the prior odds of the mixtures are (m / this)³.
_EVEN_ODDS_AT = 5  # The prior odds that all m effects are zero are m / this.
_NEGLIGIBLE = 1e-3  # A model that is less probable than this is left out.


class Study(NamedTuple):
    """How the estimates came about. The arrays have a value for each family."""

    n_families: int
    has_se: bool
    signed: bool
    shrink: bool = False
    cut: Floats | None = None  # under selection, the p-value at which reporting changes
    chance: Floats | None = None  # that of being reported above it
    n_absent: Floats | None = None  # how many tests lie above it, if that is known
    width: Floats | None = None  # the s of gradual selection, whose midpoint is then ``cut``
    design_effect: Floats | None = None  # with clusters, so many tests count as one in the fit
    moderate: bool | None = None  # whether to moderate the errors; with None, the data decide

    def selected(self, points: Points) -> Points:
        """The points with what selection did to tests like them."""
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
    """What was learnt of the families. One with no model is left unshrunk."""

    study: Study
    variances: moderation.Variances
    limits: outliers.Limits
    extent: outliers.Extent
    prior: list[Candidate]

    def prepared(self, points: Points) -> tuple[Points, Bools]:
        """The points as the prior reads them, and which of them had a part in its fit."""
        points = self.variances.moderate(self.study.selected(self.extent.closed(points)))
        return points, ~(self.limits.is_far(points) | self.limits.has_odd_error(points))


def fit(points: Points, study: Study, variances: moderation.Variances) -> FittedPriors:
    """The priors, given the distribution of the true variances."""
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
    """The families in which the standard errors may say something of the effects."""
    n = study.n_families
    centred = points.log_se - points.means(points.log_se, n)[points.family]
    # The errors of absent tests are unknown.
    return (points.means(centred**2, n) > 1e-18) & (study.n_absent is None)


def _with_absent(points: Points, study: Study) -> Points:
    """Where the number of absent tests is known, they are data, and nothing was selected."""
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
    """The candidates of every family, each with the log of its evidence times its prior weight."""

    def __init__(self, points: Points, study: Study, *, joined: bool = False) -> None:
        """``joined`` says that the families of the study are to be fitted as one."""
        self.signed = study.signed
        self.n = n = 1 if joined else study.n_families
        as_one = points._replace(family=points.family * 0)
        if study.shrink:
            self.varies = _errors_inform(as_one, study._replace(n_families=1)).repeat(n)
        else:
            self.varies = _errors_inform(points, study)
        self.centre = log_typical_error(as_one if joined else points, n)
        rows = (as_one if joined else points).sums(1.0, n)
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
        self.n_parameters = np.zeros(n)  # of each family's largest mixture
        self.mixtures = self._mixtures()
        self.none = self.under(prior.no_effects(), np.log(rows.clip(1) / _EVEN_ODDS_AT))

    def batches(self) -> Iterator[tuple[Ints, Points]]:
        """Families that have the same models and about one size, with a padded row for each."""
        kinds = 2 * mixtures.n_shifted(self.sizes) + self.varies
        return with_progress(list(batches(self.points, kinds * self.is_fitted)), "effects")

    def under(self, normals: Normals, log_weight: Floats) -> Candidate:
        """One mixture that is given, as a candidate for every family."""
        log = log_weight.copy()
        for batch, points in self.batches():
            log[batch] += mixtures.log_likelihood(normals, points)
        families = np.flatnonzero(self.is_fitted)
        return Candidate(normals, families, families * 0, log[families])

    def _mixtures(self) -> list[Candidate]:
        """The evidence of each is its likelihood less its number of parameters, as in the AIC."""
        by_grid: dict[tuple[float, int], list[Candidate]] = defaultdict(list)
        for batch, points in self.batches():
            powers = (1.0, 0.0) if self.varies[batch[0]] else (1.0,)
            for power in powers:
                fitted, log, k = mixtures.fit(points, self.centre[batch], power, signed=self.signed)
                log += self.log_prior_of_mixtures[batch] - np.log(len(powers)) - k
                candidate = Candidate(fitted, batch, np.arange(len(batch)), log)
                by_grid[power, fitted.sd.shape[1]].append(candidate)
                self.n_parameters[batch] = np.maximum(self.n_parameters[batch], k)
        return [prior.merged(parts) for parts in by_grid.values()]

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
        return [prior.merged(parts) for parts in by_power.values()]


def _evidence(candidates: list[Candidate], n_families: int) -> Floats:
    """The log of each family's total over some models."""
    total = np.full(n_families, -np.inf)
    for model in candidates:
        total[model.families] = np.logaddexp(total[model.families], model.share)
    return total


def _averaged(candidates: list[Candidate], none: Candidate, n_families: int) -> list[Candidate]:
    """The models that have effects, with their posterior probabilities; then the one without.

    The first are kept however probable the last is, since the intervals rest on them.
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
    """The families share the mixtures of all their tests, and learn the models' prior weights.

    The weights are those of no effects, of a family's own models, of the shared mixtures, and of
    the normal model at each τ with a shared prior for μ. Each of the four has a pseudo-count of 1.
    """
    n = study.n_families
    own = _Models(points, study)
    together = _Models(points, study, joined=True)
    total = _evidence(together.mixtures, 1)
    # A family had a part in the shared fit, and so bears that part of its parameters.
    penalty = together.n_parameters * own.sizes / together.sizes
    shared = [
        own.under(model.normals, model.share - total - penalty) for model in together.mixtures
    ]
    families = own.none.families
    kinds = [[own.none], own.mixtures + own.normal_models(), shared]
    evidence = np.column_stack([_evidence(kind, n) for kind in kinds])[families]
    pseudo_count = np.ones(len(kinds))
    # The prior of μ is learnt from the families that have effects.
    has_effects = 1 - _learnt(evidence, pseudo_count)[1][:, 0]
    normals, by_sd = normal.among_families(_likelihoods_together(own, together), has_effects)
    pseudo_count = np.append(pseudo_count, normals.weight[0])
    weight = _learnt(np.column_stack([evidence, by_sd]), pseudo_count)[0]
    none, *candidates = (
        model._replace(share=model.share + np.log(w))
        for kind, w in zip(kinds, weight, strict=False)
        for model in kind
    )
    fitted, log = normal.averaged(normals._replace(weight=weight[len(kinds) :]), by_sd)
    candidates.append(Candidate(fitted, families, np.arange(len(families)), log))
    return _averaged(candidates, none, n)


def _learnt(log_evidence: Floats, pseudo_count: Floats) -> tuple[Floats, Floats]:
    """From an array of family x model: the models' prior weights, and the posterior ones."""
    likelihood = np.exp(log_evidence - log_evidence.max(axis=1, keepdims=True))
    weight = weights.solve(likelihood, np.ones((1, len(likelihood))), None, pseudo_count)[0]
    return weight, likelihood * weight / (likelihood @ weight)[:, None]


def _likelihoods_together(own: _Models, together: _Models) -> normal.MeanLikelihood:
    """Those of all families under the normal model, in one unit and on one grid of τ."""
    power = 0.0 if together.varies[0] else 1.0
    sd = normal.sd_grid(together.points.take((None,)), together.centre, power)
    families = []
    parts = []
    for batch, points in own.batches():
        first = batch * 0
        families.append(batch)
        parts.append(
            normal.likelihood(points, together.centre[first], power, sd[first], signed=own.signed)
        )
    order = np.argsort(np.concatenate(families))
    normals = prior.stacked([part.normals for part in parts]).take(order)
    log_peak = np.concatenate([part.log_peak for part in parts])[order]
    return normal.MeanLikelihood(normals, log_peak)
