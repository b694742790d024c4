"""``EffectModel`` holds fitted distributions of true effects, and scores new estimates."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls
from pdlfdr.api.options import checked
from pdlfdr.calibrator import display, effect_prediction, effect_storage, storage
from pdlfdr.calibrator.codec import Json
from pdlfdr.calibrator.effect_storage import KIND, SUMMARY, EffectRecord, Scale
from pdlfdr.calibrator.matching import Groups, group_like
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Column, Columns
from pdlfdr.engine.call import Call
from pdlfdr.engine.notes import append_note
from pdlfdr.engine.summary import Summary
from pdlfdr.inputs import statistics
from pdlfdr.inputs.statistics import QUESTIONS
from pdlfdr.messages import WarningCollector, printable
from pdlfdr.stats.models.effects import OfEffects
from pdlfdr.stats.models.stored import require

_STATISTICS = [name for name in statistics.ARGUMENTS if name != "counts"]
# A model remembers these arguments of its fit, and uses them as defaults in ``predict``.
_REMEMBERED = ("interval_level", "decimals", "errors", "min_effect", "confidence")
_OF_SELECTION = ("selected_below", "selection_at")
_NAMING = {"prefix": "", "overwrite": False}
_SIZES = ("posterior_mean", "posterior_lower", "posterior_upper")
_OF_QUESTIONS = {
    "threshold": ("probability_above", "probability_below"),
    "replication_se": ("replication_lower", "replication_upper"),
}
_UNDER_A_CUT = (
    "the pooled effect of a cut list rests on the effects being normal, which it cannot show."
)


def column_names(call: Call) -> tuple[str, ...]:
    """Return the names of the columns that this call of ``add_effects`` adds."""
    optional_names = (
        name for key in QUESTIONS if key in call.columns.arguments for name in _OF_QUESTIONS[key]
    )
    return *OfEffects.outputs.names, *optional_names


def attach(call: Call, columns: dict[str, Column], prefix: str, overwrite: bool) -> Any:
    """Return the table with ``columns`` added. Effect sizes get the estimate's physical unit."""
    if (estimate := call.columns.arguments.get("estimate")) is not None:
        for name in columns.keys() & {*_SIZES, *_OF_QUESTIONS["replication_se"]}:
            columns[name] = call.table.in_unit_of(columns[name], estimate)
    related = [name for names in _OF_QUESTIONS.values() for name in names]
    return call.table.attach(columns, prefix, overwrite, related)


def _scale(call: Call) -> Scale:
    """Return what kind of statistic the call reads, such as ratios, or estimates with signs."""
    method, conversion = call.settings.estimator.method, call.settings.conversion
    assert isinstance(method, OfEffects)
    assert conversion is not None
    return Scale(
        "estimate" in call.columns.arguments, method.is_ratio, method.signed, conversion.fits_null
    )


def record_of(call: Call, summary: Summary, options: Mapping[str, Any]) -> EffectRecord:
    """Collect all that an ``EffectModel`` keeps of a fit.

    ``summary`` comes from a call made by ``effects.with_distributions``, and ``options`` holds the
    arguments of ``fit_effects``.
    """

    def recalled(spec: Spec) -> object:
        if isinstance(spec, Real) and not call.table.has(spec):
            return float(spec)
        return keys.recall(call.table, spec, call.columns.values)

    statistic_names = {name.partition("[")[0] for name in call.columns.arguments}
    arguments = {name: recalled(options[name]) for name in sorted(statistic_names - {"interval"})}
    given = checked({name: options[name] for name in options.keys() - _NAMING.keys() - {"p"}})
    if "interval" in statistic_names:
        ends = tuple(map(recalled, options["interval"]))
        arguments["interval"] = None if any(end is None for end in ends) else ends
        given["interval_level"] = given["interval_level"] or given["confidence"]
    arguments |= {name: given[name] for name in (*_REMEMBERED, *_OF_SELECTION)}
    arguments |= {name: options[name] for name in _NAMING}
    table = summary.table[list(SUMMARY)].copy()
    reporting = call.settings.reporting
    if reporting.selected_below or reporting.has_absent:
        table["notes"] = append_note(table["notes"].to_numpy(object), True, _UNDER_A_CUT).tolist()
    stored = (summary.table[name].tolist() for name in ("stored", "stored_null"))
    groups = Groups.of(KIND, call.table, summary.families)
    return EffectRecord.of(groups, table, given["confidence"], _scale(call), arguments, *stored)


def _load(document: Json, version: int) -> EffectRecord:
    """Read a model's record from parsed JSON, and check the arguments that are stored in it."""
    record = effect_storage.load(document)
    arguments = dict(record.arguments)
    calls.check_naming(*(arguments.pop(name) for name in _NAMING))
    others = {name: arguments.pop(name) for name in (*_REMEMBERED, *_OF_SELECTION)}
    statistics.check_form(arguments.keys() - {*QUESTIONS}, "two-sided", False, effects=True)
    checked(others | {"interval": arguments.get("interval")})
    require(("estimate" in arguments) == record.scale.has_se, "scale")
    return record


def _refuse_other_scale(fitted: Scale, new: Scale) -> None:
    """Raise an error if the new statistics are of a kind that the fitted model cannot score."""
    if fitted.has_se and not new.has_se:
        problem = "estimates with their standard errors, so new rows need those too"
    elif fitted.has_se and fitted.is_ratio != new.is_ratio:
        kinds = ("differences", "ratios")
        problem = f"{kinds[fitted.is_ratio]}, and these arguments give {kinds[new.is_ratio]}"
    elif fitted.signed and not new.signed:
        problem = "statistics with signs. Pass those, or fit with signed=False"
    else:
        return
    raise ValueError(f"This EffectModel was fitted to {problem}.")


def _refuse_other_unit(fitted: Mapping[str, Any], inherited: Set[str], read: Set[str]) -> None:
    """Raise an error if a default taken from the fit is in another unit than the new statistics.

    For example, a ``threshold=`` that was given for estimates means nothing for z statistics.
    """
    for name in ("min_effect", *QUESTIONS):
        deciding = {"estimate", "ratio_se"} if name == "replication_se" else {"estimate"}
        is_inherited = name in inherited and fitted[name] is not None
        if is_inherited and deciding & fitted.keys() != deciding & read:
            raise ValueError(
                f"The fit's {name}= is in another unit than these statistics. Pass it to predict "
                "again, or pass None."
            )


@dataclass(frozen=True, repr=False, eq=False)
class EffectModel:
    """Each family's distribution of true effects. Make one with ``fit_effects`` or ``from_json``.

    It is immutable and holds no data.

    Examples
    --------
    >>> import pdlfdr
    >>> studies = pdlfdr.datasets.simulated_journals().head(500)
    >>> model = studies.lfdr.fit_effects(t="t", df="df", null="theoretical")
    >>> pdlfdr.EffectModel.from_json(model.to_json()) == model
    True
    """

    _record: EffectRecord

    def predict(self, new: Data, p: Spec = None, *, by: Keys = None, **options: Any) -> Any:
        """The table with the columns of ``add_effects``, from the fitted distributions.

        Nothing is refitted, and a row need not have passed the selection that the fit allowed for.
        ``s_value`` is a mean over the new rows of a family. An unseen group is a ValueError, and
        rows far outside what was fitted bring a warning.

        Parameters
        ----------
        new : table
            New estimates, in any container, with the group keys if there were groups.
        p : column name or array-like
            Two-sided p-values, if no statistic was recorded.
        by : column name, array-like or list of them
            The groups of the new data, where they cannot be found under the fitted names.
        **options
            As in ``add_effects``, and by default as in the fit: the columns to read, such as
            estimate= and se=; threshold=, min_effect=, replication_se= and confidence=; and log=,
            interval_level=, decimals=, errors=, prefix= and overwrite=.

        Examples
        --------
        >>> import pandas as pd
        >>> import pdlfdr
        >>> studies = pdlfdr.datasets.simulated_journals()
        >>> model = studies.lfdr.fit_effects(t="t", df="df", null="theoretical")
        >>> paper = pd.DataFrame({"t": [2.2, 4.5], "df": 40})
        >>> model.predict(paper)["local_fsr"].round(1).tolist()
        [0.2, 0.0]
        """
        record = self._record
        accepted = {*_STATISTICS, *QUESTIONS, *_REMEMBERED, *_NAMING, "log"}
        if unknown := options.keys() - accepted:
            raise TypeError(
                f"predict() got an unexpected keyword argument {min(unknown)!r}. "
                f"It takes: new, by, {', '.join(sorted(accepted))}."
            )
        options |= {} if p is None else {"p": p}
        inherited = record.arguments.keys() - options.keys()
        options = {**record.arguments, **options}
        prefix, overwrite = (options.pop(name) for name in _NAMING)
        calls.check_naming(prefix, overwrite)
        given = [n for n in _STATISTICS if options.get(n) is not None or n in inherited]
        statistic_names = statistics.narrowed(given, inherited, effects=True)
        if lacking := [name for name in sorted(statistic_names) if options[name] is None]:
            raise ValueError(
                f"In the fit, {lacking[0]}= was not a column of the data. Pass it to predict too."
            )
        options = {n: v for n, v in options.items() if n in statistic_names or n not in _STATISTICS}
        options.setdefault("log", record.scale.is_ratio and "interval" in statistic_names)
        with WarningCollector(), calls.sharing(inherited):
            p = options.pop("p", None)
            backend, call = calls.begin_with_effects(new, p, options | {"null": "theoretical"})
            _refuse_other_scale(record.scale, _scale(call))
            _refuse_other_unit(record.arguments, inherited, statistic_names)
            table = group_like(call.table, record.groups, by, call.columns.values)
            names = column_names(call)
            by_row = [name for name in (*names, "weight", "is_listed") if name != "s_value"]
            kernel = partial(
                effect_prediction.predict, record=record, settings=call.settings, names=by_row
            )
            columns = table.map(kernel, call.columns, dict.fromkeys(by_row, float), "row")
            ranked = Columns(columns["local_fsr"], {name: columns[name] for name in by_row[-2:]})
            columns |= backend.s_values(call._replace(table=table, columns=ranked))
            return attach(call, {name: columns[name] for name in names}, prefix, overwrite)

    def summary(self) -> pd.DataFrame:
        """For each family, the mean and the SD of its true effects.

        ``effect_mean``, with ``_lower`` and ``_upper``, is the pooled effect of a random-effects
        meta-analysis, and ``effect_sd`` is its τ, by REML. For ratios the mean is a ratio, and the
        SD is that of their logarithms. Without signs the mean is 0 by assumption.

        Examples
        --------
        >>> import pdlfdr
        >>> studies = pdlfdr.datasets.simulated_journals().head(500)
        >>> model = studies.lfdr.fit_effects(t="t", df="df", null="theoretical")
        >>> model.summary().columns.tolist()[:4]
        ['n_tests', 'effect_mean', 'effect_mean_lower', 'effect_mean_upper']
        """
        return self._record.groups.families.table(self._record.table.copy())

    def to_json(self) -> str:
        """The model as JSON text, exactly, with a format version.

        A key that cannot be stored exactly is a ValueError.
        """
        return effect_storage.dumps(self._record)

    @classmethod
    def from_json(cls, text: str | bytes) -> EffectModel:
        """Read what ``to_json`` wrote. Damaged text, or a newer format, is a ValueError."""
        return cls(storage.read(text, KIND, effect_storage.VERSION, _load))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EffectModel):
            return False
        try:
            return self.to_json() == other.to_json()
        except ValueError:  # JSON cannot hold these keys.
            is_same = self._record.distributions == other._record.distributions
            return is_same and self.summary().equals(other.summary())

    def __hash__(self) -> int:
        return hash(np.array(self._record.fitted.extent).tobytes())

    def __repr__(self) -> str:
        return printable(display.as_text(display.of_effects(self._record)))

    def _repr_html_(self) -> str:
        return display.as_html(display.of_effects(self._record))
