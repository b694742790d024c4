"""Signs, sizes and replication: each test's posterior under its family's prior."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.effects import fitting, points, posterior, profile
from pdlfdr.stats.effects.families import Fitted, Study
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.effects.posterior import Question
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.models.base import (
    CONFIDENCE,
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
# A larger exaggeration says only that the effects may all be zero, and is given as infinite.
_UNBOUNDED = 50.0
# A rate and its interval come from two fits. Where they nearly disagree, the interval is extended
# to this share of its width beyond the rate.
_MARGIN = 0.15
_EXAGGERATION = profile.NAMES.index("exaggeration")
_POWER = profile.NAMES.index("mean_power")
# The fields of a posterior that the local false sign rate needs.
_FOR_SIGNS = ("log_not_positive", "log_not_negative", "mean")


def _points(tests: Tests) -> Points:
    assert tests.signed is not None
    return Points.of(tests.signed, tests.codes)


@dataclass(frozen=True)
class Effects(Model):
    fitted: Fitted
    question: Question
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
        question = self.question if has_bounds else self.question._replace(level=None)
        fields = (*_FOR_SIGNS, "repeats_up", "repeats_down", *("lower", "upper") * has_bounds)
        result = posterior.of(self.fitted, _points(tests), question, self.on_lattice, fields)
        t = tests.signed.statistic
        columns = {"local_fsr": result.wrong(result.mean)}
        huge = np.flatnonzero(np.abs(t) >= points.LARGEST_T)
        for name in ("mean", "lower", "upper")[: 3 if has_bounds else 1]:
            size = getattr(result, name) + 0.0  # which turns -0 into 0
            size[huge] = tests.signed.take(huge).estimate
            with np.errstate(over="ignore"):
                columns[f"posterior_{name}"] = np.exp(size) if self.is_ratio else size
        return columns | {"replication_probability": result.repeats(t)}

    def for_new_tests(self, fit: Fit) -> Self:
        return replace(self, data=None)

    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        return replace(self, question=self.question._replace(level=uncertainty.level))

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
        given = _points(tests)
        result = posterior.of(self.fitted, given, Question(None), self.on_lattice)
        significant = listed.significant.astype(float)
        # One outlier would decide a ratio of sums of sizes.
        sized = significant * self.fitted.prepared(given)[1]
        se = np.where(sized > 0, np.exp(given.log_se), 1)
        size = np.where(sized > 0, np.abs(given.t), 0)
        effect = np.where(sized > 0, result.size, 0)
        weight = tests.weights(listed.ratio)
        weight = np.ones(len(se)) if weight is None else weight
        wrong = result.wrong(given.t) * significant
        top = np.array([wrong, size * se, result.repeats(given.t) * significant, significant])
        bottom = np.array([significant, effect, significant, np.ones(len(se))])
        relative = sized * se / np.exp(self.fitted.limits.largest_log_se)[tests.codes]
        terms = {
            "top": top * weight,
            "bottom": bottom * weight,
            "significant": np.array([significant, sized]),
            # The exaggeration as the profile sees it: in standard errors, and within its grid.
            "in_errors": np.minimum([size, effect / se], profile.LARGEST_EFFECT) * weight,
            "errors": np.array([relative, relative**2]),
            "df": np.array([np.ones(len(se)), se * 0 if given.df is None else 1 / given.df]),
        }
        sums = {name: np.array([tests.sums(row) for row in rows]) for name, rows in terms.items()}
        sums["histogram"] = profile.histogram(given.z, tests.codes, self.fitted.study)
        if listed.clusters is None:
            return Totals(sums)
        rates = np.nan_to_num(seg.ratio(sums["top"], sums["bottom"]), posinf=0)
        influence = terms["top"] - rates[:, tests.codes] * terms["bottom"]
        level = levels.confidence or CONFIDENCE
        return Totals(
            sums, inflation=np.array([listed.clusters.inflation(v, level) for v in influence])
        )

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> Table:
        """The table of ``replicability``."""
        sums = totals.sums
        study = self.fitted.study
        m = uncertainty.fit.observed.m
        n_significant, n_sized = sums["significant"]
        rates = seg.ratio(sums["top"], sums["bottom"])
        wider = np.ones(rates.shape) * totals.inflation
        # The exaggeration weighs tests by their errors, which is like having fewer (Kish 1965).
        unequal = seg.ratio(n_sized * sums["errors"][1], sums["errors"][0] ** 2)
        wider[_EXAGGERATION] *= np.sqrt(np.fmax(unequal, 1))
        df = np.nan_to_num(seg.ratio(*sums["df"]), nan=np.inf, posinf=np.inf)
        studies = [study]
        if study.chance is not None and study.chance.any():
            studies = [study._replace(chance=1 / ratio) for ratio in uncertainty.extreme_ratios]
        profiles = [profile.Profile(sums["histogram"], df, one) for one in studies]
        if study.chance is not None and not study.chance.any():
            # The tests that were not significant cannot be counted.
            rates[_POWER] = np.where(m > 0, profiles[0].estimates()[_POWER], np.nan)
        critical = critical_z(uncertainty.level) * np.minimum(wider, 1e3)
        bounds = np.array([one.bounds(critical) for one in profiles])
        ends = np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)])
        ends[:, _EXAGGERATION] **= _stretch(rates[_EXAGGERATION], seg.ratio(*sums["in_errors"]))
        table: Table = {"n_tests": m.astype(np.int64)}
        table["n_significant"] = n_significant.astype(np.int64)
        for i, name in enumerate(profile.NAMES):
            columns = _with_interval(rates[i], *ends[:, i], is_share=i != _EXAGGERATION)
            table |= dict(zip((name, f"{name}_lower", f"{name}_upper"), columns, strict=True))
        return table

    def stored(self) -> dict[str, Json]:
        return {
            "effects": [
                dump_tree(self.fitted),
                self.question,
                self.is_ratio,
                self.on_lattice.tolist(),
            ]
        }


def _stretch(exaggeration: Floats, in_errors: Floats) -> Floats:
    """The power that takes the exaggeration in standard errors to that in the estimates' unit."""
    both = (exaggeration > 1) & (in_errors > 1) & (in_errors < _UNBOUNDED)
    logs = (np.log(np.where(both, values, 2)) for values in (exaggeration, in_errors))
    return np.clip(next(logs) / next(logs), 0.1, 3)


def _with_interval(rate: Floats, lower: Floats, upper: Floats, *, is_share: bool) -> list[Floats]:
    if not is_share:  # the margin is taken on the log scale
        logs = np.log(np.clip([rate, lower, upper], 1e-3, _UNBOUNDED * 2))
        margin = _MARGIN * (logs[2] - logs[1])
        values = np.exp(
            [logs[0], np.minimum(logs[1], logs[0] - margin), np.maximum(logs[2], logs[0] + margin)]
        )
        values[1] = np.minimum(values[1], _UNBOUNDED)
        return list(np.where(values > _UNBOUNDED, np.inf, values))
    margin = _MARGIN * (upper - lower)
    lower = np.minimum(lower, np.maximum(rate - margin, rate / 2))
    return [rate, lower, np.maximum(upper, np.minimum(rate + margin, (1 + rate) / 2))]


@dataclass(frozen=True)
class _Cells:
    """The tests of the small families, and the cells of the large ones."""

    data: Points
    sizes: Floats  # of the whole families
    has_se: bool

    @classmethod
    def of(cls, sizes: Floats, tests: Tests) -> _Cells:
        assert tests.signed is not None
        return cls(points.compact(_points(tests), sizes), sizes, tests.signed.se is not None)

    def __add__(self, other: _Cells) -> _Cells:
        return replace(self, data=points.compact(points.join([self.data, other.data]), self.sizes))

    def __len__(self) -> int:
        return len(self.data.t)


@dataclass(frozen=True)
class OfEffects(Method):
    signed: bool  # whether the signs of the statistics were recorded
    shrink: bool
    question: Question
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
    lacks = ("pi0", "method", "decimals", "p_lower", "covariates", "controls")
    n_passes = 1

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
        question = Question(options["confidence"], least)
        return cls(options["signed"], options["shrink"], question, is_ratio)

    def curve(self, fit: Fit) -> Curve:
        return self.of_p_alone.curve(fit)

    def study(self, fit: Fit, *, has_se: bool) -> Study:
        """What the fit knows of how its tests were selected."""
        reporting = fit.reporting
        observed = fit.observed
        study = Study(observed.n_families, has_se, self.signed, self.shrink)
        none = np.zeros(observed.n_families)
        if reporting.has_absent:
            cut = np.maximum(observed.largest, reporting.selected_below or 1e-300)
            return study._replace(cut=cut, chance=none, n_absent=observed.m - observed.present)
        if reporting.cut_off is None:
            return study
        chance = none if reporting.selected_below else 1 / fit.selection_ratio
        return study._replace(cut=none + reporting.cut_off, chance=chance)

    def counter(self, fit: Fit) -> Callable[[Tests], _Cells]:
        return partial(_Cells.of, fit.observed.present)

    def model(self, fit: Fit) -> Effects:
        cells = fit.counts
        if not isinstance(cells, _Cells):
            assert fit.tests is not None
            cells = _Cells.of(fit.tests.counts, fit.tests)
        fitted = fitting.fit(cells.data, self.study(fit, has_se=cells.has_se))
        on_lattice = posterior.suits_lattice(cells.data, fit.observed.n_families)
        return Effects(fitted, self.question, self.is_ratio, on_lattice, cells.data)

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Model) -> Model:
        if document.get("effects") is None:
            return so_far
        fitted, question, is_ratio, on_lattice = document["effects"]
        return Effects(
            load_tree(fitted, Fitted), Question(*question), is_ratio, np.array(on_lattice, bool)
        )
