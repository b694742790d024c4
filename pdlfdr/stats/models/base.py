"""What every model and every way of fitting offers, and the fit that joins them to the data.

A ``Method`` is a way of fitting. Its ``Model`` is the result, for all families at once: it holds
none of the data, and gives each test's columns from that test's row alone. ``registry.py`` lists
the methods. The engine and the Dask code know only the two interfaces here.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, list_means
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.spreading import Imputation
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation import isotonic, pi0, selection
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.estimation.selection import Ratio
from pdlfdr.stats.models.stored import Json
from pdlfdr.stats.paper import ALPHA

if TYPE_CHECKING:
    from pdlfdr.stats.models.curves import Curve
    from pdlfdr.stats.models.uncertainty import Uncertainty

# A limit that keeps the weighted counts exact in float64. No literature comes near it.
LARGEST_RATIO = 1e6
# The usual threshold of significance.
SIGNIFICANCE = 0.05
# The usual level of an interval.
CONFIDENCE = 0.95

# The columns of a table with a row for each family.
Table: TypeAlias = dict[str, Floats | NDArray[np.int64]]


class Result(Flag):
    """What a call states. Each check says which of these its finding spoils."""

    P_VALUES = auto()
    LOCAL_FDR = auto()
    EFFECTS = auto()


@dataclass(frozen=True)
class Levels:
    """The thresholds at which a summary is read."""

    alpha: float = ALPHA
    significance: float = SIGNIFICANCE
    confidence: float | None = None


class Listed(NamedTuple):
    """Some tests, with what their table says of them. They may be one piece of a larger table."""

    tests: Tests
    printed: Floats  # each p-value as it was given; NaN for a bound
    significant: Bools  # whether that is at most ``Levels.significance``
    ratio: Floats  # the selection ratio of each family
    n_missing: Floats  # each family's rows that are no tests
    clusters: Clusters | None


@dataclass(frozen=True)
class Totals:
    """Per family, what a summary needs of the tests one by one. Those of pieces add up."""

    sums: Mapping[str, Floats]
    maxima: Mapping[str, Floats] = field(default_factory=dict)
    # How much clusters widen the intervals of the rates. A table with clusters is never in pieces.
    inflation: Floats | float = 1.0

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            {name: values + other.sums[name] for name, values in self.sums.items()},
            {name: np.fmax(values, other.maxima[name]) for name, values in self.maxima.items()},
        )


class Counts(Protocol):
    """Some tests, counted in cells. ``len`` gives the number of cells."""

    def __add__(self, other: Any) -> Counts: ...
    def __len__(self) -> int: ...


class Model(ABC):
    """What was fitted. The families of any ``tests`` must be numbered as in the fit."""

    @abstractmethod
    def score(self, tests: Tests) -> Floats:
        """Each test's probability of being a false discovery."""

    @abstractmethod
    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        """At least the named columns. Each value depends on the model and its own row alone."""

    @abstractmethod
    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        """The model with intervals at that level, for its columns and its summary."""

    @abstractmethod
    def integral(self, tests: Tests) -> Floats:
        """The mean score of a true null that is like each test in all but its p-value."""

    @abstractmethod
    def totals(self, listed: Listed, levels: Levels) -> Totals:
        """What ``summary`` needs of the tests one by one."""

    @abstractmethod
    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> Table:
        """The columns of the table that has a row for each family."""

    @abstractmethod
    def stored(self) -> dict[str, Json]:
        """The sections of a stored document that hold the model. ``Method.load`` reads them."""

    def for_new_tests(self, fit: Fit) -> Self:
        """The model with all that it must remember of its tests to score others alike."""
        return self


class Method(ABC):
    """A way of fitting. A subclass is a frozen dataclass, and is listed in ``registry.py``."""

    # What its results state, and so which checks they get.
    result: ClassVar[Result] = Result.LOCAL_FDR
    # The options that choose it. The tests cross these with every way in which data go wrong.
    example: ClassVar[Mapping[str, object]]
    # The columns that it adds by default.
    column_names: ClassVar[tuple[str, ...]] = ("pseudo_label", "local_fdr", "q_value")
    # Columns that rank the tests by another column, and not by p: each is that one's running mean.
    running_means: ClassVar[Mapping[str, str]] = {}
    # The option that chooses it; and those that cannot go with that, each with the reason.
    option: ClassVar[str] = "method"
    refuses: ClassVar[Mapping[str, str]] = {}
    # Options that it lacks or ignores, and that no warning may advise.
    lacks: ClassVar[tuple[str, ...]] = ()
    # Whether cluster= enters its fit, and not just its intervals.
    uses_clusters: ClassVar[bool] = False
    # The columns that confidence= gives bounds to.
    bounded: ClassVar[tuple[str, ...]] = ("local_fdr",)
    # If it can be fitted from counts that add up over the pieces of a table: in how many passes.
    n_passes: ClassVar[int] = 0

    @property
    def fits_counts(self) -> bool:
        return self.n_passes > 0

    @property
    def fits_digest(self) -> bool:
        """Whether each family's digest of p-values is all that it needs."""
        return not (self.fits_counts or self.pools)

    @property
    def pools(self) -> bool:
        """Whether a family's result depends on the other families."""
        return False

    @property
    def is_smooth(self) -> bool:
        """Whether its curves are continuous, and ``pi0="auto"`` is its own estimate."""
        return False

    @property
    def of_p_alone(self) -> Method:
        """The method that it builds on, if it reads more of a test than its p-value."""
        return self

    @classmethod
    @abstractmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        """This method if the checked options ask for it, and otherwise ``so_far``."""

    @abstractmethod
    def curve(self, fit: Fit) -> Curve:
        """The local FDR as a function of p, which the checks and the plots read."""

    def model(self, fit: Fit) -> Model:
        return fit.curve

    def counter(self, fit: Fit) -> Callable[[Tests], Counts]:
        """What counts a piece of the table, so that the sum can stand as ``Fit.counts``.

        The fit has the digests of all the tests, and as its ``tests`` a sample. With several
        passes, the sum of each but the last has ``next_pass()``, which gives what counts in the
        next.
        """
        raise NotImplementedError

    @classmethod
    @abstractmethod
    def load(cls, document: Json, n_families: int, so_far: Any) -> Model:
        """This method's model if the stored document has one, and otherwise ``so_far``."""

    def null_share(self, fit: Fit) -> Floats:
        """The pi0 that is reported."""
        return fit.pi0

    def columns(
        self, fit: Fit, names: Collection[str], uncertainty: Uncertainty | None = None
    ) -> dict[str, Floats]:
        """At least the named columns of the fit's own tests, with those that need their ranks."""
        tests = fit.tests
        assert tests is not None
        means = {name: self.running_means[name] for name in names if name in self.running_means}
        # The q-value needs the most room to work in, so it goes first.
        by_p = {"q_value": fit.q_values, "pseudo_label": fit.pseudo_labels}
        values = {
            name: tests.known.from_points(function(tests.sample))
            for name, function in by_p.items()
            if name in names and name not in means
        }
        by_row = {means.get(name, name) for name in names if name not in values}
        if uncertainty is None and "scores" in vars(fit):  # a check has computed them already
            values["local_fdr"] = fit.scores
            by_row.discard("local_fdr")
        if by_row:
            model = fit.model if uncertainty is None else fit.model.with_bounds(uncertainty)
            values |= model.columns(tests, by_row)
        for name, score in means.items():
            weight = tests.weights(fit.selection_ratio)
            values[name] = list_means(values[score], tests.codes, tests.n_families, weight)
        return values


@dataclass(frozen=True)
class Estimator:
    """The statistical choices."""

    pi0: str | float | Callable[[Floats], float]
    method: Method


class Censoring(NamedTuple):
    """Which tests were typed as bounds: those given as "< x", and those that had to be spread."""

    typed: Sample | None = None
    imputation: Imputation | None = None
    # Those with more digits than ``decimals`` says, which the analysis rounds.
    finer: Sample | None = None
    # The fit to the values as they were printed, where each is spread over its rounding interval.
    as_printed: Fit | None = None


_UNCENSORED = Censoring()


class Fit:
    """The estimates for a sample, each computed when first needed.

    ``observed`` holds the rows, and ``reweighted`` the tests that they stand for. They differ under
    selective reporting: by the given ``ratio`` for each family, or by an estimated one.
    """

    def __init__(
        self,
        observed: Sample,
        estimator: Estimator,
        reporting: Reporting,
        censoring: Censoring = _UNCENSORED,
        ratio: Floats | None = None,
        tests: Tests | None = None,
    ) -> None:
        self.tests = tests  # the rows one by one, where they are in memory
        self.counts: Counts | None = None  # where they are not. ``tests`` are then a sample
        self.observed = self.reweighted = observed
        self.estimator = estimator
        self.reporting = reporting
        self.censoring = censoring
        self._by_method: dict[Method, Fit] = {}
        self.ratio: Ratio | None = None
        if censoring.as_printed is not None and ratio is None:  # spreading would blur the step
            self.ratio = censoring.as_printed.ratio
            self.reweighted = self.weigh(observed)
        elif reporting.selection_at is not None:
            pooled = estimator.method.pools
            self.ratio = (
                selection.estimate(
                    observed, reporting, censoring.typed, censoring.imputation, pooled=pooled
                )
                if ratio is None
                else Ratio(ratio)
            )
            self.reweighted = self.weigh(observed)

    @property
    def selection_ratio(self) -> Floats:
        """How many tests a row above the threshold stands for, in each family."""
        return np.ones(self.observed.n_families) if self.ratio is None else self.ratio.value

    @property
    def bias(self) -> Floats:
        """How far an estimated pi0 may be too high, because weak effects pass for nulls."""
        if not isinstance(self.estimator.pi0, str):
            return np.zeros(self.observed.n_families)
        return pi0.excess(self.reweighted, self.reporting, self.observed.m)

    def weigh(self, observed: Sample) -> Sample:
        """The tests that some rows of these families stand for."""
        return (
            observed
            if self.ratio is None
            else selection.weigh(observed, self.reporting, self.ratio.value)
        )

    def by_method(self, method: Method) -> Fit:
        """The fit of another method to the same tests. It is made once, and shared."""
        if method == self.estimator.method:
            return self
        if method not in self._by_method:
            other = copy.copy(self)
            other.estimator = replace(self.estimator, method=method)
            other._by_method = {}  # or the two would keep each other, and the data, alive
            for cached in ("curve", "model", "scores"):
                vars(other).pop(cached, None)
            self._by_method[method] = other
        return self._by_method[method]

    def refit(self, observed: Sample, tests: Tests | None = None) -> Fit:
        """The same kind of fit to some of these tests, with the ratio of them all."""
        return Fit(
            observed, self.estimator, self.reporting, ratio=self.selection_ratio, tests=tests
        )

    @cached_property
    def tail_estimate(self) -> Pi0Estimate:
        """pi0 as given, or as estimated from the upper tail. A method may improve on it."""
        choice = self.estimator.pi0
        if callable(choice):
            return pi0.custom(self.reweighted, choice)
        if not isinstance(choice, str):
            return pi0.given(np.full(self.reweighted.n_families, choice))
        estimate = pi0.ESTIMATORS["storey" if choice == "auto" else choice]
        found = estimate(self.reweighted, self.reporting, self.observed.m)
        if self.ratio is None:
            return found
        # The error is that of the rows, not of their weights.
        return found._replace(error=estimate(self.observed, self.reporting, self.observed.m).error)

    @cached_property
    def curve(self) -> Curve:
        return self.estimator.method.curve(self)

    @cached_property
    def model(self) -> Model:
        return self.estimator.method.model(self)

    @cached_property
    def scores(self) -> Floats:
        """The model's score of each of the fit's own tests."""
        assert self.tests is not None
        return self.model.score(self.tests)

    @property
    def pi0_estimate(self) -> Pi0Estimate:
        """Each family's own pi0."""
        return self.curve.pi0_estimate if self.estimator.method.is_smooth else self.tail_estimate

    @property
    def pi0(self) -> Floats:
        """That of the curve, which is shrunk along with it."""
        return self.curve.pi0 if self.estimator.method.pools else self.pi0_estimate.value

    def pseudo_labels(self, rows: Sample, pi0: Floats | None = None) -> Floats:
        """One for each point of all the rows, not of a digest."""
        labels = isotonic.pseudo_labels(self.weigh(rows), self.pi0 if pi0 is None else pi0)
        return _for_each_point(labels, rows)

    def q_values(self, rows: Sample) -> Floats:
        """One for each point of all the rows, not of a digest."""
        return _for_each_point(isotonic.q_values(self.weigh(rows), self.pi0), rows)


def _for_each_point(values: Floats, rows: Sample) -> Floats:
    """Weighing merges tied points, and this parts them again."""
    if len(values) == len(rows.x):
        return values
    return values.repeat(rows.distinct().weights().astype(np.intp))
