"""The likelihood of selection, given one family's histogram of |z|. Not in the paper.

Without selection, the expected count in bin b is a mixture of the shapes that tests can have:

    μ(b) = Σ_j a(j) ∫_b f(j, z) dz,    a(j) ≥ 0.

The shapes f are those of z tests and of t tests, each with a grid of true effects. Selection
multiplies the integrand by the w(z) of ``arrays.weights``. For each w on a grid, the a(j) are
fitted by non-negative least squares, weighted by the Poisson variances. No mixture bends as sharply
as w does near the threshold, and that is what tells the two apart.

Strong effects give t tests with very few degrees of freedom a hump of their own near z = 2. So
where the degrees of freedom are unknown, such tests without selection are a rival explanation.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.weights import z_score
from pdlfdr.stats.estimation.z_histogram import Histogram, ZBins

# Each row is a form of w: the midpoint c minus the threshold's z, and the width s. The first is the
# step. At a threshold of .05, most forms have c between 1.65 (p = .10) and 1.96. The last six reach
# 2.24 (p = .025), for tests that their authors treated as one-sided or corrected for multiplicity.
# The grids here and below were refined until the error stopped falling in the simulations TUNED_ON
# of tests/benchmarks/selection.py.
FORMS = np.array(
    [(0, 0)]
    + [(c, s) for c in np.linspace(-0.31, 0, 5) for s in (0.075, 0.15, 0.225, 0.3)]
    + [(c, s) for c in (0.14, 0.28) for s in (0.075, 0.15, 0.225)]
)
# The grid of log k has these values, and three more in each gap between them.
_KNOTS = np.array([0, 0.3, 0.6, 0.9, 1.2, 1.55, 2, 2.6, 3.5, 5, 7])
LOG_RATIOS = np.interp(np.arange(0, 10.1, 0.25), np.arange(len(_KNOTS)), _KNOTS)
# To save time, the mixture is fitted only at these values of log k, and the expected counts are
# interpolated between them. With the three extra values, an upper bound for k stays within 7% of
# the bound from the slow calculation in tests/reference/selection.py.
_FITTED_AT = np.union1d(_KNOTS, [1.775, 2.3, 3.05])
_INTERPOLATION = np.transpose(
    [np.interp(LOG_RATIOS, _FITTED_AT, unit_vector) for unit_vector in np.eye(len(_FITTED_AT))]
)
# The shapes of t tests use the largest of these degrees of freedom that a family's tests reach, or
# the last if the family's are unknown. When the last was 10, the humps of those shapes absorbed
# some real selection, and the error was a fifth larger in the simulations TUNED_FORMS of
# tests/benchmarks/selection.py.
_DEGREES_OF_FREEDOM = (2, 4, 10, 20)
FEW_DF = 4  # The rival explanation is t tests with these degrees of freedom.
# About this many parameters are fitted: k, the form, and three shapes with a positive weight.
_N_PARAMETERS = 5
# No literature follows w exactly, and in a huge family a small misfit would look like strong
# evidence. So a family counts as no more evidence than this many rows would.
_MOST_ROWS = 10_000
# A shape is integrated numerically over this many slices of each bin, and over this many quantiles
# of the ratio of the sample SD to the true SD.
_N_SLICES, _N_QUANTILES = 8, 200


class Shapes(NamedTuple):
    """Each bin is cut into slices, whose probabilities without selection are kept here."""

    z: Floats  # These are the ends of the slices, with shape (n_bins, n_slices + 1).
    chance: Floats  # The shape is (n_bins, n_slices, n_shapes).


def on_grid(df: float) -> int:
    """Return the degrees of freedom whose shapes stand for tests that have ``df``, which may be
    NaN.
    """
    if np.isnan(df):
        return _DEGREES_OF_FREEDOM[-1]
    return max(
        (candidate for candidate in _DEGREES_OF_FREEDOM if candidate <= df * (1 + 1e-9)), default=2
    )


def shapes(edges: Floats, df: int) -> Shapes:
    """Return the distributions of |z| that the mixture is made of, over bins with ``edges``.

    They are those of z tests with a grid of means, and of t tests with ``df`` degrees of freedom
    and a grid of noncentralities. If ``df`` is under 10, t tests with 10 are included too. A t
    statistic is converted to the z with the same p-value.
    """
    from scipy.special import chdtri, ndtr, stdtrit

    last = edges[-2]
    z = np.linspace(edges[:-1], np.append(edges[1:-1], last + 1), _N_SLICES + 1, axis=1)
    z[-1, -1] = np.inf
    mean = np.arange(0, last + 2, 0.5)
    tails = [ndtr(mean - z[..., None]) + ndtr(-mean - z[..., None])]
    # A t test with noncentrality δ has |t| > x if |Z + δ| > x · sd_ratio, where Z is standard
    # normal.
    noncentrality = np.geomspace(1.5, 4 * last, 14)[:, None]
    for shape_df in {df, max(df, 10)}:
        sd_ratio = np.sqrt(
            chdtri(shape_df, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES) / shape_df
        )
        t = np.where(np.isinf(z), np.inf, -stdtrit(shape_df, ndtr(-z).clip(1e-100)))
        cut = t[..., None, None] * sd_ratio
        tails.append((ndtr(noncentrality - cut) + ndtr(-noncentrality - cut)).mean(axis=-1))
    return Shapes(z, np.maximum(-np.diff(np.concatenate(tails, axis=-1), axis=1), 0))


def reported(unselected: Shapes, midpoint: float, width: float) -> Floats:
    """Return each bin's probability weighted by Φ((z − midpoint) / width).

    The result has shape (n_bins, n_shapes). A width of 0 gives a step at the midpoint.
    """
    from scipy.special import ndtr

    middle = (unselected.z[:, 1:] + unselected.z[:, :-1]) / 2
    rise = ndtr((middle - midpoint) / width) if width else middle > midpoint
    return np.asarray((unselected.chance * rise[..., None]).sum(axis=1))


@lru_cache(32)
def _design(bins: ZBins, df: int) -> Floats:
    """Return the probability that a test lies in each bin and is reported.

    The result has shape (n_forms, len(_FITTED_AT), n_bins, n_shapes).
    """
    unselected = shapes(bins.z, df)
    centre = float(z_score(bins.threshold))
    rising = np.array([reported(unselected, centre + offset, width) for offset, width in FORMS])
    least_chance = np.exp(-_FITTED_AT)[:, None, None]
    return np.asarray(
        least_chance * unselected.chance.sum(axis=1) + (1 - least_chance) * rising[:, None]
    )


def mixing_weights(design: Floats, counts: Floats, variance: Floats) -> Floats:
    """Return, for each model, the a ≥ 0 that minimise Σ (counts − design a)² / variance.

    ``design`` has shape (n_models, n_bins, n_shapes), ``counts`` and ``variance`` (n_bins,), and
    the result (n_models, n_shapes).
    """
    from scipy.optimize import nnls

    scale = np.maximum(design.sum(axis=1, keepdims=True), 1e-300)
    sd = np.sqrt(variance)
    target = counts / sd
    matrices = design / scale / sd[:, None]
    weights = np.array([nnls(matrix, target, maxiter=10_000)[0] for matrix in matrices])
    return np.asarray(weights / scale[:, 0])


def _expected(design: Floats, counts: Floats, variance: Floats) -> Floats:
    """Return the fitted counts, as (n_models, n_bins), scaled to the total of ``counts``."""
    fitted = (design @ mixing_weights(design, counts, variance)[..., None])[..., 0] + 1e-9
    return np.asarray(fitted * counts.sum() / fitted.sum(axis=1, keepdims=True))


def _deviance(counts: Floats, expected: Floats) -> Floats:
    """Return the Poisson deviance 2 Σ counts · log(counts / expected), over the last axis."""
    return 2 * (np.log(np.maximum(counts, 1e-300) / expected) @ counts)


class SelectionLikelihood(NamedTuple):
    """This class holds the log likelihood of each w, relative to that of the best w."""

    log: Floats  # This is −deviance / (2 dispersion), with shape (n_forms, n_ratios).
    # This is the log likelihood of the best step. If the degrees of freedom are unknown, steps on
    # the rival t tests compete too.
    log_of_step: float
    dispersion: float  # This is the variance of a count divided by its mean, and at least 1.
    counts: Floats  # These are the counts in the bins that are used.
    expected: Floats  # The shape is (n_forms, n_ratios, n_used_bins).

    @property
    def best(self) -> Floats:
        """Return the counts that the best w expects."""
        return np.asarray(self.expected.reshape(-1, len(self.counts))[self.log.argmax()])

    @property
    def deviance(self) -> float:
        """Return the deviance of the best w."""
        return float(_deviance(self.counts, self.best))


def n_free(n_bins: int) -> int:
    """Return the degrees of freedom of a deviance."""
    return max(n_bins - _N_PARAMETERS, n_bins // 2)


def likelihood(
    histogram: Histogram, version: int, df: float, n_forms: int, odds_of_rival: float
) -> SelectionLikelihood:
    """Return the profile likelihood of each form of w, at each of ``LOG_RATIOS``.

    For each w, the mixing weights are fitted, which gives expected counts μ. With n the counts,

        deviance   D = 2 Σ n log(n / μ)
        log likelihood = −D / (2 φ)

    The dispersion φ is the smallest deviance over its degrees of freedom. It is raised if need be
    to allow for censored rows, and for a family of more than ``_MOST_ROWS``.

    Parameters
    ----------
    histogram, version : the counts, and which version of them to use
    df : the degrees of freedom of the family's tests, or NaN if they are unknown
    n_forms : how many of the first ``FORMS`` to fit
    odds_of_rival : the prior odds of t tests with ``FEW_DF``, which are used if ``df`` is NaN
    """
    design = _design(histogram.bins, on_grid(df))[:n_forms, :, histogram.is_used]
    counts = histogram.counts[version, histogram.is_used]
    # Every w that fits expects about the same counts, so one set of variances serves them all.
    steps = _expected(design[0], counts, counts + 1)
    variance = (steps[_deviance(counts, steps).argmin()] + counts + 1) / 2
    unselected = _expected(design[0, :1], counts, variance)
    selected = _expected(design[:, 1:].reshape(-1, *design.shape[2:]), counts, variance)
    expected = _INTERPOLATION @ np.concatenate(
        [unselected[None].repeat(n_forms, axis=0), selected.reshape(n_forms, -1, len(counts))],
        axis=1,
    )
    deviance = _deviance(counts, expected)
    least_dispersion = histogram.rows_per_exact * max(counts.sum() / _MOST_ROWS, 1)
    dispersion = max(deviance.min() / n_free(len(counts)), least_dispersion)
    log = -deviance / (2 * dispersion)
    log_of_step = log[0].max()
    if np.isnan(df):
        rival_design = _design(histogram.bins, FEW_DF)[0][:, histogram.is_used]
        rival = _INTERPOLATION @ _expected(rival_design, counts, variance)
        log_of_rival = np.log(odds_of_rival) - _deviance(counts, rival) / (2 * dispersion)
        log_of_step = max(log_of_step, log_of_rival.max())
        if log_of_rival[0] > log[0, 0]:
            log[:, 0] = log_of_rival[0]
            expected[:, 0] = rival[0]
    return SelectionLikelihood(
        log - log.max(), log_of_step - log.max(), dispersion, counts, expected
    )
