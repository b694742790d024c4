"""Each family's distribution of true effects: an average of several models.

A test's true effect is θ, and its standard error s. Each model says that θ / s^a comes from some
normals, for a = 0 or 1. ``mixtures.py`` and ``normal.py`` fit the models, and ``families.py``
averages them.

References
----------
Stephens (2017), False discovery rates: a new deal, Biostatistics 18, 275-294.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.effects.likelihood import Component
from pdlfdr.stats.effects.points import WIDEST, Points

# If the probability of being reported is above this, an absolute error of 1e-6 does not matter.
_ROUGH_ABOVE = 0.01

# These are the middles of the fifths of the standard normal distribution, scaled to variance 1.
_STEPS = np.array([-1.46, -0.6, 0, 0.6, 1.46])


class Normals(NamedTuple):
    """Some normals for each of several families. The arrays are (n_rows, n_components)."""

    power: float  # This is the exponent a in θ / s^a.
    centre: Floats  # For each row, this is the log of the standard error that serves as its unit.
    mean: Floats
    sd: Floats
    weight: Floats
    # This is None for a mixture. Otherwise each normal is a separate model for the whole family,
    # ``weight`` is that model's probability, and this is the standard error of its mean.
    mean_error: Floats | None = None

    def unit(self, log_se: Floats, row: Ints) -> Floats:
        """The normals' unit, in each test's standard errors. It has a new last axis."""
        return in_unit(log_se - self.centre[row], self.power)[..., None]

    def component(self, log_se: Floats, row: Ints) -> Component:
        return self.component_in(self.unit(log_se, row), row)

    def component_in(self, unit: Floats, row: Ints) -> Component:
        return Component(self.mean[row] * unit, (self.sd[row] * unit) ** 2, self.power == 1)

    def take(self, rows: Ints) -> Normals:
        arrays = (None if values is None else values[rows] for values in self[1:])
        return Normals(self.power, *arrays)  # type: ignore[arg-type]


def in_unit(log_se: Floats, power: float) -> Floats:
    """s^(a − 1), which turns θ / s^a into θ / s."""
    return np.asarray(np.exp((power - 1) * log_se.clip(-WIDEST, WIDEST)))


def stacked(parts: Sequence[Normals]) -> Normals:
    """The rows of several sets of normals of one model."""
    columns = list(zip(*parts, strict=True))[1:]
    arrays = (None if column[0] is None else np.concatenate(column) for column in columns)
    return Normals(parts[0].power, *arrays)  # type: ignore[arg-type]


def no_effects() -> Normals:
    """The model in which every effect is zero."""
    zero = np.zeros((1, 1))
    return Normals(1.0, np.zeros(1), zero, zero, zero + 1, zero)


class Candidate(NamedTuple):
    """One model, for the ``families`` that have it. Each has a ``row`` of the normals."""

    normals: Normals
    families: Ints  # These are in ascending order.
    row: Ints
    # This is the model's probability in each family. During the fit it holds the log evidence
    # instead.
    share: Floats


def merged(candidates: Sequence[Candidate]) -> Candidate:
    """Join the fits of one model to several sets of families, keeping only the rows in use."""
    used_normals: list[Normals] = []
    rows = []
    for candidate in candidates:
        used, row = np.unique(candidate.row, return_inverse=True)
        rows.append(row + sum(len(normals.centre) for normals in used_normals))
        used_normals.append(candidate.normals.take(used))
    families = np.concatenate([candidate.families for candidate in candidates])
    order = np.argsort(families)
    share = np.concatenate([candidate.share for candidate in candidates])
    return Candidate(
        stacked(used_normals), families[order], np.concatenate(rows)[order], share[order]
    )


def each(
    prior: Sequence[Candidate], points: Points
) -> Iterator[tuple[Ints, Normals, Ints, Floats]]:
    """For each model: the points that it covers, its normals, and each point's row and share."""
    for normals, families, row, share in prior:
        at = np.minimum(families.searchsorted(points.family), len(families) - 1)
        tests = np.flatnonzero(families[at] == points.family)
        if len(tests):
            yield tests, normals, row[at[tests]], share[at[tests]]


def tail(prior: Sequence[Candidate], points: Points, cuts: Floats) -> Floats:
    """Return the probability that a reported test like each point has |t| above each cut.

    Without selection, this is the weighted sum of P(|t| > cut) over the models and their normals.
    With it, a test below the critical value counts only with its ``chance`` of being reported, and
    the sum is divided by the total probability of being reported.

    ``cuts`` and the result are (n_cuts, n_points) arrays. A family with no prior gets 0.
    """
    total = np.zeros(cuts.shape)
    for tests, normals, row, probability in each(prior, points):
        covered = points.take(tests)
        df = None if covered.df is None else covered.df[:, None]
        component = normals.component(covered.log_se, row)
        weight = normals.weight[row]
        passes = reported = None
        if covered.critical is not None and covered.chance is not None:
            # Gradual selection is a mixture of equally likely steps.
            steps = (
                [covered.critical]
                if covered.blur is None
                else covered.critical + np.outer(_STEPS, covered.blur)
            )
            passes = np.array([component.beyond(step[:, None].clip(0), df) for step in steps])
            passed = passes.mean(axis=0)
            reported = np.maximum(passed + (1 - passed) * covered.chance[:, None], 1e-300)
            is_mixture = normals.mean_error is None
            weight = weight / (
                (weight * reported).sum(1, keepdims=True) if is_mixture else reported
            )
        # The fast approximation is unsafe if the result is divided by a tiny probability of being
        # reported, as it can be in a list that was cut at a p-value.
        is_rough = covered.chance is None or bool(covered.chance.min() > _ROUGH_ABOVE)
        for i, cut in enumerate(cuts[:, tests]):
            beyond = component.beyond(cut[:, None], df, is_rough=is_rough)
            if passes is not None and covered.chance is not None:
                above = np.minimum(beyond, passes).mean(axis=0)
                beyond = above + (beyond - above) * covered.chance[:, None]
            total[i, tests] += probability * (weight * beyond).sum(axis=1)
    return total
