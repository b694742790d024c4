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

# An exaggeration ratio above this says only that the effects may all be zero, so it is reported as
# infinite.
_UNBOUNDED = 50.0
# The local false sign rate needs these fields of a posterior.
_FOR_SIGNS = ("log_not_positive", "log_not_negative", "mean")


def _points(tests: Tests) -> Points:
    assert tests.signed is not None
    return Points.of(tests.signed, tests.codes)


@dataclass(frozen=True)
class Effects(Model):
    """This model is each family's fitted distribution of true effects, used as a prior."""

    fitted: FittedPriors
    question: PosteriorOptions
    is_ratio: bool
    # This marks the families whose posteriors are interpolated from a grid, to save time.
    on_lattice: Bools
    # These are the data that were fitted, which the checks and the plot need.
    data: Points | None = None

    def score(self, tests: Tests) -> Floats:
        options = self.question._replace(level=None)
        result = posterior.of(self.fitted, _points(tests), options, self.on_lattice, _FOR_SIGNS)
        return result.wrong(result.mean)

    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        assert tests.signed is not None
        has_bounds = "posterior_lower" in names or "posterior_upper" in names
        return self.of_statistics(tests.signed, tests.codes, has_bounds=has_bounds)

    def of_statistics(self, signed: Signed, family: Ints, *, has_bounds: bool) -> dict[str, Floats]:
        """Return every column that does not depend on the other tests."""
        observed = Points.of(signed, family)
        options = self.question if has_bounds else self.question._replace(level=None)
        fields = (*_FOR_SIGNS, "repeats_up", "repeats_down", *("lower", "upper") * has_bounds)
        result = posterior.of(self.fitted, observed, options, self.on_lattice, fields)
        chances = {
            "local_fsr": result.wrong(result.mean),
            "replication_probability": result.repeats(observed.t),
        }
        sizes = {"posterior_mean": result.mean}
        # Where the effect is almost surely 0, its posterior mean may lie outside the quantiles. The
        # interval is then widened to hold the mean.
        if has_bounds:
            sizes["posterior_lower"] = np.minimum(result.lower, result.mean)
            sizes["posterior_upper"] = np.maximum(result.upper, result.mean)
        if signed.threshold is not None:
            above, below = posterior.against(self.fitted, observed, signed.threshold)
            chances |= {"probability_above": above, "probability_below": below}
        if signed.replication_se is not None:
            level = self.question.level or CONFIDENCE
            success, *ends = posterior.of_repeat(
                self.fitted, observed, signed.replication_se, level
            )
            chances["replication_probability"] = success
            sizes |= dict(zip(("replication_lower", "replication_upper"), ends, strict=True))
        huge = np.flatnonzero(np.abs(observed.t) >= points.LARGEST_T)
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
        """Return the sums from which the rates of ``replicability`` are computed.

        Each rate is a ratio of two sums over the tests that were run, so rows are weighted for
        selection. The sums "numerator" and "denominator" have shape (4, n_families), for

            sign error rate    Σ P(wrong sign) / number significant
            exaggeration       Σ |estimate| / Σ E|effect|
            replication rate   Σ P(replication) / number significant
            power              number significant / number of tests

        The sums in the first three run over the significant tests, and the probabilities and
        expectations are posterior ones. The other entries serve the intervals.
        """
        tests = listed.tests
        observed = _points(tests)
        result = posterior.of(self.fitted, observed, PosteriorOptions(None), self.on_lattice)
        significant = listed.significant.astype(float)
        # A single outlier could dominate the exaggeration, so outliers are left out of it. Sizes
        # are measured in a common unit for each family, so that they do not overflow.
        moderated, is_ordinary = self.fitted.prepared(observed)
        log_unit = self.fitted.limits.largest_log_se[tests.codes]
        se, estimate, effect = np.zeros((3, len(significant)))
        np.exp(moderated.log_se - log_unit, out=se, where=is_ordinary)
        counts_for_size = is_ordinary & listed.significant
        np.divide(np.abs(result.estimate), np.exp(log_unit), out=estimate, where=counts_for_size)
        np.divide(result.size, np.exp(log_unit), out=effect, where=counts_for_size)
        weight = tests.weights(listed.selection)
        ones = np.ones(len(significant))
        wrong_sign, repeats = (
            result.wrong(observed.t) * significant,
            result.repeats(observed.t) * significant,
        )
        terms = {
            "numerator": np.array([wrong_sign, estimate, repeats, significant]),
            "denominator": np.array([significant, effect, significant, ones]),
        }
        terms = {name: rows if weight is None else rows * weight for name, rows in terms.items()}
        terms["significant"] = np.array([significant])
        terms["errors"] = counts_for_size * np.array([ones, se, se**2])
        excess = np.maximum(effect - profile.LARGEST_EFFECT * se, 0)
        terms["off_grid"] = np.array([excess, excess**2])
        terms["df"] = np.array([ones, ones * 0 if observed.df is None else 1 / observed.df])
        sums = {name: np.array([tests.sums(row) for row in rows]) for name, rows in terms.items()}
        sums["histograms"] = profile.histograms(
            self.fitted.extent.closed(observed), se, self.fitted.study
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
        """Return the table of ``replicability``: each rate, with its interval.

        The rates are the ratios that ``totals`` defines. The intervals come from the profile
        likelihood in ``effects.profile``. They are widened for clusters, and cover both ends of the
        interval of an estimated selection ratio.
        """
        sums = totals.sums
        study = self.fitted.study
        m = uncertainty.data.observed.m
        rates = seg.ratio(sums["numerator"], sums["denominator"])
        inflation = np.ones(rates.shape) * totals.inflation
        # The exaggeration weights tests by their standard errors. Unequal weights lower the
        # effective number of tests (Kish 1965), which widens the interval.
        n_sized, errors, squares = sums["errors"]
        inflation[profile.EXAGGERATION] *= np.sqrt(
            np.fmax(seg.ratio(n_sized * squares, errors**2), 1)
        )
        df = np.nan_to_num(seg.ratio(*sums["df"]), nan=np.inf, posinf=np.inf)
        studies = [study]
        if study.chance is not None and study.chance.any():
            # Only the ratio is varied. The histogram has an edge at the estimated midpoint of the
            # selection, so the midpoint and the width must stay as estimated.
            studies = [study._replace(chance=1 / s.ratio) for s in uncertainty.extreme_selections]
        profiles = [profile.Profile(sums["histograms"], sums["off_grid"], df, s) for s in studies]
        if study.chance is not None and not study.chance.any():
            # Only significant tests were reported, so power cannot be counted and comes from the
            # model.
            rates[profile.POWER] = np.where(m > 0, profiles[0].mean_power(), np.nan)
        critical = critical_z(uncertainty.level) * np.minimum(inflation, 1e3)
        # A rate and its interval come from two fits, so the interval is extended to hold the rate.
        candidates = np.concatenate(
            [rates[None], *(likelihood.bounds(critical) for likelihood in profiles)]
        )
        columns = np.array([rates, candidates.min(axis=0), candidates.max(axis=0)])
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
    """This is the same model as ``Effects``, with the summary that ``fit_effects`` needs."""

    def totals(self, listed: Listed, levels: Levels) -> Totals:
        if listed.clusters is None:
            return Totals({})
        assert self.data is not None
        estimates = pooled.fit(self.fitted, self.data)
        level = levels.confidence or CONFIDENCE
        observed = _points(listed.tests)
        return Totals(
            {}, inflation=pooled.inflation(self.fitted, observed, listed.clusters, level, estimates)
        )

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> SummaryColumns:
        """Return each family's mean effect with its interval, and the SD τ of its effects.

        The interval is mean ± z · standard error · inflation, where z is the normal quantile. It
        covers both ends of the interval of an estimated selection ratio. For ratios, the mean and
        its bounds are exponentiated. The column "stored" holds each family's distribution.
        """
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
    """This class holds small families test by test, and large families in bins."""

    data: Points
    sizes: Floats  # These are the sizes of the families in the whole table, not in one piece.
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
    signed: bool  # This is true if the signs of the statistics were recorded.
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
        min_effect = options["min_effect"]
        if is_ratio and min_effect is not None and min_effect < 1:
            raise ValueError(
                f"min_effect={min_effect:g} must be a ratio of 1 or more, since the estimates are "
                "ratios. It counts in both directions: 1.25 stands for 0.8 too."
            )
        min_effect = (
            0.0 if min_effect is None else float(np.log(min_effect) if is_ratio else min_effect)
        )
        posterior_options = PosteriorOptions(options["confidence"], min_effect)
        return cls(
            options["signed"], options["shrink"], posterior_options, is_ratio, options["moderate"]
        )

    def evidence(self, fit: Fit, n_families: float) -> list[object]:
        model = fit.model
        assert isinstance(model, Effects)
        assert model.data is not None
        printed = fit.as_printed.observed, fit.as_printed.reporting
        return [EffectEvidence(model.fitted, model.data, self.question, n_families, printed)]

    def describe(self) -> Description:
        how = "by empirical Bayes (Stephens 2017)" + ", from absolute values" * (not self.signed)
        how += ", with the families borrowing strength from each other" * self.shrink
        return Description(how, references=("Stephens (2017), Biostatistics 18, 275-294.",))

    def _study(self, fit: Fit, *, has_se: bool) -> Study:
        """Return the settings of the fit, with what is known of how its tests were selected."""
        reporting = fit.reporting
        observed = fit.observed
        study = Study(observed.n_families, has_se, self.signed, self.shrink, moderate=self.moderate)
        if fit.tests is not None and fit.tests.clusters is not None:
            clusters = Clusters(fit.tests.clusters, fit.tests.codes, study.n_families)
            design_effect = fitting.design_effect(_points(fit.tests), clusters, study.n_families)
            study = study._replace(design_effect=design_effect)
        zeros = np.zeros(observed.n_families)
        if reporting.has_absent:
            cut = np.maximum(observed.largest, reporting.selected_below or 1e-300)
            return study._replace(cut=cut, chance=zeros, n_absent=observed.m - observed.present)
        if reporting.selected_below:
            return study._replace(cut=zeros + reporting.selected_below, chance=zeros)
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
