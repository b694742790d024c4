"""The null distribution of z statistics: fitted to their centre, or read from negative controls.

The centre is the middle of the histogram of z, where nearly all tests are null. The fit is the
truncated-normal maximum likelihood of Efron (2007), in the window of R's locfdr (Efron, Turnbull
and Narasimhan). The idea of an empirical null comes from Efron (2004). It is not part of the paper
that ``stats/paper.py`` implements.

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

# A Sample holds values in [0, 1], so z within ± this round figure is mapped to that range.
MAX_Z = 64.0
# z is rounded to this many steps, a round figure, which limits the size of a sample.
_LATTICE = 2.0**23
# The fit's window is _WINDOW * exp(-_NARROWING * log10 m) SDs to each side, as in R's locfdr.
_WINDOW = 4.3
_NARROWING = 0.26
# This is the limit for the mixture's misfit: the upper 2% point of chi-square on 12 degrees of
# freedom.
_MAX_CHI2 = 24.0

# The following constants were chosen on the simulations of tests/benchmarks/nulls.py.
_N_BINS = 10  # The goodness-of-fit test of the centre has this many bins.
_EDGES = np.linspace(-6, 6, 97)  # These are the edges of the mixture's bins, in null SDs.
# These are the means of the mixture's other components, in null SDs. Weaker effects cannot be told
# from nulls.
_EFFECTS = np.array([2.5, 3, 3.5, 4, 5, 6.5])
_MIN_ROUNDS = 100  # The EM algorithm runs for at least this many rounds.
_MAX_ROUNDS = 600  # The EM algorithm runs for at most this many rounds.
_START_PI0 = 0.9  # The EM algorithm starts from this share of nulls.
_FARTHEST_HEAP = 3.0  # A heap beyond this |z| is reported only if it stands apart.
# A heap at z stands apart if the other tests from _APPROACH * z to z / _APPROACH number under
# _APART times its size. A cap on tails as heavy as Cauchy's has a third as many there.
_APPROACH, _APART = 0.75, 0.2

# The following constants are round figures.
_ROUNDS_PER_ROOT = 4  # EM runs this many rounds per square root of the family's size.
_N_NODES = 64  # The truncated normal's moments use a Gauss-Legendre rule with this many nodes.
_NEWTON_STEPS = 15  # The truncated normal is fitted by this many steps of Newton's method.
# That fit's mean and SD, in half-widths of the window, and their standard errors are limited to
# this.
_WIDEST = 5


def _to_unit(z: Floats) -> Floats:
    return np.clip(z / (2 * MAX_Z) + 0.5, 0, 1)


def _on_lattice(z: Floats) -> Floats:
    """Map z to [0, 1], and round it to ``_LATTICE`` steps."""
    # A |z| beyond MAX_Z is mapped into the last unit below MAX_Z. Clipping would make all such
    # values tie, and so look like a heap.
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
        """Return each family's quantile of z, with shape (n_families,)."""
        tests = self.tests
        family = np.arange(self.tests.n_families)
        index = seg.search(tests.ranks(), tests.start, tests.m * share, family, "left")
        return seg.pick(self.z, index, index < tests.start[1:], 0.0)

    def heaps(self) -> Bools:
        """Return which distinct values are placeholders, such as z = 0 for an untested gene.

        A placeholder is a value that many tests share, far more than share the values beside it.
        Three other causes of ties are ruled out:

            - A heap far from 0 may be a cap on strong results, so |z| must be small.
            - Quotients of rounded numbers heap at 0, 1, 2 and other simple ratios, so the family
              must not have several heaps of similar size.
            - Discrete statistics tie everywhere, so at most half of the other tests may be tied.

        The result has an entry for each value of ``z``.
        """
        tests = self.tests
        weight = self.tests.weights()
        family = seg.group_ids(tests.start)
        n = tests.n_families
        smallest_heap = tests.each(ties.least_heap(tests.m))
        stands_out = weight >= np.maximum(ties.LIKE_HEAP * smallest_heap, ties.HEAP_RATIO)
        candidates = np.flatnonzero(stands_out)
        stands_out[candidates] = weight[candidates] > ties.HEAP_RATIO * ties.most_beside(
            tests, candidates
        )
        heap = stands_out & (weight >= smallest_heap) & (np.abs(self.z) < _FARTHEST_HEAP)
        largest = np.zeros(n)
        np.maximum.at(largest, family[heap], weight[heap])
        n_alike = seg.sums(family, stands_out & (weight >= ties.LIKE_HEAP * largest[family]), n)
        heap &= (n_alike < ties.SEVERAL_HEAPS)[family]
        n_others = seg.sums(family, weight * ~heap, n)
        tied = ~heap & (weight >= tests.each(ties.least_heap(n_others)))
        n_tied = seg.sums(family, weight * tied, n)
        return heap & (n_tied <= n_others / 2)[family]

    def far_heaps(self) -> Bools:
        """Which distinct values in the tails are heaps that stand apart, as fill values do."""
        tests = self.tests
        weight = tests.weights()
        heap = (weight >= ties.SMALLEST_HEAP) & (np.abs(self.z) >= _FARTHEST_HEAP)
        candidates = np.flatnonzero(heap)
        ends = np.sort(self.z[candidates, None] * [_APPROACH, 1 / _APPROACH], axis=1)
        family = seg.group_ids(tests.start)[candidates]
        around = tests.count(_to_unit(ends[:, 1:]), "right", family)
        around -= tests.count(_to_unit(ends[:, :1]), "left", family)
        n_nearby = around[:, 0] - weight[candidates]
        # A cap has no tests beyond it. So a heap with tests on both sides is no cap, and it need
        # only be much larger than the values beside it.
        is_inner = (candidates > tests.start[family]) & (candidates < tests.start[family + 1] - 1)
        stands_out = weight[candidates] > ties.HEAP_RATIO * ties.most_beside(tests, candidates)
        stands_out &= weight[candidates] >= ties.least_heap(tests.m)[family]
        heap[candidates] = (n_nearby < _APART * weight[candidates]) | (
            is_inner & stands_out & (n_nearby < weight[candidates])
        )
        return heap

    def without(self, points: Bools) -> Statistics:
        """The statistics without some of their distinct values, among the controls too."""
        if not points.any():
            return self
        family = seg.group_ids(self.tests.start)
        control_family = seg.group_ids(self.control_start)
        kept = ~self.is_at(points, self.controls, control_family)
        controls = (self.controls[kept], control_family[kept])
        weight = self.tests.weights()[~points]
        return Statistics.of(self.z[~points], family[~points], weight, controls, len(self.tests.m))

    def is_at(self, points: Bools, z: Floats, family: Ints) -> Bools:
        """Which z equal one of the marked values of their family."""
        marked = self.tests.take(np.flatnonzero(points))
        x = _on_lattice(z)
        is_marked: Bools = marked.x_at(marked.locate(x, family), family, np.nan, np.nan) == x
        return is_marked

    def n_discoveries(self, mean: Floats, sd: Floats, alternative: str) -> Floats:
        """Return each family's number of discoveries under a normal null of this mean and SD.

        The p-values come from (z - mean) / sd. A test is a discovery if the isotonic fit, with
        Storey's estimate of pi0, gives it a local FDR of at most 0.2. ``mean``, ``sd`` and the
        result have shape (n_families,).
        """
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
    bounds: Floats  # These are 95% limits, in shape (mean or SD, lower or upper, n_families).
    share: Floats  # The null accounts for this share of the tests.
    # This is the root mean square relative error of the counts in the centre, beyond what noise
    # explains.
    misfit: Floats
    evidence: Floats  # This is the significance of the misfit, as a normal deviate.

    @property
    def distance(self) -> Floats:
        """The distance from N(0, 1), which is max(|mean|, |log variance|).

        The two terms are comparable, because their standard errors are of similar size.
        """
        return np.asarray(np.maximum(np.abs(self.mean), 2 * np.abs(np.log(self.sd))))


def fit_centre(statistics: Statistics) -> Null:
    """Fit a truncated normal to the z in a central window, by maximum likelihood.

    For a family of m tests, the window is

        mean ± sd * max(4.3 exp(-0.26 log10 m), 1).

    The first window takes its mean and sd from the median and the quartiles. The fit is then
    repeated in a second window, which takes them from the first fit (Efron 2007).

    With n tests in the window, and χ² Pearson's statistic over 10 equal bins of it,

        share = n / (m * the null's probability of the window)
        misfit = sqrt(max(χ² - 7, 0) / n).

    Each field of the result has shape (n_families,), except ``bounds``.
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
    df = _N_BINS - 3  # The total, the mean and the SD were fitted.
    misfit = np.sqrt(np.maximum(chi2 - df, 0) / np.maximum(sums[0], 1))
    # This is Wilson and Hilferty's transformation of chi-square to a normal deviate.
    evidence = (np.cbrt(chi2 / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))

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
    # This bounds θ at the value for the narrowest normal that the nodes can resolve, whose SD is
    # the widest gap between them.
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
    """Fit each family's null to the centre of z, and correct it for the real effects there.

    Real effects near the centre widen and shift the fit of ``fit_centre``. So a normal mixture is
    fitted to z, standardised by that first fit. If its null component is N(a, b²),

        mean = first mean + first sd * a
        sd = first sd * b.

    The correction is made only where the mixture passes a chi-square test. Each field of the result
    has shape (n_families,), except ``bounds``.
    """
    centre = fit_centre(statistics)
    mean, sd_factor, mixture_fits = np.empty((3, len(centre.mean)))
    batch = seg.CHUNK // (len(_EDGES) * 2 * len(_EFFECTS))
    for first in with_progress(range(0, len(mean), batch), "null"):
        rows = slice(first, first + batch)
        edges = _to_unit(centre.mean[rows, None] + centre.sd[rows, None] * _EDGES)
        counts = np.diff(statistics.tests.families(first, first + batch).count(edges))
        mean[rows], sd_factor[rows], mixture_fits[rows] = _mixture(counts)
    # The rows of these arrays are the mean and the log SD. The correction is uncertain, so its full
    # size is added to the margin, whether or not it is made.
    uncorrected = np.array([centre.mean, np.log(centre.sd)])
    correction = np.array([centre.sd * mean, np.log(sd_factor)])
    margin = np.array([centre.bounds[0, 1], np.log(centre.bounds[1, 1])]) - uncorrected
    margin += np.abs(correction)
    estimate = uncorrected + correction * mixture_fits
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
    initial_weight = np.where(shifts == 0, _START_PI0, (1 - _START_PI0) / (len(shifts) - 1))
    weight = np.tile(initial_weight, (n, 1))
    # EM converges slowly, and its remaining error must be small beside the sampling error.
    rounds = _ROUNDS_PER_ROOT * np.sqrt(counts.sum(axis=1, keepdims=True))
    rounds = np.clip(rounds, _MIN_ROUNDS, _MAX_ROUNDS).round()
    for n_done in range(int(rounds.max()) + 1):
        residual = ((x - mean) / sd)[..., None] - shifts
        by_component = weight[:, None] * np.exp(-0.5 * residual**2) + 1e-300
        density = by_component.sum(axis=2)
        by_component *= (counts / density)[..., None]
        nulls = by_component[..., 0] + 1e-300
        active = n_done < rounds
        nulls /= nulls.sum(axis=1, keepdims=True)
        # The last term is Sheppard's correction for binning.
        variance = nulls @ x[:, None] ** 2 - (nulls @ x[:, None]) ** 2 - width**2 / 12
        weight = np.where(active, by_component.sum(axis=1), weight)
        mean = np.where(active, nulls @ x[:, None], mean)
        sd = np.where(active, np.sqrt(np.maximum(variance, width**2)), sd)
    expected = density * (counts.sum(axis=1) / density.sum(axis=1))[:, None]
    # The test merges the bins in fours, and keeps the 12 that lie within 3 SDs.
    observed, expected = (
        binned.reshape(n, -1, 4).sum(axis=2)[:, 6:-6] for binned in (counts, expected)
    )
    chi2 = ((observed - expected) ** 2 / (expected + 1)).sum(axis=1)
    return mean[:, 0], sd[:, 0], chi2 < _MAX_CHI2


def of_controls(statistics: Statistics) -> Null:
    """Return the mean and SD of each family's controls, with their 95% intervals.

    For n controls, with quantiles of t and χ² on n - 1 degrees of freedom, the intervals are

        mean ± t(0.975) * sd / sqrt(n)
        sd * sqrt((n - 1) / χ²(0.975))  to  sd * sqrt((n - 1) / χ²(0.025)).

    Each field of the result has shape (n_families,), except ``bounds``.
    """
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
    """Return both tail probabilities of each z, by its rank among its family's n controls.

        P(Z ≤ z) = (1 + the number of controls ≤ z) / (1 + n)

    The upper tail is alike. The added 1 counts the test itself, which keeps the p-value valid.
    ``z``, ``family`` and both results have one entry for each test.
    """
    controls = statistics.controls
    start = statistics.control_start
    n = np.where(statistics.n_controls > 0, statistics.n_controls, np.nan)[family]
    at_most = seg.search(controls, start, z, family, "right") - start[family]
    at_least = start[family + 1] - seg.search(controls, start, z, family, "left")
    return (1 + at_most) / (1 + n), (1 + at_least) / (1 + n)
