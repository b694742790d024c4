"""The empirical null of one family, from the formulas in docs/methods/empirical-null.md."""

import numpy as np
from scipy import stats
from scipy.optimize import minimize

SHIFTS = np.array([0, 2.5, 3, 3.5, 4, 5, 6.5, -2.5, -3, -3.5, -4, -5, -6.5])


def _negative_log_likelihood(theta, inside, low, high):
    normal = stats.norm(theta[0], np.exp(theta[1]))
    return -normal.logpdf(inside).sum() + len(inside) * np.log(normal.cdf(high) - normal.cdf(low))


def centre(z):
    """The mean and the log SD by truncated maximum likelihood, and their standard errors."""
    reach = max(4.3 * np.exp(-0.26 * np.log10(len(z))), 1)
    first, median, third = np.quantile(z, [0.25, 0.5, 0.75], method="inverted_cdf")
    theta = np.array([median, np.log((third - first) / (2 * stats.norm.ppf(0.75)))])
    for _ in range(2):
        low, high = theta[0] + np.array([-1, 1]) * reach * np.exp(theta[1])
        data = z[(z >= low) & (z <= high)], low, high
        options = {"xatol": 1e-9, "fatol": 1e-12}
        theta = minimize(_negative_log_likelihood, theta, data, "Nelder-Mead", options=options).x

    step = 1e-3 * np.eye(2)
    hessian = np.zeros((2, 2))
    for i, j in np.ndindex(2, 2):
        for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            value = _negative_log_likelihood(theta + a * step[i] + b * step[j], *data)
            hessian[i, j] += a * b * value / (2e-3) ** 2
    return theta, np.sqrt(np.diag(np.linalg.inv(hessian)))


def mixture(u):
    """The mean and SD of the null component of the standardised z, and whether the mixture fits."""
    counts, edges = np.histogram(u, 96, (-6, 6))
    x = (edges[1:] + edges[:-1]) / 2
    mean, sd = 0.0, 1.0
    weight = np.where(SHIFTS == 0, 0.9, 0.1 / 12)

    def components():
        return weight * stats.norm.pdf((x[:, None] - mean) / sd - SHIFTS)

    for _ in range(round(np.clip(4 * np.sqrt(counts.sum()), 100, 600))):
        parts = components()
        tests = counts[:, None] * parts / parts.sum(axis=1, keepdims=True)
        weight = tests.sum(axis=0)
        mean = np.average(x, weights=tests[:, 0])
        variance = np.average((x - mean) ** 2, weights=tests[:, 0]) - (1 / 8) ** 2 / 12
        sd = np.sqrt(max(variance, (1 / 8) ** 2))

    density = components().sum(axis=1)
    expected = density * counts.sum() / density.sum()
    seen, expected = (v[abs(x) < 3].reshape(12, 4).sum(axis=1) for v in (counts, expected))
    return mean, sd, ((seen - expected) ** 2 / (expected + 1)).sum() < 24


def fit(z):
    """The null's mean and its SD, each as (estimate, lower, upper)."""
    theta, errors = centre(z)
    sd = np.exp(theta[1])
    shift, stretch, fits = mixture((z - theta[0]) / sd)
    correction = np.array([sd * shift, np.log(stretch)])
    estimate = theta + correction if fits else theta
    margin = stats.norm.ppf(0.975) * errors + abs(correction)
    mean, log_sd = estimate[:, None] + margin[:, None] * [0, -1, 1]
    return mean, np.exp(log_sd)
