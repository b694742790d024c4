"""What cannot run on partitions, and why."""

from __future__ import annotations

from numbers import Real

# A fit in memory takes up to about 400 bytes a row, so this many suit a worker with 4 GB.
_MOST_ROWS = 5_000_000
_NO_LIMIT = 2**53  # This is more rows than any table has.
_SETTING = "pdlfdr.most-rows"


def most_rows() -> int:
    """How many rows may be brought to one worker."""
    import dask

    limit = dask.config.get(_SETTING, _MOST_ROWS)
    if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) >= 1:
        raise ValueError(f'The Dask setting "{_SETTING}" must be 1 or more, or inf; got {limit!r}.')
    return int(min(float(limit), _NO_LIMIT))


def not_on_dask(what: str, instead: str) -> NotImplementedError:
    return NotImplementedError(f"{what} cannot run on a Dask DataFrame: {instead}.")


def too_large(what: str, need: str, limit: int, instead: str) -> NotImplementedError:
    return NotImplementedError(
        f"{what} cannot run on a Dask DataFrame of this size: it needs {need} on one worker, and "
        f"the limit is {limit:,}. {instead} If the workers have the memory, raise the limit with "
        f'dask.config.set({{"{_SETTING}": ...}}).'
    )
