"""From a public function's arguments to a checked call."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any, TypeAlias

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api.options import checked
from pdlfdr.backends import Backend, open_data
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Columns
from pdlfdr.containers.names import find_p
from pdlfdr.engine.call import Call, Levels, Settings
from pdlfdr.inputs import checks
from pdlfdr.stats.arrays.scale import Scale
from pdlfdr.stats.estimation.fitting import LARGEST_RATIO, Estimator

# What ``options.checked`` gives.
Checked: TypeAlias = Mapping[str, Any]
_ON_SCALE = [field.name for field in fields(Scale) if field.name in checked({})]


def settings(given: Checked) -> Settings:
    pi0, absent = given["pi0"], given["n_tests"] is not None
    if absent and not isinstance(pi0, float):
        pi0 = 1.0
    ratio, scale = given["selection_ratio"], {name: given[name] for name in _ON_SCALE}
    if ratio is None:
        scale["selection_at"] = None
    elif absent or given["selected_below"] is not None:
        raise ValueError(
            "selection_ratio= cannot be combined with selected_below= or n_tests=: it needs the "
            "rows above the threshold, and they say that there are none. Use one of them."
        )
    return Settings(
        Estimator(pi0, given["method"] == "smooth", given["shrink"]),
        Scale(has_absent=absent, **scale),
        given["errors"],
        given["n_tests"],
        None if isinstance(ratio, str) else ratio,
    )


def levels(alpha: float, significance: float, confidence: float | None) -> Levels:
    return Levels(
        checks.fraction("alpha", alpha),
        checks.fraction("significance", significance),
        None if confidence is None else checks.level("confidence", confidence),
    )


def selection_ratios(ratios: Iterable[float]) -> list[float]:
    wanted = f"one or more numbers from 1 to {LARGEST_RATIO:,.0f}"
    given = list(ratios) if isinstance(ratios, Iterable) else [ratios]
    if not given:
        raise ValueError(f"ratios= is empty. It must be {wanted}.")
    return [checks.number("ratios", k, lambda v: 1 <= v <= LARGEST_RATIO, wanted) for k in given]


def check_naming(prefix: str, overwrite: bool) -> None:
    checks.text("prefix", prefix)
    checks.flag("overwrite", overwrite)


def begin(
    data: Data, p: Spec, options: Mapping[str, object], cluster: Keys = None
) -> tuple[Backend, Call]:
    """Check the shared options, open the data, and find its p-values, families and clusters."""
    given = checked(options)
    chosen = settings(given)
    table, backend = open_data(data)
    name, values = find_p(table, p)
    keys.group(table, given["by"], given["dim"], values)
    specs = keys.several(table, given["cluster"] if cluster is None else cluster)
    clusters = tuple(keys.column(table, spec, "cluster", values) for spec in specs)
    return backend, Call(table, chosen, name, Columns(values, clusters=clusters))
