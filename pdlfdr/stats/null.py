"""The null distribution of z statistics: fitted to their centre, or read from negative controls.

The fit is the truncated-normal maximum likelihood of Efron (2004, 2007). Not in the paper.

References
----------
Efron (2004), J. Am. Stat. Assoc. 99, 96-104.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks.ties import least_heap, most_beside
from pdlfdr.stats.estimation import isotonic, pi0
from pdlfdr.stats.paper import ALPHA

# A Sample holds values in [0, 1]. On a lattice this fine, pieces of any size add up to a small one.
_REACH = 64.0
_LATTICE = 2.0**23
_CRITICAL_Z = 1.959964  # of a 95% interval
_IQR = 1.349  # of the standard normal
# The window of the fit is _WINDOW * exp(-_NARROWING * log10 m) SDs to each side, as in R's locfdr.
_WINDOW, _NARROWING = 4.3, 0.26
# The rest were chosen on the models of tests/benchmarks/nulls.py.
# The centre's fit is judged in so many bins.
_BINS = 10
# The mixture's bins and its sizes of effect, both in null SDs. Weaker effects pass for nulls.
_EDGES = np.linspace(-6, 6, 97)
_EFFECTS = np.array([2.5, 3, 3.5, 4, 5, 6.5])
# The fewest and the most rounds of EM, its starting share of nulls, and the families in one batch.
_ROUNDS, _START, _BATCH = (100, 600), 0.9, 64
# The mixture fits if the chi-square of 12 bins within 3 SDs is under this, its upper 2% point.
_FITS = 24.0
# Its intervals are this much wider, and allow for this share of the correction to be wrong.
_WIDER, _LEFT_OVER = 1.15, 0.2
# A heap is this many times as common as any value beside it, and lies within so many SDs of 0.
_HEAP_RATIO, _FARTHEST_HEAP = 5, 3.0


def _to_unit(z: Floats) -> Floats:
    return np.clip(z / (2 * _REACH) + 0.5, 0, 1)


def _on_lattice(z: Floats) -> Floats:
    return (_to_unit(z) * _LATTICE).round() / _LATTICE


@dataclass(frozen=True)
class Statistics:
    """The z of each family's tests, and those of its controls in ascending order."""

    tests: Sample
    controls: Floats
    control_start: Ints

    @classmethod
    def of(
        cls, z: Floats, family: Ints, weight: Floats | None, controls: tuple[Floats, Ints], n: int
    ) -> Statistics:
        x = _on_lattice(z)
        m = seg.sums(family, weight, n)
        order = np.lexsort(controls)
        start = seg.starts(np.bincount(controls[1], minlength=n))
        return cls(collect(x, family, weight, m).distinct(), controls[0][order], start)

    @property
    def z(self) -> Floats:
        """The tests' distinct values."""
        return (self.tests.x - 0.5) * (2 * _REACH)

    @property
    def n_controls(self) -> Floats:
        return np.diff(self.control_start).astype(np.float64)

    def count(self, z: Floats) -> Floats:
        """The tests at or below each z: a row per family."""
        return self.tests.count(_to_unit(z))

    def signs(self) -> tuple[Floats, Floats]:
        """The numbers of negative and of positive statistics."""
        below, at_most = self.count(np.array([[-_REACH / _LATTICE, 0.0]])).T
        return below, self.tests.m - at_most

    def quantile(self, share: float) -> Floats:
        tests = self.tests
        family = np.arange(self.tests.n_families)
        at = seg.search(tests.ranks(), tests.start, tests.m * share, family, "left")
        return seg.pick(self.z, at, at < tests.start[1:], 0.0)

    def heaps(self) -> Bools:
        """Which distinct values are placeholders, such as z = 0 for a gene that was not tested.

        A heap far out is a cap on strong results, and discrete statistics tie everywhere.
        """
        tests = self.tests
        weight = self.tests.weights()
        heap = (weight >= tests.each(least_heap(tests.m))) & (np.abs(self.z) < _FARTHEST_HEAP)
        at = np.flatnonzero(heap)
        heap[at] = weight[at] > _HEAP_RATIO * most_beside(tests, at)
        family = seg.group_ids(tests.start)
        n = tests.n_families
        others = seg.sums(family, weight * ~heap, n)
        tied = seg.sums(family, weight * (~heap & (weight >= tests.each(least_heap(others)))), n)
        found: Bools = heap & (tied <= others / 2)[family]
        return found

    def without(self, points: Bools) -> Statistics:
        """The statistics without some of their distinct values, among the controls too."""
        if not points.any():
            return self
        family = seg.group_ids(self.tests.start)
        owner = seg.group_ids(self.control_start)
        kept = ~self.is_at(points, self.controls, owner)
        controls = (self.controls[kept], owner[kept])
        weight = self.tests.weights()[~points]
        return Statistics.of(self.z[~points], family[~points], weight, controls, len(self.tests.m))

    def is_at(self, points: Bools, z: Floats, family: Ints) -> Bools:
        """Which z equal one of the marked values of their family."""
        marked = self.tests.take(np.flatnonzero(points))
        x = _on_lattice(z)
        found: Bools = marked.x_at(marked.locate(x, family), family, np.nan, np.nan) == x
        return found

    def n_discoveries(self, mean: Floats, sd: Floats, alternative: str) -> Floats:
        """Per family, what the default fit would reject at alpha = 0.2 under this null."""
        tests = self.tests
        family = seg.group_ids(self.tests.start)
        standard = (self.z - np.nan_to_num(mean)[family]) / np.fmax(sd, 1e-9)[family]
        p = p_value(_cdf(standard), _cdf(-standard), alternative)
        sample = collect(p, family, tests.weights(), tests.m)
        knots = isotonic.knots(sample)
        rejected = (
            isotonic.pseudo_labels(knots, pi0.storey(sample, Reporting(), tests.m).value) <= ALPHA
        )
        return seg.sums(seg.group_ids(knots.start), knots.weights() * rejected, tests.n_families)


class Null(NamedTuple):
    """Per family. ``bounds`` has the 95% limits: mean or SD x lower or upper x family."""

    mean: Floats
    sd: Floats
    bounds: Floats
    share: Floats  # of the tests that this null accounts for
    misfit: Floats  # the root mean square relative error of the counts in the centre, beyond noise
    evidence: Floats  # how clear that misfit is, as a normal deviate


def fit_centre(statistics: Statistics) -> Null:
    """Start from the median and the quartiles, fit within a window around them, and repeat."""
    tests = statistics.tests
    z = statistics.z
    n = tests.n_families
    family = seg.group_ids(tests.start)
    weight = tests.weights()
    reach = np.maximum(_WINDOW * np.exp(-_NARROWING * np.log10(np.maximum(tests.m, 1))), 1)
    mean = statistics.quantile(0.5)
    sd = (statistics.quantile(0.75) - statistics.quantile(0.25)) / _IQR
    for _ in range(2):
        centre = mean
        half = np.maximum(reach * sd, 1e-9)
        u = (z - centre[family]) / half[family]
        inside = weight * (np.abs(u) <= 1)
        sums = np.array([seg.sums(family, inside * u**k, n) for k in range(3)])
        location, scale, errors = _truncated(sums)
        mean = centre + half * location
        sd = half * scale

    counts = np.diff(
        statistics.count(centre[:, None] + half[:, None] * np.linspace(-1, 1, _BINS + 1))
    )
    chance = np.diff(_cdf((np.linspace(-1, 1, _BINS + 1) - location[:, None]) / scale[:, None]))
    expected = np.maximum(chance / chance.sum(axis=1, keepdims=True) * sums[0][:, None], 1e-9)
    chi2 = ((counts - expected) ** 2 / expected).sum(axis=1)
    df = _BINS - 3
    misfit = np.sqrt(np.maximum(chi2 - df, 0) / np.maximum(sums[0], 1))
    evidence = (np.cbrt(chi2 / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))

    margins = np.array([[-_CRITICAL_Z], [_CRITICAL_Z]])
    bounds = np.array([mean + margins * errors[0] * half, sd * np.exp(margins * errors[1])])
    share = sums[0] / np.maximum(tests.m * chance.sum(axis=1), 1e-9)
    return Null(mean, sd, bounds, share, misfit, evidence)


def _cdf(z: Floats) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr(z))


def _truncated(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """The normal on [-1, 1] with these sums of 1, u and u²; and the errors of its mean and log SD.

    It is an exponential family in u and u², so Newton's method matches those two means.
    """
    nodes, weights = np.polynomial.legendre.leggauss(64)
    powers = np.array([nodes, nodes**2])
    count = np.maximum(sums[0], 1)
    target = (sums[1:] / count).T
    theta = np.tile([0.0, -1.0], (len(count), 1))
    for _ in range(15):
        log_mass = theta @ powers
        mass = weights * np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        mass /= mass.sum(axis=1, keepdims=True)
        moments = mass @ powers.T
        second = np.einsum("fn,in,jn->fij", mass, powers, powers)
        inverse = np.linalg.inv(second - moments[:, :, None] * moments[:, None] + 1e-12 * np.eye(2))
        theta = np.clip(theta + (inverse @ (target - moments)[:, :, None])[:, :, 0], -150, 150)
    # A centre that is flat or hollow has no normal fit, and gets a very wide one.
    variance = -0.5 / np.minimum(theta[:, 1], -0.02)
    location = np.clip(theta[:, 0] * variance, -5, 5)
    slopes = np.array([[variance, 2 * location * variance], [0 * variance, variance]]).transpose(
        2, 0, 1
    )
    variances = np.einsum("fij,fjk,fik->if", slopes, inverse, slopes) / count
    return location, np.sqrt(variance), np.minimum(np.sqrt(np.abs(variances)), 10)


def fit(statistics: Statistics) -> Null:
    """The fit to the centre, freed of the effects that reach into it if a mixture explains them."""
    centre = fit_centre(statistics)
    mean, sd, fits = np.empty((3, len(centre.mean)))
    for first in range(0, len(mean), _BATCH):
        rows = slice(first, first + _BATCH)
        edges = _to_unit(centre.mean[rows, None] + centre.sd[rows, None] * _EDGES)
        counts = np.diff(statistics.tests.families(first, first + _BATCH).count(edges))
        mean[rows], sd[rows], fits[rows] = _mixture(counts)
    shift = centre.sd * mean
    stretch = sd
    moved = np.array(
        [
            centre.mean + shift + _WIDER * (centre.bounds[0] - centre.mean),
            centre.sd * stretch * (centre.bounds[1] / centre.sd) ** _WIDER,
        ]
    )
    moved += (
        _LEFT_OVER * np.array([[-1], [1]]) * np.abs([shift, centre.sd * (stretch - 1)])[:, None]
    )
    # Where the mixture does not fit, it still shows how far the effects could have pulled.
    both = np.stack(
        [np.minimum(moved, centre.bounds)[:, 0], np.maximum(moved, centre.bounds)[:, 1]], axis=1
    )
    return centre._replace(
        mean=centre.mean + shift * fits,
        sd=centre.sd * np.where(fits, stretch, 1),
        bounds=np.where(fits, moved, both),
    )


def _mixture(counts: Floats) -> tuple[Floats, Floats, Bools]:
    """EM for a null among effects of several sizes on each side; and whether that fits."""
    x = (_EDGES[1:] + _EDGES[:-1]) / 2
    width = _EDGES[1] - _EDGES[0]
    shifts = np.concatenate([[0], _EFFECTS, -_EFFECTS])
    n = len(counts)
    mean = np.zeros((n, 1))
    sd = np.ones((n, 1))
    weight = np.tile(np.where(shifts == 0, _START, (1 - _START) / (len(shifts) - 1)), (n, 1))
    # EM creeps, and what it has left to do must be small beside a family's noise.
    rounds = np.clip(4 * np.sqrt(counts.sum(axis=1, keepdims=True)), *_ROUNDS).round()
    for done in range(int(rounds.max()) + 1):
        parts = (
            weight[:, None] * np.exp(-0.5 * (((x - mean) / sd)[..., None] - shifts) ** 2) + 1e-300
        )
        density = parts.sum(axis=2)
        parts *= (counts / density)[..., None]
        nulls = parts[..., 0] + 1e-300
        going = done < rounds
        nulls /= nulls.sum(axis=1, keepdims=True)
        variance = nulls @ x[:, None] ** 2 - (nulls @ x[:, None]) ** 2 - width**2 / 12
        weight = np.where(going, parts.sum(axis=1), weight)
        mean = np.where(going, nulls @ x[:, None], mean)
        sd = np.where(going, np.sqrt(np.maximum(variance, 0.04)), sd)
    expected = density * (counts.sum(axis=1) / density.sum(axis=1))[:, None]
    seen, expected = (bins.reshape(n, -1, 4).sum(axis=2)[:, 6:-6] for bins in (counts, expected))
    chi2 = ((seen - expected) ** 2 / (expected + 1)).sum(axis=1)
    return mean[:, 0], sd[:, 0], chi2 < _FITS


def of_controls(statistics: Statistics) -> Null:
    """The controls' mean and SD."""
    from scipy.special import chdtri, stdtrit

    n = statistics.n_controls
    family = seg.group_ids(statistics.control_start)
    z = np.clip(statistics.controls, -_REACH, _REACH)
    df = np.where(n > 1, n - 1, np.nan)
    mean = seg.ratio(seg.sums(family, z, len(n)), n)
    sd = np.sqrt(seg.sums(family, (z - mean[family]) ** 2, len(n)) / df)
    margin = stdtrit(df, 0.975) * sd / np.sqrt(df + 1)
    bounds = [
        [mean - margin, mean + margin],
        [sd * np.sqrt(df / chdtri(df, q)) for q in (0.025, 0.975)],
    ]
    return Null(mean, sd, np.array(bounds), np.ones(len(n)), np.zeros(len(n)), np.zeros(len(n)))


def p_value(less: Floats, greater: Floats, alternative: str) -> Floats:
    """From the null's chances of a value at most z, and of one at least z."""
    both = np.minimum(2 * np.minimum(less, greater), 1)
    return {"less": less, "greater": greater}.get(alternative, both)


def normal_tails(null: Null, z: Floats, family: Ints) -> tuple[Floats, Floats]:
    """The null's chance of a value at most z, and of one at least z."""
    standard = (z - null.mean[family]) / null.sd[family]
    return _cdf(standard), _cdf(-standard)


def rank_tails(statistics: Statistics, z: Floats, family: Ints) -> tuple[Floats, Floats]:
    """The same by rank among the controls. Counting the test itself keeps the p-values valid."""
    controls = statistics.controls
    start = statistics.control_start
    n = np.where(statistics.n_controls > 0, statistics.n_controls, np.nan)[family]
    at_most = seg.search(controls, start, z, family, "right") - start[family]
    at_least = start[family + 1] - seg.search(controls, start, z, family, "left")
    return (1 + at_most) / (1 + n), (1 + at_least) / (1 + n)
