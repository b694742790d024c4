"""What a test says of its true effect, under its family's prior: one posterior for every column.

The posterior is a point mass at 0 and a mixture of normals. With degrees of freedom, each normal
of the prior gives several, one for each value of the true standard error in ``likelihood.py``.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import SMALL_CHUNK, Bools, Floats, Ints, number_cells
from pdlfdr.stats.effects import likelihood, prior
from pdlfdr.stats.effects.families import Fitted
from pdlfdr.stats.effects.likelihood import Component
from pdlfdr.stats.effects.points import LARGE, Points, df_place
from pdlfdr.stats.effects.prior import Candidate

# A replication succeeds at this p-value.
REPLICATES_AT = 0.05
# A normal with less posterior weight than this counts toward the signs alone.
_NEGLIGIBLE = 2e-5
_N_NODES = 5  # values of the true standard error
# Where those leave gaps between their normals, up to this share of the variance between them is
# moved into each. It keeps the 95% limits within 5% (tests/stats/effects/test_likelihood.py).
_SMOOTHING = 0.4
_MAX_ITER = 40  # Newton's steps toward a quantile
# The step that ends them, on the normal scale. It leaves an error of under 0.0001 standard errors.
_LAST_STEP = 5e-4
_QUICK_ABOVE = 1e-3  # the tail probability from which ``quick_ndtr`` has digits enough
_FAR = 10.0  # SDs, beyond which a normal has no mass that matters, and exp would be slow
_FLAT = 1e12  # the variance of the prior of a test that is not shrunk
_BATCH = 1024  # the rows of one batch, which changes the time alone
# Many tests of one family are interpolated on a lattice, to about 0.001 standard errors.
_T_STEP = 0.04  # its step in t
_T_GROWS = 12.0  # beyond this |t|, the step grows in proportion
_SE_STEP = 0.1  # its step in the log of the standard error
_NODES_PER_CELL = 3  # about so many of its nodes lie in a cell of ``points.py``
_DF_STEPS = 10  # the values of df in each cell of ``points.df_place``


class Posterior(NamedTuple):
    """Sizes are in the unit of the estimate, or without one in true standard errors."""

    log_not_positive: Floats  # the log of P(effect ≤ least), which keeps a tiny one exact
    log_not_negative: Floats
    repeats_up: Floats  # the chance that a repeat is significantly positive
    repeats_down: Floats
    mean: Floats
    lower: Floats
    upper: Floats
    size: Floats  # the mean of |effect|
    sd: Floats

    def wrong(self, side: Floats) -> Floats:
        """The chance that the effect is not beyond the least that counts, on this side."""
        log = np.where(side > 0, self.log_not_positive, self.log_not_negative)
        return np.asarray(np.exp(np.minimum(log, 0)))

    def repeats(self, side: Floats) -> Floats:
        """The chance that a repeat is significant, with the sign of ``side``."""
        return np.minimum(np.where(side < 0, self.repeats_down, self.repeats_up), 1)


class Question(NamedTuple):
    level: float | None  # of the interval; with None it is not computed
    least: float = 0.0  # the least effect that counts


def suits_lattice(cells: Points, n_families: int) -> Bools:
    """The families with so many tests in each cell that a lattice saves work."""
    sizes = cells.sums(1.0, n_families)
    nodes_per_cell = _NODES_PER_CELL * (1 if cells.df is None else _DF_STEPS / 2)
    return (sizes > LARGE) & (sizes > nodes_per_cell * seg.sums(cells.family, None, n_families))


def of(
    fitted: Fitted,
    given: Points,
    question: Question,
    on_lattice: Bools | None = None,
    fields: Collection[str] = Posterior._fields,
) -> Posterior:
    """For tests in any order. Fields that are not named are left empty.

    The tests of the families ``on_lattice`` are interpolated. That is decided by the whole family,
    so a test's result does not depend on what else is asked.
    """
    points = fitted.variances.moderate(given)
    is_far = fitted.limits.is_far(points)
    points = points._replace(family=np.where(is_far, -1, points.family))
    asked = _Asked(fitted.prior, fitted.study.has_se, question, fields)
    wanted = [i for i, name in enumerate(Posterior._fields) if name in fields]
    out = np.empty((len(wanted), len(points.t)))
    direct = np.ones(len(points.t), dtype=bool)
    for family in () if on_lattice is None else np.flatnonzero(on_lattice):
        if (is_own := points.family == family).any():
            _interpolate(asked, points, given.df, is_own, wanted, out)
            direct &= ~is_own
    rows = np.flatnonzero(direct)
    out[:, rows] = asked.of(points.take(rows), None if given.df is None else given.df[rows])[wanted]
    with np.errstate(over="ignore"):
        out[np.searchsorted(wanted, Posterior._fields.index("mean")) :] *= np.exp(points.log_se)
    found = dict(zip(wanted, out, strict=True))
    return Posterior(*(found.get(i, np.zeros(0)) for i in range(len(Posterior._fields))))


class _Parts(NamedTuple):
    """Normals of the effect in true standard errors, each belonging to one test."""

    test: Ints
    weight: Floats
    mean: Floats
    variance: Floats
    size_mean: Floats  # the same normals in the unit of the results
    size_sd: Floats


def _join(parts: Sequence[_Parts]) -> _Parts:
    return _Parts(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class _Asked(NamedTuple):
    prior: Sequence[Candidate]
    has_se: bool
    question: Question
    fields: Collection[str]  # those that are wanted; the others may be left at 0

    def of(self, points: Points, design_df: Floats | None) -> Floats:
        """The fields of a ``Posterior``, in reported standard errors.

        ``design_df`` is each test's degrees of freedom before moderation, which a repeat has.
        """
        n = len(points.t)
        test = likelihood.significance_threshold(REPLICATES_AT, design_df, n)
        blocks = [slice(first, first + _BATCH) for first in range(0, n, _BATCH)]
        results = [self._of_block(points.take(block), test[:, block]) for block in blocks]
        return np.hstack([np.zeros((len(Posterior._fields), 0)), *results])

    def _components(self, points: Points) -> Iterator[tuple[Ints, Floats, Component, Floats]]:
        """For each model: its tests; and their normals' weights, moments and errors of the mean."""
        covered = np.zeros(len(points.t), dtype=bool)
        for tests, normals, row, share in prior.each(self.prior, points):
            own = points.take(tests)
            covered[tests] = True
            component = normals.component(own.log_se, row)
            weight = normals.weight[row]
            if normals.mean_error is None:
                log = own.log_likelihood(component) + np.log(weight)
                weight = np.exp(log - log.max(axis=1, keepdims=True))
                weight /= weight.sum(axis=1, keepdims=True)
                error = np.zeros(weight.shape)
            else:
                error = normals.mean_error[row] * normals.unit(own.log_se, row)
            yield tests, weight * share[:, None], component, error
        tests = np.flatnonzero(~covered)
        zero = np.zeros((len(tests), 1))
        flat = _FLAT * (1 + points.t[tests, None] ** 2)
        yield tests, zero + 1, Component(zero, flat, True), zero

    def _parts(
        self, points: Points, test: Ints, weight: Floats, own: Component, error: Floats, n: int
    ) -> _Parts:
        """The posterior under some normals of the prior, with n true standard errors for each."""
        t = points.t[test]
        if points.df is None:
            ratio = share = np.ones((1, 1))
        else:
            x, log = np.array(list(own.nodes(t, points.df[test], n))).transpose(1, 0, 2)
            ratio = np.exp(x)  # of the true standard error to the reported one
            share = np.exp(log - log.max(axis=0))
            share /= share.sum(axis=0)
        unit = 1.0 if own.standardised else ratio
        variance = own.variance / unit**2
        lost = 1 / (1 + variance)
        mean = lost * own.mean / unit + lost * variance * t / ratio
        variance = lost * variance + (lost * error / unit) ** 2
        size_mean, size_variance = (
            (mean * ratio, variance * ratio**2) if self.has_se else (mean, variance)
        )
        if len(share) > 1:
            size_mean, size_variance = _smoothed(share, size_mean, size_variance)
        arrays = np.broadcast_arrays(
            test, weight * share, mean, variance, size_mean, size_variance**0.5
        )
        columns: list[Any] = [array.ravel() for array in arrays]
        return _Parts(*columns)

    def _of_block(self, points: Points, threshold: Floats) -> Floats:
        from scipy.special import ndtr

        n = len(points.t)
        zero = np.zeros(n)
        none = np.zeros(n)  # the probability that every effect of the family is zero
        some_effects = np.zeros(n)  # and that of the contrary, given which the rest is computed
        main: list[_Parts] = []
        minor: list[_Parts] = []
        models = []
        for tests, weight, component, error in self._components(points):
            if component.variance.any():
                models.append((tests, weight, component, error))
                some_effects[tests] += weight.sum(axis=1)
            else:
                none[tests] += weight.sum(axis=1)
        for tests, weight, component, error in models:
            weight = weight / some_effects[tests, None]
            is_zero = component.variance == 0
            zero[tests] += (weight * is_zero).sum(axis=1)
            # Without degrees of freedom each normal gives one, and sorting them out gains nothing.
            matters = weight > _NEGLIGIBLE * (points.df is not None)
            for parts, chosen, n_nodes in ((main, matters, _N_NODES), (minor, ~matters, 1)):
                at = np.nonzero(chosen & ~is_zero & (weight > 0))
                own = Component(component.mean[at], component.variance[at], component.standardised)
                parts.append(self._parts(points, tests[at[0]], weight[at], own, error[at], n_nodes))

        def total(parts: _Parts, values: Floats) -> Floats:
            return np.bincount(parts.test, parts.weight * values, n).astype(float)

        every = _join(main + minor)
        mean = some_effects * total(every, every.size_mean)
        across = ndtr(-np.abs(every.size_mean) / every.size_sd)
        below, above = (
            total(every, np.where(side * every.size_mean > 0, across, 1 - across))
            for side in (1, -1)
        )
        wrong = [below, above]
        if least := self.question.least:
            limit = (least * np.exp(-points.log_se))[every.test]
            gaps = ((limit - side * every.size_mean) / every.size_sd for side in (1, -1))
            wrong = [total(every, ndtr(gap)) for gap in gaps]
        logs = [np.log(np.clip(none + some_effects * (zero + one), 1e-320, 1)) for one in wrong]

        n_main = sum(len(part.test) for part in main)
        some = _Parts._make(column[:n_main] for column in every)
        across = across[:n_main]
        scale = (below + above) / np.maximum(total(some, np.ones(1)), 1e-300)
        some = some._replace(weight=some.weight * scale[some.test])
        test, weight, _, _, centre, sd = some
        size = spread = np.zeros(n)
        if "size" in self.fields:
            folded = sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * (centre / sd) ** 2)
            size = some_effects * total(some, np.abs(centre) * (1 - 2 * across) + folded)
        if "sd" in self.fields:
            spread = some_effects * total(some, (centre - mean[test]) ** 2 + sd**2)
            spread += (none + some_effects * zero) * mean**2
        repeats = [np.zeros(n)] * 2
        if "repeats_up" in self.fields:
            by_chance = np.maximum(1 - some_effects * (below + above), 0) * REPLICATES_AT / 2
            needed = threshold[:, test] if np.ptp(threshold, axis=1).any() else threshold[:, :1]
            powers = (likelihood.power(s * some.mean, some.variance, needed) for s in (1, -1))
            repeats = [some_effects * total(some, power) + by_chance for power in powers]
        bounds = [mean, mean]
        if (level := self.question.level) is not None:
            # Small effects are easily taken for none at all. So the interval is that given some
            # effects, and is extended to 0 where the whole posterior reaches it.
            tail = (1 - level) / 2
            for i, (side, mass) in enumerate(((1, below), (-1, above))):
                end = _lower_quantile(test, weight, side * centre, sd, zero, mass, tail)
                reaches = none + some_effects * (zero + mass) >= tail
                bounds[i] = side * np.where(reaches, np.minimum(end, 0), end)
        return np.array([*logs, *repeats, mean, *bounds, size, np.sqrt(spread)])


def _smoothed(share: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Draw the normals of the nodes together, and widen each in proportion to its mean."""
    centre = (share * mean).sum(axis=0)
    between = (share * (mean - centre) ** 2).sum(axis=0)
    moved = _SMOOTHING * np.maximum(between - (share * variance).sum(axis=0), 0)
    mean = centre + (mean - centre) * np.sqrt(1 - moved / np.maximum(between, 1e-300))
    relative = mean**2 / np.maximum((share * mean**2).sum(axis=0), 1e-300)
    return mean, variance + moved * relative


def _interpolate(
    asked: _Asked,
    points: Points,
    design_df: Floats | None,
    is_own: Bools,
    wanted: list[int],
    out: Floats,
) -> None:
    """Write some fields of the ``Posterior`` of one family's tests into ``out``."""
    is_all = is_own.all()
    rows: Any = slice(None) if is_all else np.flatnonzero(is_own)
    points = points.take(rows)
    design_df = None if design_df is None else design_df[rows]
    across = np.floor(np.arcsinh(points.t / _T_GROWS) * (_T_GROWS / _T_STEP))
    v = points.log_se / _SE_STEP
    down = np.floor(v)
    v -= down
    dfs = [df for df in (points.df, design_df) if df is not None]
    levels = [(df_place(df) * _DF_STEPS).round() for df in dfs]
    cell, example = number_cells([across, down, *levels])
    steps = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
    places = [across[example] + steps[0], down[example] + steps[1] * v.any()]
    places += [np.tile(level[example], (4, 1)) for level in levels]
    corner, first = number_cells(place.ravel() for place in places)
    like = np.tile(example, 4)[first]
    t = _T_GROWS * np.sinh(places[0].ravel()[first] * (_T_STEP / _T_GROWS))
    nodes = points.take(like)._replace(t=t, log_se=places[1].ravel()[first] * _SE_STEP)
    table = asked.of(nodes, None if design_df is None else design_df[like])
    corner = corner.reshape(4, -1)
    # In each cell a field is a + b v + c u + d u v, for a test's shares u and v of the way across.
    low, beside, high, across_both = table[wanted][:, corner].transpose(1, 0, 2)
    terms = np.stack([low, beside - low, high - low, across_both - high - beside + low], axis=1)
    by_field = [list(own) for own in np.ascontiguousarray(terms)]
    begins = t[corner[0]]
    widths = t[corner[2]] - begins
    for start in range(0, len(cell), SMALL_CHUNK):
        part = slice(start, start + SMALL_CHUNK)
        own = cell[part]
        u = (points.t[part] - begins.take(own)) / widths.take(own)
        shares = (v[part], u, u * v[part])
        for field, (constant, *slopes) in zip(out, by_field, strict=True):
            total = constant.take(own, mode="clip")
            for slope, share in zip(slopes, shares, strict=True):
                total += slope.take(own, mode="clip") * share
            field[part if is_all else rows[part]] = total


def _lower_quantile(
    row: Ints,
    weight: Floats,
    centre: Floats,
    sd: Floats,
    zero: Floats,
    negative: Floats,
    tail: float,
) -> Floats:
    """Newton's method on the normal scale, inside a bracket; 0 where the point mass holds it."""
    from scipy.special import ndtr, ndtri

    cdf = likelihood.quick_ndtr if tail > _QUICK_ABOVE else ndtr
    n = len(zero)
    quantile = np.zeros(len(zero))
    mass = np.maximum(np.bincount(row, weight, n), 1e-300)
    target = np.clip(np.where(negative >= tail, tail, tail - zero) / mass, 1e-12, 1 - 1e-12)
    going = (negative >= tail) | (negative + zero < tail)
    weight = weight / mass[row]
    goal = ndtri(target)
    low = np.full(n, np.inf)
    high = np.full(n, -np.inf)
    np.minimum.at(low, row, own := centre + sd * goal[row])  # it lies among the components' own
    np.maximum.at(high, row, own)
    quantile[going] = np.bincount(row, weight * own, n)[going]
    precision = 1 / sd
    for _ in range(_MAX_ITER):
        if not going.any():
            break
        some = going[row]
        if 3 * np.count_nonzero(some) < 2 * len(row):  # leaving out a few is not worth a copy
            row = row[some]
            weight, centre, precision = (one[some] for one in (weight, centre, precision))
        u = ((quantile[row] - centre) * precision).clip(-_FAR, _FAR)
        below = np.clip(np.bincount(row, weight * cdf(u), n), 1e-15, 1 - 1e-15)
        slope = np.bincount(row, weight * precision * np.exp(-0.5 * u * u), n)
        now = ndtri(below)
        low = np.where(going & (below < target), quantile, low)
        high = np.where(going & (below > target), quantile, high)
        guess = quantile + (goal - now) * np.exp(-0.5 * now**2) / np.maximum(slope, 1e-200)
        is_inside = (guess >= low) & (guess <= high)
        middle = np.where(going, low, 0) / 2 + np.where(going, high, 0) / 2
        quantile[going] = np.where(is_inside, guess, middle)[going]
        going &= ~(is_inside & (np.abs(goal - now) < _LAST_STEP))
    return quantile
