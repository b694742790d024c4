"""The null distribution of z statistics: fitted to their centre, or read from negative controls.

The fit is the truncated-normal maximum likelihood of Efron (2007), in the window of R's locfdr
(Efron, Turnbull and Narasimhan). The idea is that of Efron (2004). Not in the paper.

References
----------
Efron (2004), J. Am. Stat. Assoc. 99, 96-104.
Efron (2007), Size, power and false discovery rates, Ann. Statist. 35, 1351-1377.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdlfdr.messages import with_progress
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks import ties
from pdlfdr.stats.estimation import isotonic, pi0
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.models.model import CONFIDENCE
from pdlfdr.stats.paper import ALPHA

MAX_Z = 64.0  # z within ± this is mapped to [0, 1], which a Sample needs. A round figure
_LATTICE = 2.0**23  # z is rounded to so many steps, which bounds a sample's size. A round figure
# The fit's window is _WINDOW * exp(-_NARROWING * log10 m) SDs to each side, as in R's locfdr.
_WINDOW = 4.3
_NARROWING = 0.26
# The upper 2% point of chi-square on 12 degrees of freedom: the limit for the mixture's misfit.
_MAX_CHI2 = 24.0

# These were chosen on the models of tests/benchmarks/nulls.py.
_N_BINS = 10  # bins in the goodness-of-fit test of the centre
_EDGES = np.linspace(-6, 6, 97)  # of the mixture's bins, in null SDs
_EFFECTS = np.array([2.5, 3, 3.5, 4, 5, 6.5])  # in null SDs; weaker effects pass for nulls
_MIN_ROUNDS = 100  # of EM
_MAX_ROUNDS = 600  # of EM
_START_PI0 = 0.9  # the share of nulls at which EM starts
_FARTHEST_HEAP = 3.0  # a placeholder's |z| is under this, or it must stand apart
# A heap further out stands apart if the tests from this share of its z up to it are fewer than this
# share of its own. A cap on tails as heavy as Cauchy's has a third as many there.
_APPROACH, _APART = 0.75, 0.2

# Round figures.
_ROUNDS_PER_ROOT = 4  # rounds of EM, per square root of the family's size
_N_NODES = 64  # of the Gauss-Legendre rule for the truncated normal's moments
_NEWTON_STEPS = 15  # of the truncated normal's fit
_WIDEST = 5  # the limit of that fit's mean and SD, in half-windows, and of their standard errors


def _to_unit(z: Floats) -> Floats:
    return np.clip(z / (2 * MAX_Z) + 0.5, 0, 1)


def _on_lattice(z: Floats) -> Floats:
    # Larger values are folded into the last unit, where only equal ones tie.
    z = np.where(np.abs(z) > MAX_Z, np.copysign(MAX_Z - MAX_Z / np.abs(z).clip(MAX_Z), z), z)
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
        return (self.tests.x - 0.5) * (2 * MAX_Z)

    @property
    def n_controls(self) -> Floats:
        return np.diff(self.control_start).astype(np.float64)

    def count(self, z: Floats) -> Floats:
        """The tests at or below each z: a row per family."""
        return self.tests.count(_to_unit(z))

    def signs(self) -> tuple[Floats, Floats]:
        """The numbers of negative and of positive statistics."""
        below, at_most = self.count(np.array([[-MAX_Z / _LATTICE, 0.0]])).T
        return below, self.tests.m - at_most

    def quantile(self, share: float) -> Floats:
        tests = self.tests
        family = np.arange(self.tests.n_families)
        at = seg.search(tests.ranks(), tests.start, tests.m * share, family, "left")
        return seg.pick(self.z, at, at < tests.start[1:], 0.0)

    def heaps(self) -> Bools:
        """Which distinct values are placeholders, such as z = 0 for a gene that was not tested.

        A heap far out is a cap on strong results, and discrete statistics tie everywhere. Quotients
        of rounded numbers heap at 0, 1, 2 and other simple ratios, so a placeholder must also stand
        nearly alone.
        """
        tests = self.tests
        weight = self.tests.weights()
        family = seg.group_ids(tests.start)
        n = tests.n_families
        least = tests.each(ties.least_heap(tests.m))
        stands_out = weight >= np.maximum(ties.LIKE_HEAP * least, ties.HEAP_RATIO)
        at = np.flatnonzero(stands_out)
        stands_out[at] = weight[at] > ties.HEAP_RATIO * ties.most_beside(tests, at)
        heap = stands_out & (weight >= least) & (np.abs(self.z) < _FARTHEST_HEAP)
        largest = np.zeros(n)
        np.maximum.at(largest, family[heap], weight[heap])
        n_alike = seg.sums(family, stands_out & (weight >= ties.LIKE_HEAP * largest[family]), n)
        heap &= (n_alike < ties.SEVERAL_HEAPS)[family]
        n_others = seg.sums(family, weight * ~heap, n)
        tied = ~heap & (weight >= tests.each(ties.least_heap(n_others)))
        n_tied = seg.sums(family, weight * tied, n)
        return np.asarray(heap & (n_tied <= n_others / 2)[family])

    def far_heaps(self) -> Bools:
        """Which distinct values in the tails are heaps that stand apart, as fill values do."""
        tests = self.tests
        weight = tests.weights()
        heap = (weight >= ties.SMALLEST_HEAP) & (np.abs(self.z) >= _FARTHEST_HEAP)
        at = np.flatnonzero(heap)
        ends = np.sort(self.z[at, None] * [_APPROACH, 1 / _APPROACH], axis=1)
        family = seg.group_ids(tests.start)[at]
        around = tests.count(_to_unit(ends[:, 1:]), "right", family)
        around -= tests.count(_to_unit(ends[:, :1]), "left", family)
        others = around[:, 0] - weight[at]
        # A cap has nothing beyond it, so a heap with tests on both sides need only stand out.
        is_inner = (at > tests.start[family]) & (at < tests.start[family + 1] - 1)
        stands_out = weight[at] > ties.HEAP_RATIO * ties.most_beside(tests, at)
        stands_out &= weight[at] >= ties.least_heap(tests.m)[family]
        heap[at] = (others < _APART * weight[at]) | (is_inner & stands_out & (others < weight[at]))
        return heap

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
        is_marked: Bools = marked.x_at(marked.locate(x, family), family, np.nan, np.nan) == x
        return is_marked

    def n_discoveries(self, mean: Floats, sd: Floats, alternative: str) -> Floats:
        """Per family, what the default fit would reject at alpha = 0.2 under this null."""
        tests = self.tests
        family = seg.group_ids(self.tests.start)
        standard = (self.z - np.nan_to_num(mean)[family]) / np.fmax(sd, 1e-9)[family]
        p = p_value(_cdf(standard), _cdf(-standard), alternative)
        sample = collect(p, family, tests.weights(), tests.m)
        knots = isotonic.knots(sample)
        null_share = pi0.storey(sample, Reporting(), tests.m).value
        rejected = isotonic.pseudo_labels(knots, null_share) <= ALPHA
        return seg.sums(seg.group_ids(knots.start), knots.weights() * rejected, tests.n_families)


class Null(NamedTuple):
    """Each family's normal null distribution."""

    mean: Floats
    sd: Floats
    bounds: Floats  # 95% limits, of shape (mean or SD, lower or upper, n_families)
    share: Floats  # of the tests that this null accounts for
    misfit: Floats  # the root mean square relative error of the counts in the centre, beyond noise
    evidence: Floats  # how clear that misfit is, as a normal deviate

    @property
    def distance(self) -> Floats:
        """From N(0, 1): the larger of |mean| and |log variance|, whose errors are about alike."""
        return np.asarray(np.maximum(np.abs(self.mean), 2 * np.abs(np.log(self.sd))))


def fit_centre(statistics: Statistics) -> Null:
    """Fit a truncated normal to the z in a window, by maximum likelihood.

    The first window comes from the median and the quartiles, and the second from the first fit.
    """
    tests = statistics.tests
    z = statistics.z
    n = tests.n_families
    family = seg.group_ids(tests.start)
    weight = tests.weights()
    reach = np.maximum(_WINDOW * np.exp(-_NARROWING * np.log10(np.maximum(tests.m, 1))), 1)
    mean = statistics.quantile(0.5)
    sd = (statistics.quantile(0.75) - statistics.quantile(0.25)) / (2 * critical_z(0.5))
    for _ in range(2):
        centre = mean
        half_width = np.maximum(reach * sd, 1e-9)
        u = (z - centre[family]) / half_width[family]
        inside = weight * (np.abs(u) <= 1)
        sums = np.array([seg.sums(family, inside * u**k, n) for k in range(3)])
        location, scale, errors = _truncated(sums)
        mean = centre + half_width * location
        sd = half_width * scale

    edges = np.linspace(-1, 1, _N_BINS + 1)
    counts = np.diff(statistics.count(centre[:, None] + half_width[:, None] * edges))
    probability = np.diff(_cdf((edges - location[:, None]) / scale[:, None]))
    expected = probability / probability.sum(axis=1, keepdims=True) * sums[0][:, None]
    expected = np.maximum(expected, 1e-9)
    chi2 = ((counts - expected) ** 2 / expected).sum(axis=1)
    df = _N_BINS - 3  # the total, the mean and the SD are fitted
    misfit = np.sqrt(np.maximum(chi2 - df, 0) / np.maximum(sums[0], 1))
    evidence = (np.cbrt(chi2 / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))  # Wilson-Hilferty

    margins = critical_z(CONFIDENCE) * np.array([[-1], [1]])
    bounds = np.array([mean + margins * errors[0] * half_width, sd * np.exp(margins * errors[1])])
    share = sums[0] / np.maximum(tests.m * probability.sum(axis=1), 1e-9)
    return Null(mean, sd, bounds, share, misfit, evidence)


def _cdf(z: Floats) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr(z))


def _truncated(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Fit a normal truncated to [-1, 1], whose density is proportional to exp(θ1 u + θ2 u²).

    Newton's method matches the means of u and u². Returns the mean, the SD, and the standard
    errors of the mean and the log SD.

    Parameters
    ----------
    sums : (3, n_families) array of the sums of 1, u and u²
    """
    from scipy.special import softmax

    nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
    powers = np.array([nodes, nodes**2])
    count = np.maximum(sums[0], 1)
    target = (sums[1:] / count).T
    theta = np.tile([0.0, -1.0], (len(count), 1))
    # That of the narrowest normal which the nodes resolve: its SD is their widest gap.
    largest = 0.5 / np.diff(nodes).max() ** 2
    for _ in range(_NEWTON_STEPS):
        mass = softmax(theta @ powers + np.log(weights), axis=1)
        moments = mass @ powers.T
        second = np.einsum("fn,in,jn->fij", mass, powers, powers)
        inverse = np.linalg.inv(second - moments[:, :, None] * moments[:, None] + 1e-12 * np.eye(2))
        step = (inverse @ (target - moments)[:, :, None])[:, :, 0]
        theta = np.clip(theta + step, -largest, largest)
    # A centre that is flat or hollow has no normal fit, and gets a very wide one.
    variance = -0.5 / np.minimum(theta[:, 1], -0.5 / _WIDEST**2)
    location = np.clip(theta[:, 0] * variance, -_WIDEST, _WIDEST)
    jacobian = np.array([[variance, 2 * location * variance], [0 * variance, variance]])
    jacobian = jacobian.transpose(2, 0, 1)
    variances = np.einsum("fij,fjk,fik->if", jacobian, inverse, jacobian) / count
    return location, np.sqrt(variance), np.minimum(np.sqrt(np.abs(variances)), _WIDEST)


def fit(statistics: Statistics) -> Null:
    """The fit to the centre, corrected for the true effects in it where a normal mixture fits."""
    centre = fit_centre(statistics)
    mean, stretch, fits = np.empty((3, len(centre.mean)))
    batch = seg.CHUNK // (len(_EDGES) * 2 * len(_EFFECTS))
    for first in with_progress(range(0, len(mean), batch), "null"):
        rows = slice(first, first + batch)
        edges = _to_unit(centre.mean[rows, None] + centre.sd[rows, None] * _EDGES)
        counts = np.diff(statistics.tests.families(first, first + batch).count(edges))
        mean[rows], stretch[rows], fits[rows] = _mixture(counts)
    # The rows are the mean and the log SD. The whole correction may be in error, made or not.
    plain = np.array([centre.mean, np.log(centre.sd)])
    correction = np.array([centre.sd * mean, np.log(stretch)])
    margin = np.array([centre.bounds[0, 1], np.log(centre.bounds[1, 1])]) - plain
    margin += np.abs(correction)
    estimate = plain + correction * fits
    bounds = np.stack([estimate - margin, estimate + margin], axis=1)
    bounds[1] = np.exp(bounds[1])
    return centre._replace(mean=estimate[0], sd=np.exp(estimate[1]), bounds=bounds)


def _mixture(counts: Floats) -> tuple[Floats, Floats, Bools]:
    """Fit Σ w(k) N(mean + sd · shift(k), sd²) by EM, for shifts of 0 and ± each of ``_EFFECTS``.

    ``counts`` is (n_families, n_bins), between ``_EDGES``. Returns each family's mean and sd, which
    are those of the null component, and whether the mixture passes a chi-square test.
    """
    x = (_EDGES[1:] + _EDGES[:-1]) / 2
    width = _EDGES[1] - _EDGES[0]
    shifts = np.concatenate([[0], _EFFECTS, -_EFFECTS])
    n = len(counts)
    mean = np.zeros((n, 1))
    sd = np.ones((n, 1))
    start = np.where(shifts == 0, _START_PI0, (1 - _START_PI0) / (len(shifts) - 1))
    weight = np.tile(start, (n, 1))
    # EM converges slowly, and its remaining error must be small beside the sampling error.
    rounds = _ROUNDS_PER_ROOT * np.sqrt(counts.sum(axis=1, keepdims=True))
    rounds = np.clip(rounds, _MIN_ROUNDS, _MAX_ROUNDS).round()
    for done in range(int(rounds.max()) + 1):
        residual = ((x - mean) / sd)[..., None] - shifts
        parts = weight[:, None] * np.exp(-0.5 * residual**2) + 1e-300
        density = parts.sum(axis=2)
        parts *= (counts / density)[..., None]
        nulls = parts[..., 0] + 1e-300
        active = done < rounds
        nulls /= nulls.sum(axis=1, keepdims=True)
        # The last term is Sheppard's correction for binning.
        variance = nulls @ x[:, None] ** 2 - (nulls @ x[:, None]) ** 2 - width**2 / 12
        weight = np.where(active, parts.sum(axis=1), weight)
        mean = np.where(active, nulls @ x[:, None], mean)
        sd = np.where(active, np.sqrt(np.maximum(variance, width**2)), sd)
    expected = density * (counts.sum(axis=1) / density.sum(axis=1))[:, None]
    # The test merges the bins in fours, and keeps the 12 that lie within 3 SDs.
    observed, expected = (a.reshape(n, -1, 4).sum(axis=2)[:, 6:-6] for a in (counts, expected))
    chi2 = ((observed - expected) ** 2 / (expected + 1)).sum(axis=1)
    return mean[:, 0], sd[:, 0], chi2 < _MAX_CHI2


def of_controls(statistics: Statistics) -> Null:
    """The controls' mean and SD, with their t and chi-square intervals."""
    from scipy.special import chdtri, stdtrit

    n = statistics.n_controls
    family = seg.group_ids(statistics.control_start)
    z = np.clip(statistics.controls, -MAX_Z, MAX_Z)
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
    """The p-value, from the null's tail probabilities P(Z ≤ z) and P(Z ≥ z)."""
    two_sided = np.minimum(2 * np.minimum(less, greater), 1)
    return {"less": less, "greater": greater}.get(alternative, two_sided)


def normal_tails(null: Null, z: Floats, family: Ints) -> tuple[Floats, Floats]:
    """P(Z ≤ z) and P(Z ≥ z) under each test's normal null."""
    standard = (z - null.mean[family]) / null.sd[family]
    return _cdf(standard), _cdf(-standard)


def rank_tails(statistics: Statistics, z: Floats, family: Ints) -> tuple[Floats, Floats]:
    """Both tail probabilities by rank among the controls. Counting the test keeps them valid."""
    controls = statistics.controls
    start = statistics.control_start
    n = np.where(statistics.n_controls > 0, statistics.n_controls, np.nan)[family]
    at_most = seg.search(controls, start, z, family, "right") - start[family]
    at_least = start[family + 1] - seg.search(controls, start, z, family, "left")
    return (1 + at_most) / (1 + n), (1 + at_least) / (1 + n)
