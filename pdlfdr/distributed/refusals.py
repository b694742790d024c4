"""What cannot run on partitions, and why."""

from __future__ import annotations

from pdlfdr.engine.call import Call


def not_on_dask(what: str, instead: str) -> NotImplementedError:
    return NotImplementedError(
        f"{what} cannot run on a Dask DataFrame, and nothing is collected silently: {instead}. "
        "If the data fits in memory, call .compute() first."
    )


def check(call: Call) -> None:
    """Refuse the options that need every test of a family in one place."""
    estimator = call.settings.estimator
    if estimator.method.needs_rows is not None:
        raise not_on_dask(*estimator.method.needs_rows)
    if callable(estimator.pi0):
        raise not_on_dask("pi0= as a function", "name an estimator, or give a number")
    by_sample = "fit on .sample(frac=...).compute(), and apply that lazily with Calibrator.predict"
    if call.settings.reporting.ranges is not None:
        raise not_on_dask('p_lower= or decimals="auto"', by_sample)
    if call.columns.clusters:
        raise not_on_dask("cluster=", "leave it out")
