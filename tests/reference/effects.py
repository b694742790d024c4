"""Signs and sizes in one family without outliers, as docs/methods/effects.md states them.

Selection is a step at p = .05. With degrees of freedom it may not be a cut, and all tests have the
same number of them.
"""

import numpy as np
from scipy import optimize, special, stats
from scipy.stats import norm


def moderate(s, df, weight):
    """Smyth's (2004) errors and degrees of freedom, from the moments of log s²."""
    m = len(s)
    logs = np.log(s**2) - special.digamma(df / 2) + np.log(df / 2)
    mean = np.average(logs, weights=weight)
    scatter = np.average((logs - mean) ** 2, weights=weight) * m / (m - 1)
    excess = max(scatter - special.polygamma(1, df / 2), special.polygamma(1, m / 2))
    d0 = 2 * optimize.brentq(lambda h: special.polygamma(1, h) - excess, 1e-3, m)
    s0_squared = np.exp(mean + special.digamma(d0 / 2) - np.log(d0 / 2))
    least, largest = s0_squared * stats.f.ppf([0.001 / m, 1 - 0.5 / m], df, d0)
    is_ordinary = (least <= s**2) & (s**2 <= largest)
    d0 = d0 * is_ordinary
    return np.sqrt((df * s**2 + d0 * s0_squared) / (df + d0)), df + d0


class Family:
    """Arrays are test x normal x value of the true standard error σ, or broadcast to that."""

    def __init__(self, b, s=None, df=None, chance=1.0):
        """``chance`` is that of a test with p > .05 being reported. Without ``s``, b is t."""
        self.has_se = s is not None
        s = s if self.has_se else np.ones(len(b))
        self.design_df = df or 1e9
        self.cut = stats.t.isf(0.025, self.design_df) * s[:, None, None]
        self.chance, self.m = chance, len(b)
        if df and self.has_se:
            s, df = moderate(s, df, np.where(abs(b) > self.cut[:, 0, 0], 1, 1 / chance))
        self.b, self.s = b[:, None, None], s[:, None, None]
        self.typical = np.mean(s**-2.0) ** -0.5
        self.powers = (1, 0) if np.ptp(s) > 0 else (1,)
        self.sigma, self.sigma_weight = self.s, np.ones(1)
        if df is not None:  # df s² / σ² is a chi-square, here on an even grid of log(σ / s).
            df = np.reshape(df, (-1, 1, 1))
            x = np.linspace(-4, 9, 40) / np.sqrt(2 * df)
            weight = stats.chi2.pdf(df * np.exp(-2 * x), df) * np.exp(-2 * x)
            self.sigma, self.sigma_weight = self.s * np.exp(x), weight / weight.sum(2)[..., None]

    def unit(self, a):
        return self.sigma if a else self.typical

    def estimates(self, a):
        return (self.b / (self.s if a else self.typical)).ravel()

    def of_estimate(self, a, mean, sd):
        """The distribution of b, if θ in the model's unit has these normals."""
        mean, sd = (np.reshape(v, (-1, 1)) * self.unit(a) for v in (mean, sd))
        return norm(mean, np.hypot(sd, self.sigma))

    def likelihood(self, a, mean, sd):
        """L and Z: each test's density, and its chance of being reported, under each normal."""
        b = self.of_estimate(a, mean, sd)
        passes = (self.sigma_weight * (b.sf(self.cut) + b.cdf(-self.cut))).sum(2)
        return (self.sigma_weight * b.pdf(self.b)).sum(2), self.chance + (1 - self.chance) * passes

    def posterior(self, a, mean, sd, error=0.0):
        """Under each normal: the probability of each σ, and the mean and SD of θ given that."""
        weight = self.sigma_weight * self.of_estimate(a, mean, sd).pdf(self.b) + 1e-300
        mean, sd, error = (np.reshape(v, (-1, 1)) * self.unit(a) for v in (mean, sd, error))
        shrinkage = self.sigma**2 / (self.sigma**2 + sd**2)
        variance = (1 - shrinkage) * self.sigma**2 + (shrinkage * error) ** 2
        centre = shrinkage * mean + (1 - shrinkage) * self.b
        return weight / weight.sum(2)[..., None], centre, np.sqrt(variance) + 1e-100

    def mixture(self, a):
        """The log evidence; and the posterior, whose first normal is the point mass."""
        x = self.estimates(a)
        bandwidth = 2 * self.m**-0.2
        ends = np.array([x.min(), x.max()])
        ends = ends if self.chance == 1 else np.array([min(ends[0], 0), max(ends[1], 0)])
        n = int(np.ceil(2 * np.log2(self.m + 1)))
        u = np.linspace(*np.arcsinh(ends / 8), n)
        mean = np.r_[np.zeros(7), 8 * np.sinh(u)]
        centred = np.geomspace(bandwidth, max(abs(x).max(), 2), 6)
        sd = np.r_[0, centred, np.maximum(4 * np.cosh(u) * (u[1] - u[0]), bandwidth)]
        alpha = np.r_[3, [1 / 6] * 6, [1 / n] * n]
        L, Z = self.likelihood(a, mean, sd)

        def loss(logits):
            w = special.softmax(logits)
            penalty = alpha @ np.log(w) - alpha.sum() * np.log((Z + 0.005) @ w).mean()
            return -np.log(L @ w / (Z @ w)).sum() - penalty

        w = special.softmax(optimize.minimize(loss, np.zeros(7 + n), tol=1e-7).x)
        r = L * w / (L @ w)[:, None]
        n_parameters = max(np.trace(np.linalg.solve(r.T @ r + np.diag(alpha), r.T @ r)) - 1, 0)
        weight, centre, spread = self.posterior(a, mean, sd)
        return np.log(L @ w / (Z @ w)).sum() - n_parameters, (r[..., None] * weight, centre, spread)

    def normal(self, a):
        """The log evidence of the random-effects model, and the posterior under it."""
        taus = np.geomspace(0.1, 2 * max(abs(self.estimates(a)).max(), 2), 12)
        borders = np.r_[0, np.sqrt(taus[1:] * taus[:-1]), np.inf]
        log = np.log(np.diff(stats.halfcauchy.cdf(borders)))
        means, errors = np.zeros((2, 12))
        for j, tau in enumerate(taus):

            def loss(mu, tau=tau):
                return -np.log(np.divide(*self.likelihood(a, mu, tau))).sum()

            means[j] = mu = optimize.minimize_scalar(loss, (0, 0.1)).x
            errors[j] = 0.1 / np.sqrt(loss(mu - 0.1) - 2 * loss(mu) + loss(mu + 0.1))
            prior = stats.cauchy.pdf(mu, scale=np.sqrt(1 + tau**2 + errors[j] ** 2))
            log[j] += np.log(prior * np.sqrt(2 * np.pi) * errors[j]) - loss(mu)
        weight, centre, spread = self.posterior(a, means, taus, errors)
        return special.logsumexp(log), (special.softmax(log)[:, None] * weight, centre, spread)

    def average(self):
        """The probability of some effects; and given those, the posterior of each test."""
        of_mixtures = self.m**3 / (self.m**3 + 20**3)
        models = [self.mixture(a) for a in self.powers]
        prior = [of_mixtures / len(models)] * len(models) + [1 - of_mixtures]
        models.append(self.normal(self.powers[-1]))
        log = np.log(prior) + [evidence for evidence, _ in models]
        none = np.log(self.m / 5) + np.log(np.divide(*self.likelihood(1, 0, 0))).sum()
        parts = [
            np.broadcast_arrays(share * weight, centre, sd, self.sigma)
            for share, (_, (weight, centre, sd)) in zip(special.softmax(log), models, strict=True)
        ]
        some = special.expit(special.logsumexp(log) - none)
        return some, np.concatenate(parts, axis=2).reshape(4, self.m, -1)


def power(mean, sd, df):
    """The chance that a t test is significantly positive, if θ / σ is N(mean, sd²)."""
    ratios = np.sqrt(stats.chi2.ppf((np.arange(30) + 0.5) / 30, df) / df)
    needed = stats.t.isf(0.025, df) * ratios[:, None]
    return special.ndtr((mean - needed) / np.hypot(1, sd)).mean(axis=0)


def columns(b, s=None, df=None, chance=1.0, level=0.95, rows=slice(None)):
    """For some tests: local_fsr, the posterior mean and its bounds, the chance of replicating."""
    family = Family(b, s, df, chance)
    some, normals = family.average()
    tail = (1 - level) / 2
    table = []
    for estimate, (weight, mean, sd, sigma) in zip(
        b[rows], normals.swapaxes(0, 1)[rows], strict=True
    ):
        powers = power(np.sign(estimate) * mean / sigma, sd / sigma, family.design_df)
        repeats = some * weight @ powers + (1 - some) * 0.025
        if not family.has_se:
            mean, sd = mean / sigma, sd / sigma

        def below(x, side, weight=weight, mean=mean, sd=sd):
            return weight @ special.ndtr((x - side * mean) / sd)

        def bound(side):
            end = optimize.brentq(lambda x: below(x, side) - tail, -1e3, 1e3)
            return side * (min(end, 0) if 1 - some + some * below(1e-50, side) >= tail else end)

        centre = some * weight @ mean
        wrong = 1 - some + some * below(1e-50, np.sign(centre))
        table.append([wrong, centre, bound(1), bound(-1), repeats])
    return np.array(table)
