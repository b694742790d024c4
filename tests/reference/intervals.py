"""The intervals of one family of exact p-values, from the formulas in docs/methods/intervals.md."""

import numpy as np
from scipy import stats
from scipy.optimize import isotonic_regression

PIVOT = {0.8: 1.23, 0.9: 1.68, 0.95: 2.11, 0.99: 3.03}


def inflation(influence, cluster, level):
    """The factor by which dependence widens an interval."""
    if cluster is None:
        return 1.0
    e = influence - influence.mean()
    labels = np.unique(cluster)
    g = len(labels)
    design_effect = g / (g - 1) * sum(e[cluster == c].sum() ** 2 for c in labels) / (e**2).sum()
    quantile = (1 + level) / 2
    return np.sqrt(max(design_effect, 1)) * stats.t.ppf(quantile, g - 1) / stats.norm.ppf(quantile)


class Family:
    """Distinct p-values, of which each above .05 stands for ``ratio`` tests."""

    def __init__(self, p, ratio=1.0, cluster=None, level=0.95):
        self.p, self.cluster, self.level = p, cluster, level
        self.z = stats.norm.ppf((1 + level) / 2)
        self.weight = np.where(p > 0.05, ratio, 1.0)
        self.total = self.weight.sum()
        self.cut = 1 - len(p) ** -0.2
        in_tail = p > self.cut
        self.pi0 = min((1 + self.weight[in_tail].sum()) / (self.total * (1 - self.cut)), 1)
        self.pi0_error = np.sqrt((1 - in_tail.sum() / (len(p) + 1)) / (1 + in_tail.sum()))
        self.tail_share = in_tail / in_tail.sum()
        start = max(2 * self.cut - 1, 0)
        before = self.weight[(p > start) & (p <= self.cut)].sum() / (self.cut - start)
        after = self.weight[p > self.cut].sum() / (1 - self.cut)
        self.bias = max(before - after, 0) / (2 * self.total)

        order = np.argsort(p)
        labels = self.total * self.pi0 * np.diff(p[order], prepend=0) / self.weight[order]
        fit = isotonic_regression(labels, weights=self.weight[order])
        self.blocks = np.split(order, fit.blocks[1:-1])
        self.levels = fit.x[fit.blocks[:-1]]
        self.local_fdr = np.empty(len(p))
        self.local_fdr[order] = np.minimum(fit.x, 1)

    def around(self, value, down, up, of_pi0):
        """Margins on the log scale add in quadrature, but pi0 cannot exceed 1."""
        up = min(np.hypot(up, of_pi0), up - np.log(self.pi0))
        return value * np.exp(-np.hypot(down, of_pi0)), value * np.exp(up)

    def pi0_interval(self):
        margin = self.z * self.pi0_error * inflation(self.tail_share, self.cluster, self.level)
        lower, upper = self.around(self.pi0, 0, 0, margin)
        return max(lower - self.bias, lower / 2), min(upper, 1)

    def false_share(self):
        """fdr_significant with its bounds, where the local FDR does not contradict the count."""
        m = len(self.p)
        significant = self.p <= 0.05
        r = significant.sum()
        share = min(self.pi0 * self.total * 0.05 / r, 1)
        wider = inflation(self.tail_share - significant / r, self.cluster, self.level)
        low, high = np.multiply(stats.beta.interval(self.level, r, m - r + 1), m / r)
        of_pi0 = self.z * np.sqrt(self.pi0_error**2 + 2 / m) * wider
        lower, upper = self.around(share, np.log(high) * wider, -np.log(low) * wider, of_pi0)
        return share, min(lower, self.local_fdr[significant].mean()), min(upper, 1)

    def local_fdr_bounds(self):
        """The lower and the upper bound of each test."""
        wider = []
        for rows in self.blocks:
            influence = self.tail_share.copy()
            influence[rows] -= 1 / len(rows)
            wider.append(inflation(influence, self.cluster, self.level))
        sizes = np.array([len(rows) for rows in self.blocks]) / np.square(wider)

        lower, upper = np.empty((2, len(self.blocks)))
        for b, size in enumerate(sizes):
            of_pi0 = self.z * self.pi0_error * wider[b]
            margin = PIVOT[self.level] / np.sqrt(size)
            lower[b], upper[b] = self.around(min(self.levels[b], 1), margin, margin, of_pi0)
            if size < 30:
                below, upper[b] = self._from_neighbours(b, np.array(wider), of_pi0)
                lower[b] = min(lower[b], below)
        lower = np.maximum.accumulate(lower)
        upper = np.minimum.accumulate(upper[::-1])[::-1]

        bounds = np.empty((2, len(self.p)))
        for b, rows in enumerate(self.blocks):
            fit = min(self.levels[b], 1)
            bounds[:, rows] = [[min(lower[b], fit)], [np.clip(upper[b], fit, 1)]]
        return bounds

    def _from_neighbours(self, b, wider, of_pi0):
        """The tightest bounds from the next 1, 2 and 4 blocks on each side."""
        mass = np.array([self.weight[rows].sum() for rows in self.blocks])
        n_rows = np.array([len(rows) for rows in self.blocks])
        shared = np.sqrt(n_rows * (wider**2 - 1))
        lower, upper = 0.0, 1.0
        for reach in (1, 2, 4):
            for side, window in (
                (-1, slice(max(b - reach, 0), b)),
                (1, slice(b + 1, b + 1 + reach)),
            ):
                count = n_rows[window].sum()
                if not count or (n := count**2 / (count + shared[window].sum() ** 2)) < 0.5:
                    continue
                mean = min(np.average(self.levels[window], weights=mass[window]), 1)
                margin = abs(np.log(stats.gamma.ppf((1 - side * self.level) / 2, n) / n))
                low, high = self.around(mean, margin, margin, of_pi0)
                if side < 0:
                    lower = max(lower, low)
                else:
                    upper = min(upper, high)
        return lower, upper
