"""Estimate each family's selection: the k, c and s of ``arrays.weights``. Not in the paper.

The selection ratio k says how many times more likely a significant result is to be reported. The
*form* of the selection is the pair (c, s): a step at the threshold, or a gradual rise. Both are put
on a grid, and the posterior is the prior below times the likelihood of ``z_mixture``.

With B the Bayes factor in favour of selection, the estimate is

    log k = E[log k | k > 1, data] · max(1 − 1/B, 0)

so k is 1 unless the data favour selection. The estimated form is the step if that is more probable
than all the gradual forms together, and otherwise has the posterior means of c and s.

Censored p-values can be placed in several ways, and each way gives a *version* of the counts (see
``z_histogram``). The estimate uses the first version, and the interval allows for a second.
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

# The ratio is limited to this, so that weighted counts stay exact in float64. No real literature
# comes near it.
LARGEST_RATIO = 1e6
# These define the prior. The first is the probability that k = 1, and the second is the probability
# that the form is the step. Given selection, log k is half-normal with the third as its SD, so k is
# under 50 with probability 0.95. They were chosen on the simulations TUNED_ON and TUNED_FORMS in
# tests/benchmarks/selection.py.
_NO_SELECTION, _STEP, _SD_OF_LOG_RATIO = 1 / 3, 1 / 3, 2.0
# Strong effects in t tests with few degrees of freedom give a hump near z = 2 that looks like
# selection. Without that rival explanation, simulated t tests with 4 df and no selection got a
# ratio of 3. These are the rival's prior odds when the user says that there is selection. With odds
# of 1 to 100, it explained away the selection among the instrumental-variable studies of Brodeur,
# Cook and Heyes (2020).
_ODDS_OF_RIVAL = 0.001
# Under pooling, the SD of log k between families is one of these, each as likely beforehand.
_SDS_BETWEEN = np.geomspace(0.1, 1.6, 5)
# Under pooling, a family is unlike the others with this probability, and then has the default
# prior.
_OUTLIER_PROBABILITY = 0.05
# An estimate of k counts as sensitive to the censored rows if placing them differently changes it
# by this factor. The number is a round figure.
_SENSITIVE_FACTOR = 1.5
# With more than this many rows for each exact p-value, the estimate would reflect only where the
# censored rows were assumed to lie, so none is made.
_MOST_PER_EXACT = 10

# Each value of log k on the grid stands for the interval between two of these borders. The first
# interval is the single point k = 1.
_BORDERS = np.r_[0, 0, (LOG_RATIOS[1:-1] + LOG_RATIOS[2:]) / 2, LOG_RATIOS[-1]]


def _default_prior() -> Floats:
    """Return the prior probabilities, with shape (n_forms, n_ratios)."""
    ratio = np.diff(_BORDERS) * np.exp(-0.5 * (LOG_RATIOS / _SD_OF_LOG_RATIO) ** 2)
    ratio *= (1 - _NO_SELECTION) / ratio.sum()
    ratio[0] = _NO_SELECTION
    # A midpoint beyond the threshold is rare, so all such forms together get the weight of one
    # other gradual form.
    is_beyond_threshold = FORMS[1:, 0] > 0
    form = np.where(is_beyond_threshold, 1 / is_beyond_threshold.sum(), 1)
    return np.outer(np.r_[_STEP, (1 - _STEP) * form / form.sum()], ratio)


_PRIOR = _default_prior()


def _posterior(log_likelihood: Floats, prior: Floats = _PRIOR) -> Floats:
    """Normalise prior × likelihood over the last two axes, which are the form and the ratio."""
    joint = prior * np.exp(np.maximum(log_likelihood, -600))
    return np.asarray(joint / joint.sum(axis=(-2, -1), keepdims=True))


def can_be_fitted(histogram: Histogram) -> bool:
    """Return whether selection can be estimated from a histogram.

    It needs enough rows, some rows on each side of the threshold, and enough exact p-values.
    """
    counts = histogram.counts[0] * histogram.is_used
    n_above = counts[histogram.bins.p[1:] >= histogram.bins.threshold].sum()
    has_both_sides = min(n_above, counts.sum() - n_above) > 0.5
    is_exact = histogram.rows_per_exact <= _MOST_PER_EXACT
    return bool(counts.sum() > FEW_TESTS - 0.5 and has_both_sides and is_exact)


def is_hidden(printed: Printed, threshold: float) -> Bools:
    """Mark the families that have too many censored p-values for selection to be seen."""
    hidden = np.zeros(len(printed.n_rows), dtype=bool)
    has_bounds = printed.exact.present < printed.n_rows - 0.5
    families = np.flatnonzero(has_bounds & (printed.n_rows >= FEW_TESTS))
    for g, histogram in printed.histograms(threshold, families).items():
        hidden[g] = histogram.rows_per_exact > _MOST_PER_EXACT
    # The rows given as "< x" may all lie just under the threshold, so they are also compared with
    # the exact rows in that range alone.
    if printed.below is not None:
        ends = np.array([[threshold / BOUND_REACH, threshold]]) * (1 + 1e-9)
        n_typed, n_exact = (
            np.diff(sample.count(ends))[:, 0] for sample in (printed.below, printed.exact)
        )
        hidden |= n_typed > _MOST_PER_EXACT * (n_exact + 1)
    return hidden


@dataclass(frozen=True)
class FamilyFit:
    """This class keeps what later steps need from one family's likelihood."""

    histogram: Histogram
    # The shape is (2, n_forms, n_ratios). The two entries are for the first version of the counts,
    # and for the best-fitting of the other versions.
    log_likelihood: Floats
    # This is the log likelihood of the best step, in whichever of the two versions it is larger.
    log_likelihood_of_step: float
    dispersion: float
    # Both have an entry for each bin. ``influence`` is the change in the posterior mean of log k if
    # the bin gains a row. ``residual`` is observed / expected − 1, which measures how much that row
    # would add to the misfit.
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
        """Fit each version of the counts, and keep the first and the best of the others.

        The arguments are those of ``z_mixture.likelihood``.
        """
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


def _influence(fitted: SelectionLikelihood) -> Floats:
    """Return the derivative of the posterior mean of log k by the count in each used bin.

    With μ the bin's expected count, it is the posterior covariance of log k and log μ, divided by
    the dispersion.
    """
    posterior = _posterior(fitted.log, _PRIOR[: len(fitted.log)])
    centred = LOG_RATIOS - posterior.sum(axis=0) @ LOG_RATIOS
    return np.asarray(
        np.tensordot(posterior * centred, np.log(fitted.expected)) / fitted.dispersion
    )


@dataclass(frozen=True)
class Estimate:
    """This class holds the posterior of every family's selection."""

    threshold: float
    n_families: int
    # Only the families that could be fitted on their own have an entry.
    fits: Mapping[int, FamilyFit]
    is_censored: Bools  # This marks the families that have too few exact p-values for a fit.
    pooled_prior: Floats | None = None

    @cached_property
    def _row(self) -> Ints:
        """Return each family's row in ``_posteriors``. Families without a fit share row 0."""
        row = np.zeros(self.n_families, dtype=np.intp)
        row[list(self.fits)] = np.arange(1, len(self.fits) + 1)
        return row

    @property
    def is_unknown(self) -> Bools:
        """Mark the families that have neither a fit of their own nor a pooled prior."""
        return np.asarray((self._row == 0) & (self.pooled_prior is None))

    def _posteriors(self, inflation: Floats | float = 1.0) -> Floats:
        """Return the posteriors, with shape (1 + n_fits, 2 versions, n_forms, n_ratios).

        Each log likelihood was already divided by its dispersion. If the design effect of the
        clusters, ``inflation``², is larger, it is divided by that instead.
        """
        design_effect = np.broadcast_to(np.square(inflation), self.n_families)
        logs = [np.zeros((2, *_PRIOR.shape))] + [
            fit.log_likelihood * min(fit.dispersion / design_effect[g], 1)
            for g, fit in self.fits.items()
        ]
        return _posterior(
            np.array(logs), _PRIOR if self.pooled_prior is None else self.pooled_prior
        )

    def _selection(self, log_ratio: Floats, by_form: Floats) -> Selection:
        """Build each family's selection from log k and the weights of the forms.

        ``log_ratio`` has shape (1 + n_fits,), and ``by_form`` (1 + n_fits, n_forms).
        """
        gradual = by_form[:, 1:] + 1e-300
        is_gradual = (gradual.sum(axis=1) > by_form[:, 0]) & (log_ratio > 0)
        offset, width = (gradual @ FORMS[1:]).T / gradual.sum(axis=1) * is_gradual
        midpoint = p_value(np.maximum(z_score(self.threshold) + offset, 0))
        midpoint = np.where(is_gradual, midpoint, self.threshold)
        return Selection(np.exp(log_ratio), midpoint, width).take(self._row)

    @cached_property
    def _by_version(self) -> list[Selection]:
        """Return the estimate that the module's docstring defines, for each version."""
        estimates = []
        for posterior in self._posteriors().swapaxes(0, 1):
            by_ratio = posterior.sum(axis=1)
            selected = by_ratio[:, 1:].sum(axis=1)
            inverse_bayes_factor = by_ratio[:, 0] / selected * (1 - _NO_SELECTION) / _NO_SELECTION
            shrinkage_factor = np.where(
                inverse_bayes_factor < 1 - 1e-9, 1 - inverse_bayes_factor, 0
            )
            log_ratio = by_ratio @ LOG_RATIOS / selected * shrinkage_factor
            estimates.append(self._selection(log_ratio, posterior[..., 1:].sum(axis=2)))
        return estimates

    @property
    def selection(self) -> Selection:
        return self._by_version[0]

    @property
    def is_guess(self) -> Bools:
        """Mark the families whose estimate is sensitive to where their censored rows lie."""
        first, second = (selection.ratio for selection in self._by_version)
        return np.asarray(
            self.is_censored | (np.abs(np.log(first / second)) > np.log(_SENSITIVE_FACTOR))
        )

    def extremes(self, level: float, inflation: Floats | float) -> tuple[Selection, Selection]:
        """Return the selections at the lower and upper ends of the interval for k.

        The interval is the smallest that contains the estimate, and the central share ``level`` of
        the posterior under both versions of the counts. Each end has the form that the posterior
        favours at that value of k. ``inflation`` widens the interval for dependent tests.
        """
        posterior = self._posteriors(inflation)
        cumulative = np.pad(posterior.sum(axis=2).cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
        rows = np.arange(len(posterior))
        ends = []
        for side in (-1, 1):
            probability = 0.5 + side * level / 2
            quantile = np.array(
                [[np.interp(probability, cdf, _BORDERS) for cdf in row] for row in cumulative]
            )
            version = (side * quantile).argmax(axis=1)
            log_ratio = quantile[rows, version]
            cell = (_BORDERS.searchsorted(log_ratio) - 1).clip(1, len(LOG_RATIOS) - 1)
            end = self._selection(log_ratio, posterior[rows, version, :, cell])
            ratio = side * np.maximum(side * end.ratio, side * self.selection.ratio)
            ends.append(end._replace(ratio=np.where(self.is_unknown, LARGEST_RATIO**side, ratio)))
        return ends[0]._replace(ratio=np.maximum(ends[0].ratio, 1)), ends[1]

    def influence(self, tests: Tests) -> Floats:
        """Return how far each test moves its family's log k."""
        return by_test({g: (fit.histogram, fit.influence) for g, fit in self.fits.items()}, tests)


def by_test(by_bin: Mapping[int, tuple[Histogram, Floats]], tests: Tests) -> Floats:
    """Give each test the value of its bin. Censored tests, and other families' tests, get 0."""
    low, high, censored = tests.known.ends()
    p = (low + high) / 2 * tests.reporting.truncation
    values = np.zeros(len(p))
    positions = tests.by_family()
    for g, (histogram, bin_values) in by_bin.items():
        values[positions[g]] = bin_values[histogram.bins.of(p[positions[g]])]
    return values * ~censored


def estimate(printed: Printed, *, pooled: bool = False) -> Estimate:
    """Estimate the selection at ``selection_at``. If ``pooled``, all families inform the prior."""
    threshold = printed.reporting.selection_at
    assert threshold is not None
    n = len(printed.n_rows)
    df = printed.df
    histograms = printed.histograms(threshold, np.flatnonzero(printed.n_rows >= FEW_TESTS))
    by_family = with_progress(histograms.items(), "selection")
    fits = {
        g: FamilyFit.of(histogram, df[g]) for g, histogram in by_family if can_be_fitted(histogram)
    }
    prior = None
    if pooled and np.count_nonzero(printed.n_rows) > 1:
        joined = printed.pooled(printed.n_rows > 0)
        if can_be_fitted(together := joined.histograms(threshold, ONLY)[0]):
            prior = _pooled_prior(FamilyFit.of(together, joined.df[0]), fits)
    return Estimate(threshold, n, fits, is_hidden(printed, threshold), prior)


def _pooled_prior(together: FamilyFit, fits: Mapping[int, FamilyFit]) -> Floats:
    """Return a prior, of shape (n_forms, n_ratios), that is learnt from all the families.

    ``together`` is the fit to all the families as one. A family has the form of that fit, and its
    log k plus a normal deviation. If the joint fit has no selection, neither has the family. With a
    small probability, the family follows the default prior instead.

    The SD of the deviations is unknown. The result is the mean of the priors for ``_SDS_BETWEEN``,
    each weighted by the marginal likelihood that it gives to the families in ``fits``.
    """
    from scipy.special import ndtr, softmax

    common = _posterior(together.log_likelihood[0])
    ends = np.r_[-np.inf, _BORDERS[1:-1], np.inf]
    transition = np.diff(ndtr((ends - LOG_RATIOS[:, None]) / _SDS_BETWEEN[:, None, None]))
    transition[:, 0] = LOG_RATIOS == 0
    priors = (1 - _OUTLIER_PROBABILITY) * common @ transition + _OUTLIER_PROBABILITY * _PRIOR
    log_evidence = np.zeros(len(priors))
    for fit in fits.values():
        log_evidence += np.log(np.tensordot(priors, np.exp(fit.log_likelihood[0])))
    return np.tensordot(softmax(log_evidence), priors, 1)
