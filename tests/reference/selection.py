"""The selection of one family of exact p-values, from the formulas in docs/methods/selection.md."""

import numpy as np
from scipy import stats
from scipy.optimize import nnls

from tests.reference.intervals import inflation

THRESHOLD = stats.norm.isf(0.025)
# The midpoint less the threshold, and the width. The first is the step.
FORMS = [(0.0, 0.0)]
FORMS += [(c, s) for c in np.linspace(-0.31, 0, 5) for s in (0.075, 0.15, 0.225, 0.3)]
FORMS += [(c, s) for c in (0.14, 0.28) for s in (0.075, 0.15, 0.225)]
FORMS = np.array(FORMS)
KNOTS = [0, 0.3, 0.6, 0.9, 1.2, 1.55, 2, 2.6, 3.5, 5, 7]
LOG_K = np.interp(np.linspace(0, 10, 41), range(11), KNOTS)
BORDERS = np.r_[0, 0, (LOG_K[1:-1] + LOG_K[2:]) / 2, LOG_K[-1]]


def edges():
    """The edges of the bins of |z|, from 0 to infinity."""
    steps = np.array([-1.5, -1, -0.75, -0.5, -0.25, 0.25, 0.5, 0.75, 1, 1.25, 1.75, 2.25])
    p = 2 * stats.norm.sf(THRESHOLD + steps)
    p = np.where(p > 0.001 / 3, (np.floor(p * 1000) + 0.5) / 1000, p)
    return np.sort(stats.norm.isf(np.r_[1, p, 0.05, 0] / 2))


def shapes(z, df):
    """For each shape, the chance that |z| lies between neighbouring values of z."""
    last = edges()[-2]
    beyond = [stats.norm.sf(z - mu) + stats.norm.sf(z + mu) for mu in np.arange(0, last + 2, 0.5)]
    for nu in {df, max(df, 10)}:
        t = stats.t.isf(stats.norm.sf(z), nu)
        for delta in np.geomspace(1.5, 4 * last, 14):
            beyond.append(np.nan_to_num(stats.ncf.sf(t**2, 1, nu, delta**2)))
    beyond = np.array(beyond).T
    beyond[0] = 1
    return -np.diff(beyond, axis=0)


class Histogram:
    """Counts of |z|, and the counts that each form and ratio of selection would give."""

    def __init__(self, z, df):
        ends = edges()
        self.counts = np.histogram(z, ends)[0]
        finite = np.append(ends[:-1], ends[-2] + 1)
        fine = np.interp(np.arange(20 * len(self.counts) + 1) / 20, range(len(ends)), finite)
        self.middle = (fine[1:] + fine[:-1]) / 2
        self.shapes = shapes(np.append(fine[:-1], np.inf), df)

    def expected(self, form, log_k, variance):
        c, s = THRESHOLD + form[0], form[1]
        rise = stats.norm.cdf(self.middle, c, s) if s else self.middle > c
        w = np.exp(-log_k) + (1 - np.exp(-log_k)) * rise
        design = (w[:, None] * self.shapes).reshape(len(self.counts), 20, -1).sum(axis=1)
        error = np.sqrt(variance)
        a = nnls(design / error[:, None], self.counts / error, maxiter=10_000)[0]
        fitted = design @ a + 1e-9
        return fitted * self.counts.sum() / fitted.sum()

    def deviance(self, expected):
        return 2 * np.log(np.maximum(self.counts, 1e-300) / expected) @ self.counts


def prior():
    """Form x ratio."""
    ratio = np.diff(BORDERS) * stats.norm.pdf(LOG_K, 0, 2)
    ratio = np.r_[1 / 3, 2 / 3 * ratio[1:] / ratio.sum()]
    form = np.where(FORMS[1:, 0] > 0, 1 / 6, 1)
    return np.outer(np.r_[1 / 3, 2 / 3 * form / form.sum()], ratio)


def posterior(log_likelihood):
    joint = prior() * np.exp(log_likelihood - log_likelihood.max())
    return joint / joint.sum()


def fit(p, df=None, cluster=None, level=0.95):
    """The ratio with its bounds, the midpoint as a p-value, and the width."""
    z = stats.norm.isf(p / 2)
    nu = 20 if df is None else max([2] + [one for one in (4, 10, 20) if one <= df])
    histogram = Histogram(z, nu)
    counts = histogram.counts
    steps = [histogram.expected(FORMS[0], log_k, counts + 1) for log_k in KNOTS]
    variance = (min(steps, key=histogram.deviance) + counts + 1) / 2
    expected = np.array([[histogram.expected(f, k, variance) for k in LOG_K] for f in FORMS])
    deviance = histogram.deviance(expected)
    dispersion = max(deviance.min() / (len(counts) - 5), len(p) / 10_000, 1)
    log = -deviance / (2 * dispersion)
    if df is None:
        rival = Histogram(z, 4).expected(FORMS[0], 0, variance)
        log_of_rival = np.log(0.001) - histogram.deviance(rival) / (2 * dispersion)
        if log_of_rival > log[0, 0]:
            log[:, 0], expected[:, 0] = log_of_rival, rival

    joint = posterior(log)
    by_ratio = joint.sum(axis=0)
    bayes_factor = (1 - by_ratio[0]) / max(by_ratio[0], 1e-300) / 2
    log_k = by_ratio @ LOG_K / (1 - by_ratio[0]) * max(1 - 1 / bayes_factor, 0)
    by_form = joint[:, 1:].sum(axis=1)
    offset, width = 0.0, 0.0
    if log_k > 0 and by_form[1:].sum() > by_form[0]:
        offset, width = np.average(FORMS[1:], axis=0, weights=by_form[1:])

    by_bin = np.tensordot(joint * (LOG_K - by_ratio @ LOG_K), np.log(expected))
    wider = inflation(by_bin[np.digitize(z, edges()) - 1], cluster, level)
    by_ratio = posterior(log * min(dispersion / wider**2, 1)).sum(axis=0)
    lower, upper = np.interp(
        [(1 - level) / 2, (1 + level) / 2], np.r_[0, by_ratio.cumsum()], BORDERS
    )
    ratios = np.exp([log_k, min(lower, log_k), max(upper, log_k)])
    return ratios, 2 * stats.norm.sf(THRESHOLD + offset), width
