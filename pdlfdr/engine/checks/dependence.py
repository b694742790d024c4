"""Checks of a field, such as a map, whose neighbouring cells share their noise.

The reach is the distance at which the correlation of the noise has faded. A block is a patch of
cells that is several reaches wide, so that different blocks are nearly independent.
``stats.checks.dependence`` computes both.
"""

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
_USUAL = 0.0005  # This is the level of the other tests here, as in checks/table.py.
# The user's clusters are too narrow if they separate more than this share of the pairs of cells
# that lie one reach apart.
_MOST_PARTED = 0.5
# Correlated noise alone can move the fitted null from N(0, 1) by a ``Null.distance`` of up to
# _DRIFT_OF_CENTRE / sqrt(n_blocks). This constant and the next were chosen on the simulated maps
# that tests/benchmarks/maps.py lists as TUNED_ON.
_DRIFT_OF_CENTRE = 2.5
# A covariate is taken to contain a cell's noise if its correlation with that noise exceeds this. If
# the noise is independent between cells, half of this is enough.
_LEAST_LEAK = 0.08
# In a field with few independent cells, the p-values may end this early by chance.
_SHORT_GAP_FROM = 0.95


def field_of(rows: Rows, p: Floats) -> Field | None:
    """Return the rows as a field, or None if they have no neighbours.

    A list that is sorted by its results has none: adjacent rows are alike only through the sort.
    """
    if rows.grid is None:
        return None
    if len(rows.grid.shape) == 1:
        steps = np.diff(p[~np.isnan(p)])
        # In a list that is sorted by z, p rises and then falls, so it changes direction once.
        if np.count_nonzero(np.diff(steps[steps != 0] > 0)) <= 1:
            return None
    return Field(p, rows.families.codes, rows.families.n, rows.grid)


@dataclass(frozen=True)
class Neighbours:
    """The evidence for these checks. ``n_families`` counts the families of the whole call."""

    field: Field
    n_families: float
    clusters: Ints | None = None  # This is each cell's cluster.
    estimates_pi0: bool = True
    is_about_intervals: bool = False  # If this is True, a given pi0 is no remedy.
    weights: Floats | None = None  # This is each cell's weight.
    covariates: Sequence[tuple[Hashable, Floats]] = ()  # These are the numeric covariates.

    @cached_property
    def is_correlated(self) -> Bools:
        per_family = 1 / max(self.n_families, 1)
        level = _LEVEL * per_family * max(self.field.n_families, 1)
        return self.field.two_sided().is_correlated(level, _USUAL * per_family)

    @cached_property
    def n_blocks(self) -> Floats:
        """The number of nearly independent blocks in each family."""
        return self.field.n_blocks(self.field.blocks, self.weights)

    @property
    def matters(self) -> bool:
        """Whether correlated noise would spoil the call's main result."""
        return self.estimates_pi0 or self.is_about_intervals

    def follows_noise(self, values: Floats) -> Bools:
        """Return the families in which ``values``, one for each cell, follow the cell's noise."""
        threshold = alarm_z(_USUAL / (2 * self.n_families * max(len(self.covariates), 1)))
        least_correlation = np.where(self.is_correlated, _LEAST_LEAK, _LEAST_LEAK / 2)
        # A wide window holds both cells of a near pair, and so shows only in a far pair.
        leaks = (self.field.leak(values, n_reaches) for n_reaches in (2, REACHES_IN_BLOCK))
        follows = [tau > np.maximum(threshold * error, least_correlation) for tau, error in leaks]
        return np.asarray(np.any(follows, axis=0))

    @cached_property
    def is_allowed_for(self) -> Bools:
        """The families whose clusters are enough, and wide enough, for an interval."""
        if self.clusters is None:
            return np.zeros(self.field.n_families, dtype=bool)
        if self.clusters is self.field.blocks:
            return self.n_blocks >= FEWEST_CLUSTERS
        is_wide = self.field.share_together(self.clusters) >= 1 - _MOST_PARTED
        return is_wide & (self.field.n_blocks(self.clusters, self.weights) >= FEWEST_CLUSTERS)


class _OfNeighbours(Check[Neighbours, F]):
    reads = Neighbours
    spoils = Result.LOCAL_FDR | Result.EFFECTS

    def clears(self, evidence: Neighbours) -> bool:
        return not evidence.is_correlated.any()


@dataclass
class _Cause(Finding):
    evidence: Neighbours


class AsCause(_OfNeighbours[_Cause]):
    """Correlated noise as the cause of other findings, which are then not reported.

    Smooth noise leaves steps and humps in the histogram of p-values, even if the call allows for it
    with clusters. Other checks would mistake them for selection or filtering.
    """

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

    def explains(self, finding: _Cause, later: Problem) -> Bools | bool:
        if isinstance(later.finding, nulls.OffCentre):
            drift = _DRIFT_OF_CENTRE / np.sqrt(finding.evidence.n_blocks.clip(1))
            return np.asarray(later.finding.distance < drift)
        if isinstance(later.check, tails.EmptyTail) and isinstance(later.finding, AtPValue):
            return later.finding.p > _SHORT_GAP_FROM
        # Any smooth map is correlated with smooth p-values by chance. The next two checks assume
        # independent tests, so ``follows_noise``, which does not, decides in their place.
        if isinstance(later.check, weights.FollowsP) and finding.evidence.weights is not None:
            return ~finding.evidence.follows_noise(finding.evidence.weights)
        if isinstance(later.check, covariates.DependsOnP):
            return any((name,) == later.finding.subject for name, _ in finding.evidence.covariates)
        return isinstance(later.check, self._EFFECTS)


@dataclass
class _Blocks(Finding):
    n_blocks: Floats  # This is NaN in a call without clusters.
    is_about_intervals: bool
    is_stacked: bool


_SEEN = "neighbouring cells have correlated noise"
_AUTO = Remedy("For intervals that allow for it", {"cluster": "auto"})
_UNSTACK = Remedy(_AUTO.when, action='unstack the cells, and pass cluster="auto"')
_WILKS = Remedy("To be safe, as in Wilks (2016)", {"pi0": 1})


class CorrelatedNoise(_OfNeighbours[_Blocks]):
    """Neighbouring cells share their noise, and the call does not allow for that."""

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
        subject = "The fit" if situation.result is Result.EFFECTS else "pi0"
        effect = (
            f"{subject} is then far less sure than it looks, and noise can pass for real effects."
        )
        use_blocks = _UNSTACK if figures.is_stacked else _AUTO
        wilks: tuple[Remedy, ...] = (_WILKS,)
        if figures.is_about_intervals:
            effect = "Intervals are then too narrow, and noise can pass for a difference."
            wilks = ()
        if np.isnan(figures.n_blocks):
            return Advice(f"{_SEEN}.", effect, (use_blocks, *wilks))
        if figures.n_blocks >= FEWEST_CLUSTERS:
            seen = f"{_SEEN}, and the given clusters are too small or too few to allow for it."
            return Advice(seen, effect, (use_blocks, *wilks))
        seen = (
            f"{_SEEN}, and the field holds only about {figures.n_blocks:.0f} independent "
            f"block{'s' * bool(figures.n_blocks != 1)}; an interval needs {FEWEST_CLUSTERS}."
        )
        return Advice(seen, effect, wilks)


class NarrowIntervals(_OfNeighbours[Finding]):
    """The noise is correlated but pi0 was given, so only the intervals are affected."""

    kind = None
    spoils = AsCause.spoils
    template = Advice(f"{_SEEN}, so the intervals are too narrow.")

    def find(self, evidence: Neighbours) -> Iterator[Finding]:
        if not evidence.matters:
            yield Finding(evidence.is_correlated & ~evidence.is_allowed_for)


@dataclass
class _Leak(Finding):
    n_cells: Floats  # Cells that are further apart than this have unrelated noise.
    covariate: Hashable


class NoiseInCovariate(_OfNeighbours[_Leak]):
    """A covariate holds each cell's own noise, as one made from nearby results does."""

    kind = CovariateWarning
    spoils = Result.LOCAL_FDR

    def clears(self, evidence: Neighbours) -> bool:
        return not evidence.covariates

    def find(self, evidence: Neighbours) -> Iterator[_Leak]:
        for name, values in evidence.covariates:
            reach = np.max(list(evidence.field.reach.values()), axis=0)
            follows = evidence.follows_noise(values)
            # If the noise is independent, a covariate can hold a cell's noise only by being a mean
            # over a window that includes the cell. Such a covariate is smooth.
            follows &= evidence.is_correlated | evidence.field.is_smooth(values)
            yield _Leak(follows, np.ceil(REACHES_IN_BLOCK * reach).clip(1), name)

    def explains(self, finding: _Leak, later: Problem) -> bool:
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
