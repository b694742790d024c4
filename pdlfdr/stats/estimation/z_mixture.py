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

# The forms of w: the midpoint c less the threshold's z, and the width s. The first is the step. At
# a threshold of .05, c mostly lies from 1.65 (p = .10) to 1.96. The last six reach 2.24 (p = .025),
# for tests that their authors read as one-sided or corrected. The grids here and below were refined
# until the error on TUNED_ON in tests/benchmarks/selection.py stopped falling.
FORMS = np.array(
    [(0, 0)]
    + [(c, s) for c in np.linspace(-0.31, 0, 5) for s in (0.075, 0.15, 0.225, 0.3)]
    + [(c, s) for c in (0.14, 0.28) for s in (0.075, 0.15, 0.225)]
)
# The values of log k are these, with three more in each gap.
_KNOTS = np.array([0, 0.3, 0.6, 0.9, 1.2, 1.55, 2, 2.6, 3.5, 5, 7])
LOG_RATIOS = np.interp(np.arange(0, 10.1, 0.25), np.arange(len(_KNOTS)), _KNOTS)
# The mixture is fitted at some of them, and interpolated. The three beside the knots keep an upper
# bound within 7% of that of tests/reference/selection.py.
_FITTED_AT = np.union1d(_KNOTS, [1.775, 2.3, 3.05])
_INTERPOLATION = np.transpose(
    [np.interp(LOG_RATIOS, _FITTED_AT, one) for one in np.eye(len(_FITTED_AT))]
)
# The t tests have the most degrees of freedom among these that a family's tests reach, or the last
# if those are unknown. With 10 as the last, their humps took up part of the selection in
# TUNED_FORMS of tests/benchmarks/selection.py, and the error was a fifth larger.
_DEGREES_OF_FREEDOM = (2, 4, 10, 20)
FEW_DF = 4  # those of the rival
# About so many parameters are fitted: k, the form, and three shapes with a weight above 0.
_N_PARAMETERS = 5
# No literature follows w exactly, so a family is no more evidence than one with so many rows.
_MOST_ROWS = 10_000
# Numerical settings: the parts of a bin, and the quantiles of s / σ, over which a shape is summed.
_N_PARTS, _N_QUANTILES = 8, 200


class Shapes(NamedTuple):
    """The chances of the parts of the bins under each shape, without selection."""

    z: Floats  # (n_bins, n_parts + 1): the ends of the parts
    chance: Floats  # (n_bins, n_parts, n_shapes)


def on_grid(df: float) -> int:
    """The degrees of freedom whose shapes stand for tests that have ``df``, which may be NaN."""
    if np.isnan(df):
        return _DEGREES_OF_FREEDOM[-1]
    return max((one for one in _DEGREES_OF_FREEDOM if one <= df * (1 + 1e-9)), default=2)


def shapes(edges: Floats, df: int) -> Shapes:
    """Those of z tests, and of t tests with ``df`` degrees of freedom; under 10, with 10 too."""
    from scipy.special import chdtri, ndtr, stdtrit

    last = edges[-2]
    z = np.linspace(edges[:-1], np.append(edges[1:-1], last + 1), _N_PARTS + 1, axis=1)
    z[-1, -1] = np.inf
    mean = np.arange(0, last + 2, 0.5)
    tails = [ndtr(mean - z[..., None]) + ndtr(-mean - z[..., None])]
    # A t test with a noncentrality δ has |t| > x where |Z + δ| > x s / σ.
    noncentrality = np.geomspace(1.5, 4 * last, 14)[:, None]
    for own_df in {df, max(df, 10)}:
        spread = np.sqrt(chdtri(own_df, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES) / own_df)
        t = np.where(np.isinf(z), np.inf, -stdtrit(own_df, ndtr(-z).clip(1e-100)))
        cut = t[..., None, None] * spread
        tails.append((ndtr(noncentrality - cut) + ndtr(-noncentrality - cut)).mean(axis=-1))
    return Shapes(z, np.maximum(-np.diff(np.concatenate(tails, axis=-1), axis=1), 0))


def reported(own: Shapes, midpoint: float, width: float) -> Floats:
    """Bin x shape: the chance of the bin, times Φ((z − c) / s). ``midpoint`` is c."""
    from scipy.special import ndtr

    middle = (own.z[:, 1:] + own.z[:, :-1]) / 2
    rise = ndtr((middle - midpoint) / width) if width else middle > midpoint
    return np.asarray((own.chance * rise[..., None]).sum(axis=1))


@lru_cache(32)
def _design(bins: ZBins, df: int) -> Floats:
    """Form x fitted ratio x bin x shape: the chance of being in the bin and being reported."""
    own = shapes(bins.z, df)
    centre = float(z_score(bins.threshold))
    rising = np.array([reported(own, centre + offset, width) for offset, width in FORMS])
    least = np.exp(-_FITTED_AT)[:, None, None]
    return np.asarray(least * own.chance.sum(axis=1) + (1 - least) * rising[:, None])


def mixing_weights(design: Floats, counts: Floats, variance: Floats) -> Floats:
    """Model x shape: the a ≥ 0 that minimise Σ (counts − design a)² / variance.

    ``design`` is model x bin x shape, and the others have an entry for each bin.
    """
    from scipy.optimize import nnls

    scale = np.maximum(design.sum(axis=1, keepdims=True), 1e-300)
    error = np.sqrt(variance)
    target = counts / error
    problems = design / scale / error[:, None]
    weights = np.array([nnls(one, target, maxiter=10_000)[0] for one in problems])
    return np.asarray(weights / scale[:, 0])


def _expected(design: Floats, counts: Floats, variance: Floats) -> Floats:
    """Model x bin: the fitted counts, scaled to the same total as ``counts``."""
    fitted = (design @ mixing_weights(design, counts, variance)[..., None])[..., 0] + 1e-9
    return np.asarray(fitted * counts.sum() / fitted.sum(axis=1, keepdims=True))


def _deviance(counts: Floats, expected: Floats) -> Floats:
    """Poisson's, 2 Σ n log(n / μ), along the last axis."""
    return np.asarray(2 * (np.log(np.maximum(counts, 1e-300) / expected) @ counts))


class SelectionLikelihood(NamedTuple):
    """What one histogram says of each w. Logarithms are relative to that of the best w."""

    log: Floats  # form x ratio: −deviance / (2 dispersion)
    log_of_step: float  # that of the best step, which may be one on t tests with few df
    dispersion: float  # the variance of a count over its mean, at least 1
    counts: Floats  # in the bins that are used
    expected: Floats  # form x ratio x bin

    @property
    def best(self) -> Floats:
        """The counts that the best w expects."""
        return np.asarray(self.expected.reshape(-1, len(self.counts))[self.log.argmax()])

    @property
    def deviance(self) -> float:
        """That of the best w."""
        return float(_deviance(self.counts, self.best))


def n_free(n_bins: int) -> int:
    """The degrees of freedom of a deviance."""
    return max(n_bins - _N_PARAMETERS, n_bins // 2)


def likelihood(
    histogram: Histogram, version: int, df: float, n_forms: int, odds_of_rival: float
) -> SelectionLikelihood:
    """The profile likelihood of the first ``n_forms`` forms of w, at each of ``LOG_RATIOS``.

    ``df`` is the degrees of freedom of the family's tests, or NaN if they are unknown. In that case
    ``odds_of_rival`` is the prior odds of tests with ``FEW_DF``.
    """
    design = _design(histogram.bins, on_grid(df))[:n_forms, :, histogram.is_used]
    counts = histogram.counts[version, histogram.is_used]
    # Every w that fits expects about the same counts, so one set of variances serves them all.
    steps = _expected(design[0], counts, counts + 1)
    variance = (steps[_deviance(counts, steps).argmin()] + counts + 1) / 2
    without = _expected(design[0, :1], counts, variance)
    selected = _expected(design[:, 1:].reshape(-1, *design.shape[2:]), counts, variance)
    expected = _INTERPOLATION @ np.concatenate(
        [without[None].repeat(n_forms, axis=0), selected.reshape(n_forms, -1, len(counts))], axis=1
    )
    deviance = _deviance(counts, expected)
    least = histogram.rows_per_exact * max(counts.sum() / _MOST_ROWS, 1)
    dispersion = max(deviance.min() / n_free(len(counts)), least)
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
