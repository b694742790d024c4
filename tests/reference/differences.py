"""Differences and trends of exact p-values, from the formulas in docs/methods/differences.md."""

import numpy as np
from scipy import stats


def rate(p, weight, cut, column):
    """One part's rate, and each test's influence on it."""
    terms = {"all": weight, "tail": weight * (p > cut), "significant": weight * (p <= 0.05)}
    sums = {name: values.sum() for name, values in terms.items()}
    pi0 = sums["tail"] / ((1 - cut) * sums["all"])
    value, divisor = min(pi0, 1), "all"
    if column == "fdr_significant":
        value, divisor = min(value * sums["all"] * 0.05 / sums["significant"], 1), "significant"
    influence = value * (terms["tail"] / sums["tail"] - terms[divisor] / sums[divisor])
    return value, influence - influence.mean()


def estimates(p, part, cluster, column, ratio=1.0):
    """The parts' rates, their covariance matrix, their degrees of freedom and their sizes."""
    parts = [part == one for one in np.unique(part)]
    sizes = np.array([rows.sum() for rows in parts])
    cut = (np.floor(100 * max(1 - stats.hmean(sizes) ** -0.2, 0.5)) + 0.5) / 100
    cluster = np.arange(len(p)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    values, totals, df = [], [], []
    for rows in parts:
        value, influence = rate(p[rows], np.where(p[rows] > 0.05, ratio, 1.0), cut, column)
        g = len(np.unique(cluster[rows]))
        values.append(value)
        totals.append(np.sqrt(g / (g - 1)) * np.bincount(cluster[rows], influence, len(p)))
        df.append(g - 1)
    return np.array(values), np.inner(totals, totals), np.array(df), sizes


def contrast(weights, values, covariance, df, n_at_once, level):
    """A weighted sum of the rates, with its bounds and its p-value."""
    value = weights @ values
    error = np.sqrt(weights @ covariance @ weights)
    shares = weights**2 * np.diag(covariance)
    student = stats.t(shares.sum() ** 2 / (shares**2 / df).sum())
    margin = student.ppf((1 + level ** (1 / n_at_once)) / 2) * error
    alone = 2 * student.sf(abs(value) / error)
    return value, value - margin, value + margin, 1 - (1 - alone) ** n_at_once


def differences(p, family, cluster, column, ratio=1.0, level=0.95, pairwise=False):
    """Rows of (estimate, difference, lower, upper, p-value), for families in sorted order."""
    values, covariance, df, sizes = estimates(p, family, cluster, column, ratio)
    k = len(values)
    per_test = np.sort(np.repeat(np.diag(covariance) * sizes, sizes))
    median = per_test[len(per_test) // 2]
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), median / sizes))
    unit = np.eye(k)
    if pairwise:
        rows = [(i, unit[i] - unit[j]) for i in range(k) for j in range(i + 1, k)]
    else:
        rows = [(i, unit[i] - 1 / k) for i in range(k)]
    n_at_once = 1 if k == 2 else len(rows)
    return np.array(
        [(values[i], *contrast(w, values, covariance, df, n_at_once, level)) for i, w in rows]
    )


def trend(p, time, cluster, column, ratio=1.0, level=0.95):
    """The slope, its bounds and its p-value."""
    n_bins = int(np.clip(len(p) // 300, 2, 12))
    times, counts = np.unique(time, return_counts=True)
    part = time
    if len(times) > n_bins or counts.min() < 300:
        part = np.floor(n_bins * (stats.rankdata(time) - 0.5) / len(p))
    values, covariance, df, sizes = estimates(p, part, cluster, column, ratio)
    means = np.array([time[part == one].mean() for one in np.unique(part)])
    apart = means - np.average(means, weights=sizes)
    return contrast(sizes * apart / (sizes @ apart**2), values, covariance, df, 1, level)
