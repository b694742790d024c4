"""Signs, sizes and replication: each test's posterior under its family's prior."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Signed, Tests
from pdlfdr.stats.effects import families, moderation, profile
from pdlfdr.stats.effects.posterior import Posterior
from pdlfdr.stats.effects.prior import Selection
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.models.base import (
    SIGNIFICANCE,
    Fit,
    Levels,
    Listed,
    Method,
    Model,
    Result,
    Table,
    Totals,
)
from pdlfdr.stats.models.curves import Curve, Isotonic
from pdlfdr.stats.models.stored import Json, dump_tree, load_tree

if TYPE_CHECKING:
    from pdlfdr.stats.models.uncertainty import Uncertainty

# The mean over a null's z is taken at so many of its quantiles, for two good digits.
_NULL_QUANTILES = 64


class Parameters(NamedTuple):
    """What was learnt of the families."""

    priors: families.Fitted
    variances: moderation.Variances | None
    # The z of a t gets the signs right, but packs strong estimates together and shrinks them too
    # much. So sizes have priors of their own, from the estimates and their moderated errors.
    size_priors: families.Fitted | None


def _moderated(tests: Tests, variances: moderation.Variances | None) -> Signed:
    assert tests.signed is not None
    t, df, se = tests.signed
    if variances is not None and se is not None and df is not None:
        se, df = variances.moderate(se, df, tests.codes)
        t = tests.signed.estimate / se
    return Signed(np.clip(t, -1e100, 1e100), df, se)


def _log_se(signed: Signed) -> Floats:
    return np.zeros(len(signed.statistic)) if signed.se is None else np.log(signed.se)


def _cut(tests: Tests) -> float:
    return critical_z(1 - (tests.reporting.cut_off or SIGNIFICANCE))


@dataclass(frozen=True)
class Effects(Model):
    parameters: Parameters
    level: float
    is_ratio: bool

    def _posterior(self, tests: Tests) -> tuple[Posterior, Floats, Floats]:
        """Each test's posterior in standard errors, its z, and its standard error."""
        assert tests.signed is not None
        priors, variances, size_priors = self.parameters
        signed = _moderated(tests, variances)
        z = signed.z()
        log_se = _log_se(signed)
        posterior = priors.posterior(z, log_se, tests.codes, self.level)
        se = np.exp(log_se) if signed.se is None else signed.se
        if size_priors is None:
            # A t is fitted as the z with the same p-value, and this takes the results back.
            return posterior, z, np.where(np.abs(z) > 1e-6, seg.ratio(tests.signed.estimate, z), se)
        sizes = size_priors.posterior(signed.statistic, log_se, tests.codes, self.level)
        own = {name: getattr(sizes, name) for name in ("mean", "lower", "upper", "size")}
        return posterior._replace(**own), z, se

    def score(self, tests: Tests) -> Floats:
        return self.columns(tests, ["local_fsr"])["local_fsr"]

    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        posterior, z, se = self._posterior(tests)
        columns = {"local_fsr": posterior.wrong(posterior.mean)}
        for name in ("mean", "lower", "upper"):
            size = se * getattr(posterior, name) + 0.0
            with np.errstate(over="ignore"):
                columns[f"posterior_{name}"] = np.exp(size) if self.is_ratio else size
        return columns | {"replication_probability": posterior.repeats(z)}

    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        return replace(self, level=uncertainty.level)

    def integral(self, tests: Tests) -> Floats:
        from scipy.special import ndtri, stdtrit

        assert tests.signed is not None
        df = tests.signed.df
        total = np.zeros(len(tests.x))
        for share in (np.arange(_NULL_QUANTILES) + 0.5) / _NULL_QUANTILES:
            t = total * 0 + (ndtri(share) if df is None else stdtrit(df, share))
            total += self.score(replace(tests, signed=tests.signed._replace(statistic=t)))
        return total / _NULL_QUANTILES

    def totals(self, listed: Listed, levels: Levels) -> Totals:
        """Each rate is a ratio of two sums over the tests that were run."""
        tests = listed.tests
        assert tests.signed is not None
        posterior, z, se = self._posterior(tests)
        significant = listed.significant.astype(float)
        every = np.ones(len(z))
        weight = tests.weights(listed.ratio)
        weight = every if weight is None else weight
        tops = [posterior.wrong(z), np.abs(tests.signed.estimate), posterior.repeats(z), every]
        top = np.array(tops) * significant * weight
        bottoms = [significant, significant * posterior.size * se, significant, every]
        bottom = np.array(bottoms) * weight
        cut = _cut(tests)
        size = np.abs(z) if tests.reporting.selected_below is None else np.maximum(np.abs(z), cut)
        relative = se / se.max(initial=0)
        sums = {
            "significant": tests.sums(significant),
            "top": np.array([tests.sums(one) for one in top]),
            "bottom": np.array([tests.sums(one) for one in bottom]),
            # The exaggeration with each test in its own standard errors, which is what gets bounds.
            "in_errors": np.array([tests.sums(top[1] / se), tests.sums(bottom[1] / se)]),
            "errors": np.array([tests.sums(relative), tests.sums(relative**2)]),
            "histogram": profile.histogram(size, tests.codes, tests.n_families, cut),
        }
        if listed.clusters is None:
            return Totals(sums)
        rates = np.nan_to_num(seg.ratio(sums["top"], sums["bottom"]), posinf=0)
        influence = top - rates[:, tests.codes] * bottom
        inflation = np.array([listed.clusters.inflation(one, self.level) for one in influence])
        return Totals(sums, inflation=inflation)

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> Table:
        """The table of ``replicability``."""
        fit = uncertainty.fit
        assert fit.tests is not None
        sums = totals.sums
        m = fit.observed.m
        cut = _cut(fit.tests)
        rates = seg.ratio(sums["top"], sums["bottom"])
        wider = np.ones(rates.shape) * totals.inflation
        # The exaggeration weighs tests by their errors, which is like having fewer (Kish 1965).
        wider[1] *= np.sqrt(np.fmax(seg.ratio(m * sums["errors"][1], sums["errors"][0] ** 2), 1))
        is_cut = fit.reporting.selected_below is not None
        profiles = [
            profile.Profile(sums["histogram"], cut, (not is_cut) / ratio)
            for ratio in uncertainty.extreme_ratios
        ]
        if is_cut:  # the tests that were not significant cannot be counted
            rates[3] = np.where(m > 0, profiles[0].estimates()[3], np.nan)
        critical = critical_z(self.level) * np.minimum(wider, 1e3)
        bounds = np.array([one.bounds(critical) for one in profiles])
        lower = bounds[:, 0].min(axis=0)
        upper = bounds[:, 1].max(axis=0)
        for end in (lower, upper):
            end[1] *= rates[1] / seg.ratio(*sums["in_errors"])
        table: Table = {"n_tests": m.astype(np.int64)}
        table["n_significant"] = sums["significant"].astype(np.int64)
        for i, name in enumerate(profile.NAMES):
            table[name] = rates[i]
            table[f"{name}_lower"] = np.minimum(lower[i], rates[i])
            table[f"{name}_upper"] = np.maximum(upper[i], rates[i])
        return table

    def stored(self) -> dict[str, Json]:
        return {"effects": [dump_tree(self.parameters), self.level, self.is_ratio]}


@dataclass(frozen=True)
class OfEffects(Method):
    signed: bool  # whether the signs of the statistics were recorded
    level: float
    is_ratio: bool

    result = Result.EFFECTS
    example: ClassVar[Mapping[str, object]] = {"z": "z"}
    column_names = (
        "local_fsr",
        "s_value",
        "posterior_mean",
        "posterior_lower",
        "posterior_upper",
        "replication_probability",
    )
    running_means: ClassVar[Mapping[str, str]] = {"s_value": "local_fsr"}
    refuses: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("pi0", "method", "decimals", "p_lower", "covariates", "n_tests", "shrink"),
        "it is an option of the local FDR",
    )
    needs_rows = ("Fitting effects", "partition by family and use map_partitions, or fit a sample")

    @property
    def of_p_alone(self) -> Method:
        return Isotonic()

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        if options["result"] is not Result.EFFECTS:
            return so_far
        is_ratio = options["log"] or options["log_se"] is not None
        return cls(options["signed"], options["confidence"], is_ratio)

    def curve(self, fit: Fit) -> Curve:
        return self.of_p_alone.curve(fit)

    def model(self, fit: Fit) -> Effects:
        tests = fit.tests
        assert tests is not None
        assert tests.signed is not None
        _, df, se = tests.signed
        reporting = fit.reporting
        selection = variances = size_priors = None
        if reporting.cut_off is not None:
            # Selection acted on the p-values as they were, so they are left as they are.
            selection = Selection(_cut(tests), (not reporting.selected_below) / fit.selection_ratio)
        elif se is not None and df is not None:
            variances = moderation.fit(se, df, tests.codes, tests.n_families)
        signed = _moderated(tests, variances)
        rest = _log_se(signed), tests.codes, tests.n_families, self.signed, selection
        if variances is not None:
            size_priors = families.fit(signed.statistic, *rest)
        parameters = Parameters(families.fit(signed.z(), *rest), variances, size_priors)
        return Effects(parameters, self.level, self.is_ratio)

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Model) -> Model:
        if document.get("effects") is None:
            return so_far
        parameters, level, is_ratio = document["effects"]
        return Effects(load_tree(parameters, Parameters), level, is_ratio)
