"""Estimate each family's selection: the k, c and s of ``arrays.weights``. Not in the paper.

The posterior is the prior below, times the likelihood of ``z_mixture``. The estimate of log k is
its posterior mean given that there is selection, times max(1 − 1/B, 0), where B is the Bayes factor
for selection. So k is 1 unless the data favour selection. The form is the step if that is the more
probable, and otherwise has the posterior means of c and s.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdlfdr.messages import with_progress
from pdlfdr.stats.arrays.reporting import BOUND_REACH
from pdlfdr.stats.arrays.segments import ONLY, Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection, p_value, z_score
from pdlfdr.stats.estimation.pi0 import FEW_TESTS
from pdlfdr.stats.estimation.z_histogram import Histogram, Printed
from pdlfdr.stats.estimation.z_mixture import FORMS, LOG_RATIOS, SelectionLikelihood, likelihood

# A limit that keeps the weighted counts exact in float64. No literature comes near it.
LARGEST_RATIO = 1e6
# The prior: k is 1 with the first chance, and w is otherwise the step with the second. Then log k
# is half-normal with this SD, so that k is under 50 with a chance of 0.95. They were chosen on
# TUNED_ON and TUNED_FORMS in tests/benchmarks/selection.py.
_NO_SELECTION, _STEP, _SD_OF_LOG_RATIO = 1 / 3, 1 / 3, 2.0
# The prior odds of t tests with few degrees of freedom, in a table that is said to be selected. At
# 1 to 100 they explained away the instrumental variables of Brodeur, Cook and Heyes (2020).
# Without this rival, unselected t tests with 4 df and strong effects got a ratio of 3.
_ODDS_OF_RIVAL = 0.001
# Under pooling, the SD of log k between families is one of these, each as likely beforehand.
_SDS_BETWEEN = np.geomspace(0.1, 1.6, 5)
# Under pooling, a family is unlike the others with this chance, and then has the plain prior.
_UNLIKE = 0.05
# An estimate is a guess if the censored rows can move it by this factor. A round figure.
_BY_GUESS = 1.5
# With more rows than this for each exact one, the estimate would rest on the guess alone.
_MOST_PER_EXACT = 10

# Each value of log k stands for the cell between these borders. The first cell is k = 1 alone.
_BORDERS = np.r_[0, 0, (LOG_RATIOS[1:-1] + LOG_RATIOS[2:]) / 2, LOG_RATIOS[-1]]


def _plain_prior() -> Floats:
    """Form x ratio."""
    ratio = np.diff(_BORDERS) * np.exp(-0.5 * (LOG_RATIOS / _SD_OF_LOG_RATIO) ** 2)
    ratio *= (1 - _NO_SELECTION) / ratio.sum()
    ratio[0] = _NO_SELECTION
    # A midpoint beyond the threshold is rare, so those forms together count as one other.
    is_late = FORMS[1:, 0] > 0
    form = np.where(is_late, 1 / is_late.sum(), 1)
    return np.outer(np.r_[_STEP, (1 - _STEP) * form / form.sum()], ratio)


_PRIOR = _plain_prior()


def _posterior(log_likelihood: Floats, prior: Floats = _PRIOR) -> Floats:
    """The last two axes are the form and the ratio."""
    joint = prior * np.exp(np.maximum(log_likelihood, -600))
    return np.asarray(joint / joint.sum(axis=(-2, -1), keepdims=True))


def can_be_fitted(histogram: Histogram) -> bool:
    """Whether it has enough rows, some on each side of the threshold, and enough exact ones."""
    counts = histogram.counts[0] * histogram.is_used
    n_above = counts[histogram.bins.p[1:] >= histogram.bins.threshold].sum()
    has_both_sides = min(n_above, counts.sum() - n_above) > 0.5
    is_exact = histogram.rows_per_exact <= _MOST_PER_EXACT
    return bool(counts.sum() > FEW_TESTS - 0.5 and has_both_sides and is_exact)


def is_hidden(printed: Printed, threshold: float) -> Bools:
    """The families that have so many rows typed as bounds that selection could not be seen."""
    hidden = np.zeros(len(printed.n_rows), dtype=bool)
    has_bounds = printed.exact.present < printed.n_rows - 0.5
    families = np.flatnonzero(has_bounds & (printed.n_rows >= FEW_TESTS))
    for g, histogram in printed.histograms(threshold, families).items():
        hidden[g] = histogram.rows_per_exact > _MOST_PER_EXACT
    if printed.below is not None:  # They may all lie just under the threshold.
        ends = np.array([[threshold / BOUND_REACH, threshold]]) * (1 + 1e-9)
        n_typed, n_exact = (
            np.diff(one.count(ends))[:, 0] for one in (printed.below, printed.exact)
        )
        hidden |= n_typed > _MOST_PER_EXACT * (n_exact + 1)
    return hidden


@dataclass(frozen=True)
class FamilyFit:
    """What is kept of one family's likelihood."""

    histogram: Histogram
    # Version x form x ratio: in the first version of the counts, and in the other that fits best.
    log_likelihood: Floats
    log_likelihood_of_step: float  # that of the best step, in the version where it is the larger
    dispersion: float
    # For each bin: how far one more row moves the posterior mean of log k; and its Pearson residual
    # over the root of its expected count, which is how far one more row moves the misfit.
    influence: Floats
    residual: Floats
    deviance: float

    @classmethod
    def of(
        cls,
        histogram: Histogram,
        df: float,
        n_forms: int = len(FORMS),
        odds_of_rival: float = _ODDS_OF_RIVAL,
    ) -> FamilyFit:
        versions = [
            likelihood(histogram, i, df, n_forms, odds_of_rival)
            for i in range(len(histogram.counts))
        ]
        first = versions[0]
        second = min(versions[1:], key=lambda version: version.deviance, default=first)
        influence, residual = np.zeros((2, len(histogram.is_used)))
        influence[histogram.is_used] = _influence(first)
        residual[histogram.is_used] = first.counts / first.best - 1
        log = np.array([first.log, second.log])
        of_step = max(first.log_of_step, second.log_of_step)
        return cls(histogram, log, of_step, first.dispersion, influence, residual, first.deviance)


def _influence(own: SelectionLikelihood) -> Floats:
    """The derivative of a posterior mean by a count is its covariance with log μ of that bin."""
    posterior = _posterior(own.log, _PRIOR[: len(own.log)])
    centred = LOG_RATIOS - posterior.sum(axis=0) @ LOG_RATIOS
    return np.asarray(np.tensordot(posterior * centred, np.log(own.expected)) / own.dispersion)


@dataclass(frozen=True)
class Estimate:
    """The posterior of every family's selection."""

    threshold: float
    n_families: int
    fits: Mapping[int, FamilyFit]  # of the families that could be fitted on their own
    is_censored: Bools  # the families that could not, for lack of exact p-values
    pooled_prior: Floats | None = None

    @cached_property
    def _row(self) -> Ints:
        """Each family's row of ``_posteriors``. Those without a fit share the first."""
        row = np.zeros(self.n_families, dtype=np.intp)
        row[list(self.fits)] = np.arange(1, len(self.fits) + 1)
        return row

    @property
    def is_unknown(self) -> Bools:
        """The families in which the estimate had nothing to go on."""
        return np.asarray((self._row == 0) & (self.pooled_prior is None))

    def _posteriors(self, inflation: Floats | float = 1.0) -> Floats:
        """Row x version x form x ratio. Dependence counts where it exceeds the dispersion."""
        design_effect = np.broadcast_to(np.square(inflation), self.n_families)
        logs = [np.zeros((2, *_PRIOR.shape))] + [
            one.log_likelihood * min(one.dispersion / design_effect[g], 1)
            for g, one in self.fits.items()
        ]
        return _posterior(
            np.array(logs), _PRIOR if self.pooled_prior is None else self.pooled_prior
        )

    def _selection(self, log_ratio: Floats, by_form: Floats) -> Selection:
        """From each row's log k, and its weights on the forms."""
        gradual = by_form[:, 1:] + 1e-300
        is_gradual = (gradual.sum(axis=1) > by_form[:, 0]) & (log_ratio > 0)
        offset, width = (gradual @ FORMS[1:]).T / gradual.sum(axis=1) * is_gradual
        midpoint = p_value(np.maximum(z_score(self.threshold) + offset, 0))
        midpoint = np.where(is_gradual, midpoint, self.threshold)
        return Selection(np.exp(log_ratio), midpoint, width).take(self._row)

    @cached_property
    def _by_version(self) -> list[Selection]:
        estimates = []
        for posterior in self._posteriors().swapaxes(0, 1):
            by_ratio = posterior.sum(axis=1)
            selected = by_ratio[:, 1:].sum(axis=1)
            inverse_factor = by_ratio[:, 0] / selected * (1 - _NO_SELECTION) / _NO_SELECTION
            trust = np.where(inverse_factor < 1 - 1e-9, 1 - inverse_factor, 0)
            log_ratio = by_ratio @ LOG_RATIOS / selected * trust
            estimates.append(self._selection(log_ratio, posterior[..., 1:].sum(axis=2)))
        return estimates

    @property
    def selection(self) -> Selection:
        return self._by_version[0]

    @property
    def is_guess(self) -> Bools:
        """The families whose estimate is sensitive to where their censored rows lie."""
        first, second = (one.ratio for one in self._by_version)
        return np.asarray(self.is_censored | (np.abs(np.log(first / second)) > np.log(_BY_GUESS)))

    def extremes(self, level: float, inflation: Floats | float) -> tuple[Selection, Selection]:
        """The selections at the two ends of the interval of k, each with the form that suits it.

        The interval holds the central share ``level`` of the posterior, in both versions of the
        counts, and the estimate. ``inflation`` widens it for dependent tests.
        """
        posterior = self._posteriors(inflation)
        below = np.pad(posterior.sum(axis=2).cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
        rows = np.arange(len(posterior))
        ends = []
        for side in (-1, 1):
            share = 0.5 + side * level / 2
            quantile = np.array([[np.interp(share, one, _BORDERS) for one in row] for row in below])
            version = (side * quantile).argmax(axis=1)
            log_ratio = quantile[rows, version]
            cell = (_BORDERS.searchsorted(log_ratio) - 1).clip(1, len(LOG_RATIOS) - 1)
            end = self._selection(log_ratio, posterior[rows, version, :, cell])
            ratio = side * np.maximum(side * end.ratio, side * self.selection.ratio)
            ends.append(end._replace(ratio=np.where(self.is_unknown, LARGEST_RATIO**side, ratio)))
        return ends[0]._replace(ratio=np.maximum(ends[0].ratio, 1)), ends[1]

    def influence(self, tests: Tests) -> Floats:
        """How far each test moves its family's log k."""
        return by_test({g: (one.histogram, one.influence) for g, one in self.fits.items()}, tests)


def by_test(by_bin: Mapping[int, tuple[Histogram, Floats]], tests: Tests) -> Floats:
    """Each test's value, from those of its family's bins; 0 in the other families."""
    low, high, censored = tests.known.ends()
    p = (low + high) / 2 * tests.reporting.truncation
    values = np.zeros(len(p))
    positions = tests.by_family()
    for g, (histogram, own) in by_bin.items():
        values[positions[g]] = own[histogram.bins.of(p[positions[g]])]
    return values * ~censored


def estimate(printed: Printed, *, pooled: bool = False) -> Estimate:
    """Estimate the selection at ``selection_at``. If ``pooled``, all families inform the prior."""
    threshold = printed.reporting.selection_at
    assert threshold is not None
    n = len(printed.n_rows)
    df = printed.df
    histograms = printed.histograms(threshold, np.flatnonzero(printed.n_rows >= FEW_TESTS))
    each = with_progress(histograms.items(), "selection")
    fits = {g: FamilyFit.of(one, df[g]) for g, one in each if can_be_fitted(one)}
    prior = None
    if pooled and np.count_nonzero(printed.n_rows) > 1:
        joined = printed.pooled(printed.n_rows > 0)
        if can_be_fitted(together := joined.histograms(threshold, ONLY)[0]):
            prior = _pooled_prior(FamilyFit.of(together, joined.df[0]), fits)
    return Estimate(threshold, n, fits, is_hidden(printed, threshold), prior)


def _pooled_prior(together: FamilyFit, fits: Mapping[int, FamilyFit]) -> Floats:
    """Form x ratio: a family has the form of all together, and their log k plus a normal deviation.

    The SD of the deviations is averaged over, by the likelihood of the families. Where all together
    have no selection, neither has a family that is like them.
    """
    from scipy.special import ndtr, softmax

    common = _posterior(together.log_likelihood[0])
    ends = np.r_[-np.inf, _BORDERS[1:-1], np.inf]
    moves = np.diff(ndtr((ends - LOG_RATIOS[:, None]) / _SDS_BETWEEN[:, None, None]))
    moves[:, 0] = LOG_RATIOS == 0
    priors = (1 - _UNLIKE) * common @ moves + _UNLIKE * _PRIOR
    log_evidence = np.zeros(len(priors))
    for one in fits.values():
        log_evidence += np.log(np.tensordot(priors, np.exp(one.log_likelihood[0])))
    return np.asarray(np.tensordot(softmax(log_evidence), priors, 1))
