"""From a public function's arguments to a checked call."""

from __future__ import annotations

from collections.abc import Mapping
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
from pdlfdr.stats.estimation.fitting import Estimator

# What ``options.checked`` gives.
Checked: TypeAlias = Mapping[str, Any]
_ON_SCALE = [field.name for field in fields(Scale) if field.name in checked({})]


def settings(given: Checked) -> Settings:
    pi0, absent = given["pi0"], given["n_tests"] is not None
    if absent and not isinstance(pi0, float):
        pi0 = 1.0
    return Settings(
        Estimator(pi0, given["method"] == "smooth", given["shrink"]),
        Scale(has_absent=absent, **{name: given[name] for name in _ON_SCALE}),
        given["errors"],
        given["n_tests"],
    )


def levels(alpha: float, significance: float, confidence: float | None) -> Levels:
    return Levels(
        checks.fraction("alpha", alpha),
        checks.fraction("significance", significance),
        None if confidence is None else checks.level("confidence", confidence),
    )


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
