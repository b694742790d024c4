"""Signs, sizes and replication: each test's posterior under its family's prior."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Signed, Tests
from pdlfdr.stats.checks.effect_evidence import EffectEvidence
from pdlfdr.stats.effects import fitting, interpolation, points, pooled, posterior, profile
from pdlfdr.stats.effects.bayes import PosteriorOptions
from pdlfdr.stats.effects.families import FittedPriors, Study
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.models import stored_effects
from pdlfdr.stats.models.method import Description, Fit, Method, Outputs, Result
from pdlfdr.stats.models.model import CONFIDENCE, Levels, Listed, Model, SummaryColumns, Totals
from pdlfdr.stats.models.step_function import Isotonic
from pdlfdr.stats.models.uncertainty import Uncertainty

# A larger exaggeration says only that the effects may all be zero, and is given as infinite.
_UNBOUNDED = 50.0
# The fields of a posterior that the local false sign rate needs.
_FOR_SIGNS = ("log_not_positive", "log_not_negative", "mean")


def _points(tests: Tests) -> Points:
    assert tests.signed is not None
    return Points.of(tests.signed, tests.codes)


@dataclass(frozen=True)
class Effects(Model):
    fitted: FittedPriors
    question: PosteriorOptions
    is_ratio: bool
    on_lattice: Bools  # the families whose tests are interpolated
    # What it was fitted to, for the checks and the plot.
    data: Points | None = None

    def score(self, tests: Tests) -> Floats:
        question = self.question._replace(level=None)
        result = posterior.of(self.fitted, _points(tests), question, self.on_lattice, _FOR_SIGNS)
        return result.wrong(result.mean)

    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        assert tests.signed is not None
        has_bounds = "posterior_lower" in names or "posterior_upper" in names
        return self.of_statistics(tests.signed, tests.codes, has_bounds=has_bounds)

    def of_statistics(self, signed: Signed, family: Ints, *, has_bounds: bool) -> dict[str, Floats]:
        """Every column that does not depend on the other tests."""
        given = Points.of(signed, family)
        question = self.question if has_bounds else self.question._replace(level=None)
        fields = (*_FOR_SIGNS, "repeats_up", "repeats_down", *("lower", "upper") * has_bounds)
        result = posterior.of(self.fitted, given, question, self.on_lattice, fields)
        chances = {
            "local_fsr": result.wrong(result.mean),
            "replication_probability": result.repeats(given.t),
        }
        sizes = {"posterior_mean": result.mean}
        if has_bounds:  # Where the effect is almost surely 0, its mean may lie beyond a quantile.
            sizes["posterior_lower"] = np.minimum(result.lower, result.mean)
            sizes["posterior_upper"] = np.maximum(result.upper, result.mean)
        if signed.threshold is not None:
            above, below = posterior.against(self.fitted, given, signed.threshold)
            chances |= {"probability_above": above, "probability_below": below}
        if signed.replication_se is not None:
            level = self.question.level or CONFIDENCE
            success, *ends = posterior.of_repeat(self.fitted, given, signed.replication_se, level)
            chances["replication_probability"] = success
            sizes |= dict(zip(("replication_lower", "replication_upper"), ends, strict=True))
        huge = np.flatnonzero(np.abs(given.t) >= points.LARGEST_T)
        for name, size in sizes.items():
            size[huge] = signed.take(huge).estimate
            with np.errstate(over="ignore"):
                sizes[name] = np.exp(size) if self.is_ratio else size + 0.0  # This turns -0 into 0.
        return chances | sizes

    def for_new_tests(self, tests: Tests | None) -> Self:
        return replace(self, data=None)

    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        return replace(self, question=self.question._replace(level=uncertainty.level))

    def totals(self, listed: Listed, levels: Levels) -> Totals:
        """Each rate is a ratio of two sums over the tests that were run."""
        tests = listed.tests
        given = _points(tests)
        result = posterior.of(self.fitted, given, PosteriorOptions(None), self.on_lattice)
        significant = listed.significant.astype(float)
        # One outlier would decide a ratio of sums of sizes.
        moderated, is_ordinary = self.fitted.prepared(given)
        log_unit = self.fitted.limits.largest_log_se[tests.codes]
        error, estimate, effect = np.zeros((3, len(significant)))
        np.exp(moderated.log_se - log_unit, out=error, where=is_ordinary)
        is_sized = is_ordinary & listed.significant
        np.divide(np.abs(result.estimate), np.exp(log_unit), out=estimate, where=is_sized)
        np.divide(result.size, np.exp(log_unit), out=effect, where=is_sized)
        weight = tests.weights(listed.selection)
        one = np.ones(len(significant))
        wrong, repeats = result.wrong(given.t) * significant, result.repeats(given.t) * significant
        terms = {
            "numerator": np.array([wrong, estimate, repeats, significant]),
            "denominator": np.array([significant, effect, significant, one]),
        }
        terms = {name: rows if weight is None else rows * weight for name, rows in terms.items()}
        terms["significant"] = np.array([significant])
        terms["errors"] = is_sized * np.array([one, error, error**2])
        excess = np.maximum(effect - profile.LARGEST_EFFECT * error, 0)
        terms["off_grid"] = np.array([excess, excess**2])
        terms["df"] = np.array([one, one * 0 if given.df is None else 1 / given.df])
        sums = {name: np.array([tests.sums(row) for row in rows]) for name, rows in terms.items()}
        sums["histograms"] = profile.histograms(
            self.fitted.extent.closed(given), error, self.fitted.study
        )
        if listed.clusters is None:
            return Totals(sums)
        rates = np.nan_to_num(seg.ratio(sums["numerator"], sums["denominator"]), posinf=0)
        influence = terms["numerator"] - rates[:, tests.codes] * terms["denominator"]
        level = levels.confidence or CONFIDENCE
        return Totals(
            sums, inflation=np.array([listed.clusters.inflation(v, level) for v in influence])
        )

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> SummaryColumns:
        """The table of ``replicability``."""
        sums = totals.sums
        study = self.fitted.study
        m = uncertainty.data.observed.m
        rates = seg.ratio(sums["numerator"], sums["denominator"])
        wider = np.ones(rates.shape) * totals.inflation
        # The exaggeration weighs tests by their errors, which is like having fewer (Kish 1965).
        n_sized, errors, squares = sums["errors"]
        wider[profile.EXAGGERATION] *= np.sqrt(np.fmax(seg.ratio(n_sized * squares, errors**2), 1))
        df = np.nan_to_num(seg.ratio(*sums["df"]), nan=np.inf, posinf=np.inf)
        studies = [study]
        if study.chance is not None and study.chance.any():
            # The histogram has an edge at the estimated midpoint, so the ends keep that form.
            studies = [study._replace(chance=1 / s.ratio) for s in uncertainty.extreme_selections]
        profiles = [profile.Profile(sums["histograms"], sums["off_grid"], df, s) for s in studies]
        if study.chance is not None and not study.chance.any():
            # The tests that were not significant cannot be counted.
            rates[profile.POWER] = np.where(m > 0, profiles[0].mean_power(), np.nan)
        critical = critical_z(uncertainty.level) * np.minimum(wider, 1e3)
        # A rate and its interval come from two fits, so the interval is extended to hold the rate.
        held = np.concatenate([rates[None], *(each.bounds(critical) for each in profiles)])
        columns = np.array([rates, held.min(axis=0), held.max(axis=0)])
        exaggeration = columns[:, profile.EXAGGERATION]
        exaggeration[1] = np.minimum(exaggeration[1], _UNBOUNDED)
        exaggeration[exaggeration > _UNBOUNDED] = np.inf
        table: SummaryColumns = {"n_tests": m.astype(np.int64)}
        table["n_significant"] = sums["significant"][0].astype(np.int64)
        for i, name in enumerate(profile.NAMES):
            table |= dict(zip((name, f"{name}_lower", f"{name}_upper"), columns[:, i], strict=True))
        return table


@dataclass(frozen=True)
class Distributions(Effects):
    """The same model, whose summary is that of ``fit_effects``."""

    def totals(self, listed: Listed, levels: Levels) -> Totals:
        if listed.clusters is None:
            return Totals({})
        assert self.data is not None
        estimates = pooled.fit(self.fitted, self.data)
        level = levels.confidence or CONFIDENCE
        given = _points(listed.tests)
        return Totals(
            {}, inflation=pooled.inflation(self.fitted, given, listed.clusters, level, estimates)
        )

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> SummaryColumns:
        """The pooled effect and τ; and in the column "stored", each family's distribution."""
        assert self.data is not None
        fitted, study = self.fitted, self.fitted.study
        fits = [pooled.fit(fitted, self.data)]
        if study.chance is not None and study.chance.any():
            ends = (study._replace(chance=1 / s.ratio) for s in uncertainty.extreme_selections)
            fits += [pooled.fit(fitted._replace(study=end), self.data) for end in ends]
        mean, error, sd = np.swapaxes(fits, 0, 1)
        margin = critical_z(uncertainty.level) * error * totals.inflation
        means = np.array([mean[0], (mean - margin).min(axis=0), (mean + margin).max(axis=0)])
        with np.errstate(over="ignore"):
            means = np.exp(means) if self.is_ratio else means
        table: SummaryColumns = {"n_tests": uncertainty.data.observed.m.astype(np.int64)}
        table |= dict(
            zip(("effect_mean", "effect_mean_lower", "effect_mean_upper"), means, strict=True)
        )
        stored = np.array(stored_effects.dump(fitted, self.on_lattice))
        return table | {"effect_sd": sd[0], "stored": stored}


@dataclass(frozen=True)
class _BinnedEstimates:
    """The tests of the small families, and the cells of the large ones."""

    data: Points
    sizes: Floats  # of the whole families
    has_se: bool

    @classmethod
    def of(cls, sizes: Floats, tests: Tests) -> _BinnedEstimates:
        assert tests.signed is not None
        return cls(points.compact(_points(tests), sizes), sizes, tests.signed.se is not None)

    def __add__(self, other: _BinnedEstimates) -> _BinnedEstimates:
        return replace(self, data=points.compact(points.join([self.data, other.data]), self.sizes))

    def __len__(self) -> int:
        return len(self.data.t)


def _only_pass(fit: Fit) -> Callable[[Tests], _BinnedEstimates]:
    return partial(_BinnedEstimates.of, fit.observed.present)


@dataclass(frozen=True)
class OfEffects(Method):
    signed: bool  # whether the signs of the statistics were recorded
    shrink: bool
    question: PosteriorOptions
    is_ratio: bool
    moderate: bool | None
    model: type[Effects] = Effects

    outputs = Outputs(
        Result.EFFECTS,
        (
            "local_fsr",
            "s_value",
            "posterior_mean",
            "posterior_lower",
            "posterior_upper",
            "replication_probability",
        ),
        running_means={"s_value": "local_fsr"},
    )
    lacks = ("pi0", "method", "p_lower", "covariates", "controls")
    uses_clusters = True
    passes = (_only_pass,)

    @property
    def pools(self) -> bool:
        return self.shrink

    @property
    def of_p_alone(self) -> Method:
        return Isotonic()

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        if options["result"] is not Result.EFFECTS:
            return so_far
        is_ratio = options["log"] or any(options[k] is not None for k in ("log_se", "ratio_se"))
        least = options["min_effect"]
        if is_ratio and least is not None and least < 1:
            raise ValueError(
                f"min_effect={least:g} must be a ratio of 1 or more, since the estimates are "
                "ratios. It counts in both directions: 1.25 stands for 0.8 too."
            )
        least = 0.0 if least is None else float(np.log(least) if is_ratio else least)
        question = PosteriorOptions(options["confidence"], least)
        return cls(options["signed"], options["shrink"], question, is_ratio, options["moderate"])

    def evidence(self, fit: Fit, n_families: float) -> list[object]:
        model = fit.model
        assert isinstance(model, Effects)
        assert model.data is not None
        return [EffectEvidence(model.fitted, model.data, self.question, n_families)]

    def describe(self) -> Description:
        how = "by empirical Bayes (Stephens 2017)" + ", from absolute values" * (not self.signed)
        how += ", with the families borrowing strength from each other" * self.shrink
        return Description(how, references=("Stephens (2017), Biostatistics 18, 275-294.",))

    def _study(self, fit: Fit, *, has_se: bool) -> Study:
        """What the fit knows of how its tests were selected."""
        reporting = fit.reporting
        observed = fit.observed
        study = Study(observed.n_families, has_se, self.signed, self.shrink, moderate=self.moderate)
        if fit.tests is not None and fit.tests.clusters is not None:
            clusters = Clusters(fit.tests.clusters, fit.tests.codes, study.n_families)
            design_effect = fitting.design_effect(_points(fit.tests), clusters, study.n_families)
            study = study._replace(design_effect=design_effect)
        none = np.zeros(observed.n_families)
        if reporting.has_absent:
            cut = np.maximum(observed.largest, reporting.selected_below or 1e-300)
            return study._replace(cut=cut, chance=none, n_absent=observed.m - observed.present)
        if reporting.selected_below:
            return study._replace(cut=none + reporting.selected_below, chance=none)
        if reporting.selection_at is None:
            return study
        ratio, midpoint, width = fit.selection
        return study._replace(cut=midpoint, chance=1 / ratio, width=width)

    def fit(self, fit: Fit) -> Effects:
        cells = fit.counts
        if not isinstance(cells, _BinnedEstimates):
            assert fit.tests is not None
            cells = _BinnedEstimates.of(fit.tests.counts, fit.tests)
        fitted = fitting.fit(cells.data, self._study(fit, has_se=cells.has_se))
        on_lattice = interpolation.pays(cells.data, fit.observed.n_families)
        return self.model(fitted, self.question, self.is_ratio, on_lattice, cells.data)
