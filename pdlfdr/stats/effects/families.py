"""Fit the models of the effects to families of any number and size, and average them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.effects import mixtures, moderation, normal, outliers, prior
from pdlfdr.stats.effects.likelihood import critical_t
from pdlfdr.stats.effects.points import Points, compact, join
from pdlfdr.stats.effects.prior import Candidate, Normals

_POWERS = (1.0, 0.5, 0.0)  # the values of a
# With fewer tests nothing is gained by shrinking (James and Stein 1961).
_FEWEST = 3
# These were chosen on TUNED_ON and SMALL in tests/benchmarks/effects.py.
_FREE_ABOVE = 16  # a larger family also gets the mixtures of normals that lie anywhere
_COARSE_UP_TO = 64  # up to this size, a family has coarse grids, and only the two outer values of a
_NORMAL_UP_TO = 128  # and a family up to this size, the normal random-effects model
_EVEN_AT = 16  # at this size, that model and the mixtures are equally probable beforehand
_FADING = 4.0  # and its odds fall with this power of the size
_LOG_ODDS_OF_NONE = 3.0  # that every effect is zero, which keeps pure noise from having sure signs
_NONE_FROM = 40  # those odds are reached at about this size, and are even in the smallest families
_PRIOR_FAMILIES = 0.5  # when families share the odds of the models, each model starts with so many
_EM_STEPS = 40  # of that fit; more move no posterior mean by 0.01 standard errors
_NEGLIGIBLE = 1e-3  # a model with less weight than this is left out
_BATCH = 4096  # the rows of one batch, which changes the time alone


class Study(NamedTuple):
    """How the estimates came about. The arrays have a value for each family."""

    n_families: int
    has_se: bool
    signed: bool
    shrink: bool = False
    cut: Floats | None = None  # under selection, the p-value at which reporting changes
    chance: Floats | None = None  # that of being reported above it
    n_absent: Floats | None = None  # how many tests lie above it, if that is known

    def selected(self, points: Points) -> Points:
        """The points with what selection did to tests like them."""
        if self.cut is None or self.chance is None:
            return points
        critical = critical_t(self.cut[points.family], points.df)
        return points._replace(critical=critical, chance=self.chance[points.family])


class Fitted(NamedTuple):
    """What was learnt of the families. One with no model is left unshrunk."""

    study: Study
    variances: moderation.Variances
    limits: outliers.Limits
    prior: list[Candidate]

    def prepared(self, points: Points) -> tuple[Points, Bools]:
        """The points as the prior reads them, and which of them had a part in its fit."""
        points = self.variances.moderate(self.study.selected(points))
        return points, ~(self.limits.is_far(points) | self.limits.has_odd_error(points))


def fit(points: Points, study: Study, variances: moderation.Variances) -> Fitted:
    """The priors, given the distribution of the true variances."""
    n = study.n_families
    points = variances.moderate(study.selected(points))
    limits = outliers.limits(points, n)
    points = points.take(~(limits.is_far(points) | limits.has_odd_error(points)))
    if study.shrink and np.count_nonzero(points.sums(1.0, n)) > 1:
        return Fitted(study, variances, limits, _shrunk(points, study))
    return Fitted(study, variances, limits, _averaged(_Models(points, study).fit(), n))


def _errors_inform(points: Points, study: Study) -> Bools:
    """The families in which the standard errors may say something of the effects."""
    n = study.n_families
    centred = points.log_se - outliers.family_means(points, points.log_se, n)[points.family]
    # The errors of absent tests are unknown.
    return (outliers.family_means(points, centred**2, n) > 1e-18) & (study.n_absent is None)


def _with_absent(points: Points, study: Study) -> Points:
    """Where the number of absent tests is known, they are data, and nothing was selected."""
    if study.n_absent is None or study.cut is None:
        return points
    n = study.n_families
    family = np.flatnonzero((study.n_absent > 0) & (points.sums(1.0, n) > 0))
    df = None if points.df is None else 1 / outliers.family_means(points, 1 / points.df, n)[family]
    zero = np.zeros(len(family))
    critical = critical_t(study.cut[family], df)
    absent = Points(zero, zero, df, family, study.n_absent[family], critical, None, zero + 1)
    return join([points._replace(chance=None, absent=points.count * 0), absent])


class _Models:
    """Every model of every family, each with the log of its evidence and prior odds."""

    def __init__(self, points: Points, study: Study, *, joined: bool = False) -> None:
        """``joined`` says that the families of the study are to be fitted as one."""
        self.signed = study.signed
        self.n = n = 1 if joined else study.n_families
        whole = points._replace(family=points.family * 0)
        as_one = _errors_inform(whole, study._replace(n_families=1))
        self.varies = as_one.repeat(n) if study.shrink else _errors_inform(points, study)
        own = whole if joined else points
        self.centre = outliers.family_means(own, own.log_se, n)
        self.sizes = own.sums(1.0, n)
        self.fewest = _FEWEST if study.cut is None and not study.shrink else 1
        points = _with_absent(points if study.signed else points._replace(t=abs(points.t)), study)
        points = (
            compact(points._replace(family=points.family * 0), points.sums(1.0, 1))
            if joined
            else points
        )
        self.points = points.take(np.argsort(points.family, kind="stable"))
        self.n_parameters = np.zeros(n)  # of each family's largest model

    def batches(self, wanted: Bools) -> Iterator[tuple[Ints, Points]]:
        """Families that have the same models and about one size, with a padded row for each."""
        lengths = np.bincount(self.points.family, minlength=self.n)
        start = seg.starts(lengths)
        wanted = wanted & (self.sizes >= self.fewest)
        kind = 2 * np.ceil(2 * np.log2(np.maximum(self.sizes, 1))) + self.varies
        for own in np.unique(kind[wanted]):
            families = np.flatnonzero(wanted & (kind == own))
            step = max(_BATCH // lengths[families].max(), 1)
            for batch in np.split(families, range(step, len(families), step)):
                place = np.arange(lengths[batch].max())
                filled = place < lengths[batch, None]
                padded = self.points.take(start[batch, None] + place * filled)
                yield batch, padded._replace(count=padded.count * filled)

    def fit(self) -> dict[str, list[Candidate]]:
        """The candidates by their kind."""
        models: dict[tuple[object, ...], list[Candidate]] = defaultdict(list)
        for batch, points in self.batches(self.sizes > 0):
            row = np.arange(len(batch))
            size = self.sizes[batch]
            centre = self.centre[batch]
            none = prior.no_effects()
            evidence = log_likelihood(none, points) + _LOG_ODDS_OF_NONE * np.tanh(size / _NONE_FROM)
            models["none",].append(Candidate(none, batch, row * 0, evidence))
            odds = _fading(size)
            is_small = size[0] <= _COARSE_UP_TO
            resolution = mixtures.COARSE if is_small else mixtures.FINE
            powers = _POWERS[:: 1 + int(is_small)] if self.varies[batch[0]] else _POWERS[:1]
            for power in powers:
                for free in (False, True)[: 1 + int(size[0] > _FREE_ABOVE)]:
                    grid = mixtures.grid(
                        points, centre, power, resolution, signed=self.signed, free=free
                    )
                    fitted, log, k = mixtures.fit(grid, points, resolution, signed=self.signed)
                    evidence = log - k + np.minimum(odds, 0) - np.log(len(powers))
                    models["mixture", power, free, resolution].append(
                        Candidate(fitted, batch, row, evidence)
                    )
                    self.n_parameters[batch] = np.maximum(self.n_parameters[batch], k)
            if size[0] <= _NORMAL_UP_TO:
                sd = normal.sd_grid(points, centre, powers[-1])
                own = normal.likelihood(points, centre, powers[-1], sd, signed=self.signed)
                fitted, evidence = normal.alone(own)
                evidence -= np.maximum(odds, 0)
                models["normal", powers[-1]].append(Candidate(fitted, batch, row, evidence))
        by_kind: dict[str, list[Candidate]] = defaultdict(list)
        for (kind, *_), parts in models.items():
            by_kind[str(kind)].append(prior.merged(parts))
        return by_kind


def _fading(size: Floats) -> Floats:
    """The log prior odds of the mixtures against a normal model, which has no exact zeros."""
    return _FADING * np.log(size / _EVEN_AT)


def log_likelihood(normals: Normals, points: Points) -> Floats:
    """Of each row of padded points, under one mixture for them all."""
    component = normals.component(points.log_se, np.zeros((1, 1), dtype=np.intp))
    log = points.log_likelihood(component)
    peak = log.max(axis=2)
    density = np.exp(log - peak[..., None]) @ normals.weight[0]
    if (reported := points.reported(component)) is not None:
        density = density / (reported @ normals.weight[0])
    return np.asarray((points.count * (peak + np.log(np.maximum(density, 1e-300)))).sum(axis=1))


def _evidence(candidates: list[Candidate], n_families: int) -> Floats:
    """The log of each family's total over some models."""
    total = np.full(n_families, -np.inf)
    for one in candidates:
        total[one.families] = np.logaddexp(total[one.families], one.share)
    return total


def _averaged(by_kind: dict[str, list[Candidate]], n_families: int) -> list[Candidate]:
    """The models that have effects, with their posterior probabilities; then the one without.

    The first are kept however probable the last is, since the intervals rest on them.
    """
    candidates = [one for kind, own in by_kind.items() if kind != "none" for one in own]
    some = _evidence(candidates, n_families)
    every = np.logaddexp(some, _evidence(by_kind.get("none", []), n_families))
    for _ in range(2):  # the second round shares out what the negligible ones had
        total = _evidence(candidates, n_families)
        kept = []
        for one in candidates:
            log_share = one.share - total[one.families]
            if (used := log_share > np.log(_NEGLIGIBLE)).any():
                kept.append(
                    Candidate(one.normals, one.families[used], one.row[used], log_share[used])
                )
        candidates = kept
    candidates = [one._replace(share=one.share + some[one.families]) for one in candidates]
    return [
        prior.merged([one._replace(share=np.exp(one.share - every[one.families]))])
        for one in candidates + by_kind.get("none", [])
    ]


def _shrunk(points: Points, study: Study) -> list[Candidate]:
    """Each family also has two models that come from the others, and all share the models' odds.

    One is the prior of all the tests together. The other is the normal model, with priors for its
    mean and SD that are learnt from the families.
    """
    n = study.n_families
    own = _Models(points, study)
    by_kind = own.fit()
    together = _Models(points, study, joined=True)
    by_kind["pooled"] = _pooled(together, own)
    small = _small_families(together, own)
    kinds = [*by_kind, "population"]
    evidence = np.array([_evidence(by_kind[kind], n) for kind in kinds])
    fitted = np.isfinite(evidence).any(axis=0)
    odds = np.full(len(kinds), 1 / len(kinds))
    if small is not None:
        families, likelihood = small
        normals, _ = normal.alone(likelihood)
        belongs = np.ones(len(families))
    for _ in range(_EM_STEPS):
        if small is not None:
            population = normal.population(likelihood, normals.weight, belongs)
            normals, log_evidence = population.of(likelihood)
            evidence[-1, families] = log_evidence - _fading(own.sizes[families]).clip(0)
        log = evidence + np.log(odds)[:, None]
        share = np.exp(log - np.where(fitted, log.max(axis=0), 0))
        share /= np.maximum(share.sum(axis=0), 1e-300)
        odds = share.sum(axis=1) + _PRIOR_FAMILIES
        if small is not None:
            belongs = share[-1, families]
    if small is not None:
        row = np.arange(len(families))
        by_kind["population"] = [Candidate(normals, families, row, evidence[-1, families])]
    weighted = {
        kind: [one._replace(share=one.share + np.log(weight)) for one in by_kind[kind]]
        for kind, weight in zip(kinds, odds, strict=True)
    }
    return _averaged(weighted, n)


def _pooled(together: _Models, own: _Models) -> list[Candidate]:
    """The mixtures of all the tests, as candidates for each family."""
    models = together.fit()
    best = _averaged({"mixture": models["mixture"]}, 1)
    families = np.flatnonzero(own.sizes)
    # A family had a part in that fit, and so bears that part of its parameters.
    penalty = together.n_parameters[0] * own.sizes / together.sizes[0]
    candidates = []
    for one in best:
        log = np.zeros(own.n)
        for batch, points in own.batches(own.sizes > 0):
            log[batch] = log_likelihood(one.normals, points)
        evidence = (log - penalty)[families] + np.log(one.share[0])
        candidates.append(Candidate(one.normals, families, families * 0, evidence))
    return candidates


def _small_families(together: _Models, own: _Models) -> tuple[Ints, normal.Likelihood] | None:
    """Their likelihoods under the normal model, in one unit and on one grid."""
    power = _POWERS[-1] if together.varies[0] else _POWERS[0]
    sd = normal.sd_grid(together.points.take((None,)), together.centre, power)
    batches = []
    parts = []
    for batch, points in own.batches(own.sizes <= _NORMAL_UP_TO):
        same = batch * 0
        batches.append(batch)
        parts.append(
            normal.likelihood(points, together.centre[same], power, sd[same], signed=own.signed)
        )
    if sum(map(len, batches)) < 2:
        return None
    joined = prior.merged([
        Candidate(part.normals, batch, np.arange(len(batch)), np.zeros(len(batch)))
        for batch, part in zip(batches, parts, strict=True)
    ])  # fmt: skip
    log_peak, typical = (np.concatenate([part[i] for part in parts])[joined.row] for i in (1, 2))
    return joined.families, normal.Likelihood(joined.normals.take(joined.row), log_peak, typical)
