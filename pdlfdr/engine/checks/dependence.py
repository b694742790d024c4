"""Checks of a field whose neighbouring cells share their noise."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdlfdr.advice import Advice, Remedy
from pdlfdr.containers.columns import Rows
from pdlfdr.engine.checks import covariates, effects, nulls, selection, shape, tails, weights
from pdlfdr.engine.checks.base import Check, F, Problem, Situation
from pdlfdr.messages import CovariateWarning, DependenceWarning, show
from pdlfdr.stats.arrays.clusters import FEWEST_CLUSTERS
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks.dependence import REACHES_IN_BLOCK, Field
from pdlfdr.stats.checks.finding import AtPValue, Finding, alarm_z
from pdlfdr.stats.models.method import Result

# The level of the test for correlated noise, in a whole call. A false alarm costs little, since
# the remedy only widens intervals, and a small field needs the power.
_LEVEL = 0.02
_USUAL = 0.0005  # the level of the other tests here, as in checks/table.py
# The user's blocks are too narrow if they part more than this share of the cells one reach apart.
_MOST_PARTED = 0.5
# Correlated noise moves the centre of z, by ``Null.distance``, up to so much over the root of the
# number of blocks. Chosen on TUNED_ON in tests/benchmarks/maps.py, as is the next.
_DRIFT_OF_CENTRE = 2.5
# A covariate counts as made of the noise from this correlation on, and under independent noise
# from half of it.
_LEAST_LEAK = 0.08
_SHORT_GAP_FROM = 0.95  # a field of few independent cells may have no p-value above this


def field_of(rows: Rows, p: Floats) -> Field | None:
    """The rows as a field, if they have neighbours. A list sorted by its results has none."""
    if rows.grid is None:
        return None
    if len(rows.grid.shape) == 1:
        steps = np.diff(p[~np.isnan(p)])
        if np.count_nonzero(np.diff(steps[steps != 0] > 0)) <= 1:  # p turns once if sorted by z
            return None
    return Field(p, rows.families.codes, rows.families.n, rows.grid)


@dataclass(frozen=True)
class Neighbours:
    """What these checks read. The call has ``n_families`` in all its pieces."""

    field: Field
    n_families: float
    clusters: Ints | None = None  # the label of each cell
    estimates_pi0: bool = True
    is_about_intervals: bool = False  # so that a given pi0 mends nothing
    weights: Floats | None = None  # of each cell
    covariates: Sequence[tuple[Hashable, Floats]] = ()  # the numeric ones

    @cached_property
    def is_correlated(self) -> Bools:
        per_family = 1 / max(self.n_families, 1)
        level = _LEVEL * per_family * max(self.field.n_families, 1)
        return self.field.two_sided().is_correlated(level, _USUAL * per_family)

    @cached_property
    def n_blocks(self) -> Floats:
        """How many blocks that are wide enough each family holds."""
        return self.field.n_blocks(self.field.blocks)

    @property
    def matters(self) -> bool:
        """Whether correlated noise would spoil the call's main result."""
        return self.estimates_pi0 or self.is_about_intervals

    def follows_noise(self, values: Floats) -> Bools:
        """The families in which a value of each cell is correlated with the cell's own noise."""
        correlation, error = self.field.leak(values)
        threshold = alarm_z(_USUAL / (self.n_families * max(len(self.covariates), 1)))
        least = np.where(self.is_correlated, _LEAST_LEAK, _LEAST_LEAK / 2)
        return np.asarray(correlation > np.maximum(threshold * error, least))

    @cached_property
    def is_allowed_for(self) -> Bools:
        """The families whose clusters are enough, and wide enough, for an interval."""
        if self.clusters is None:
            return np.zeros(self.field.n_families, dtype=bool)
        if self.clusters is self.field.blocks:
            return self.n_blocks >= FEWEST_CLUSTERS
        is_wide = self.field.share_together(self.clusters) >= 1 - _MOST_PARTED
        return is_wide & (self.field.n_blocks(self.clusters) >= FEWEST_CLUSTERS)


class _OfNeighbours(Check[Neighbours, F]):
    reads = Neighbours
    spoils = Result.LOCAL_FDR | Result.EFFECTS

    def clears(self, evidence: Neighbours) -> bool:
        return not evidence.is_correlated.any()


@dataclass
class _Cause(Finding):
    evidence: Neighbours


class AsCause(_OfNeighbours[_Cause]):
    """Smooth noise leaves steps and humps in a histogram, even once it is allowed for."""

    kind = None
    is_silent = True
    spoils = Result.P_VALUES | Result.LOCAL_FDR | Result.EFFECTS
    _EFFECTS = (
        selection.Undeclared,
        tails.ThinTail,
        shape.Hump,
        shape.FewNulls,
        shape.Hollow,
        shape.Misfit,
        shape.Rises,
        effects.SignFavoured,
        covariates.Correlated,
    )

    def find(self, evidence: Neighbours) -> Iterator[_Cause]:
        yield _Cause(evidence.is_correlated, evidence)

    def explains(self, own: _Cause, later: Problem) -> Bools | bool:
        if isinstance(later.finding, nulls.OffCentre):
            drift = _DRIFT_OF_CENTRE / np.sqrt(own.evidence.n_blocks.clip(1))
            return np.asarray(later.finding.distance < drift)
        if isinstance(later.check, tails.EmptyTail) and isinstance(later.finding, AtPValue):
            return later.finding.p > _SHORT_GAP_FROM
        # Any smooth map follows the p-values by chance. These checks give way to one that knows it.
        if isinstance(later.check, weights.FollowsP) and own.evidence.weights is not None:
            return ~own.evidence.follows_noise(own.evidence.weights)
        if isinstance(later.check, covariates.DependsOnP):
            return any((name,) == later.finding.subject for name, _ in own.evidence.covariates)
        return isinstance(later.check, self._EFFECTS)


@dataclass
class _Blocks(Finding):
    n_blocks: Floats  # NaN in a call without clusters
    is_about_intervals: bool
    is_stacked: bool


_SEEN = "neighbouring cells have correlated noise"
_AUTO = Remedy("For intervals that allow for it", {"cluster": "auto"})
_UNSTACK = Remedy(_AUTO.when, action='unstack the cells, and pass cluster="auto"')
_WILKS = Remedy("To be safe, as in Wilks (2016)", {"pi0": 1})


class CorrelatedNoise(_OfNeighbours[_Blocks]):
    kind = DependenceWarning

    def find(self, evidence: Neighbours) -> Iterator[_Blocks]:
        if evidence.matters:
            where = evidence.is_correlated & ~evidence.is_allowed_for
            unknown = np.full(len(where), np.nan)
            n_blocks = unknown if evidence.clusters is None else evidence.n_blocks
            yield _Blocks(
                where, n_blocks, evidence.is_about_intervals, evidence.field.grid.is_stacked
            )

    def advice(self, figures: _Blocks, situation: Situation) -> Advice:
        what = "The fit" if situation.result is Result.EFFECTS else "pi0"
        effect = f"{what} is then far less sure than it looks, and noise can pass for real effects."
        blocks = _UNSTACK if figures.is_stacked else _AUTO
        wilks: tuple[Remedy, ...] = (_WILKS,)
        if figures.is_about_intervals:
            effect = "Intervals are then too narrow, and noise can pass for a difference."
            wilks = ()
        if np.isnan(figures.n_blocks):
            return Advice(f"{_SEEN}.", effect, (blocks, *wilks))
        if figures.n_blocks >= FEWEST_CLUSTERS:
            seen = f"{_SEEN}, and the given clusters are too small or too few to allow for it."
            return Advice(seen, effect, (blocks, *wilks))
        seen = (
            f"{_SEEN}, and the field holds only about {figures.n_blocks:.0f} independent "
            f"block{'s' * bool(figures.n_blocks != 1)}; an interval needs {FEWEST_CLUSTERS}."
        )
        return Advice(seen, effect, wilks)


class NarrowIntervals(_OfNeighbours[Finding]):
    """With pi0 given, the estimates stand."""

    kind = None
    spoils = AsCause.spoils
    template = Advice(f"{_SEEN}, so the intervals are too narrow.")

    def find(self, evidence: Neighbours) -> Iterator[Finding]:
        if not evidence.matters:
            yield Finding(evidence.is_correlated & ~evidence.is_allowed_for)


@dataclass
class _Leak(Finding):
    n_cells: Floats  # the distance beyond which the noise is unrelated
    covariate: Hashable


class NoiseInCovariate(_OfNeighbours[_Leak]):
    """A covariate that is made of the neighbours' results holds the cell's own noise."""

    kind = CovariateWarning
    spoils = Result.LOCAL_FDR

    def clears(self, evidence: Neighbours) -> bool:
        return not evidence.covariates

    def find(self, evidence: Neighbours) -> Iterator[_Leak]:
        for name, values in evidence.covariates:
            reach = np.max(list(evidence.field.reach.values()), axis=0)
            follows = evidence.follows_noise(values)
            # Under independent noise, only a mean over a window can hold the cell's own.
            follows &= evidence.is_correlated | evidence.field.is_smooth(values)
            yield _Leak(follows, np.ceil(REACHES_IN_BLOCK * reach).clip(1), name)

    def explains(self, own: _Leak, later: Problem) -> bool:
        return isinstance(later.check, covariates.Multiplied)

    def advice(self, figures: _Leak, situation: Situation) -> Advice:
        return Advice(
            f"the covariate {show(figures.covariate)} follows each cell's own noise, as a mean of "
            "results does if it takes in the cell, or neighbours that share its noise.",
            "Many discoveries are then false, whatever the null and the clusters.",
            (
                Remedy(arguments={"covariates": None}),
                Remedy(
                    "If it is made from neighbours",
                    action=f"use only those over {figures.n_cells:.0f} cells away",
                ),
            ),
        )
