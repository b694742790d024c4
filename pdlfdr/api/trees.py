"""Apply an operation to each node of an xarray DataTree that has p-values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from pdlfdr.advice import Advice
from pdlfdr.containers.families import key_frame
from pdlfdr.inputs import names
from pdlfdr.inputs.statistics import ARGUMENTS
from pdlfdr.messages import WarningCollector, listing, show, warn

# xarray has had DataTree since version 2024.10.
DataTree: Any = getattr(xr, "DataTree", None)


def is_tree(data: object) -> bool:
    return DataTree is not None and isinstance(data, DataTree)


def _has_tests(node: xr.Dataset, arguments: Mapping[str, object]) -> bool:
    """Return whether the node has a variable that the call names as its input.

    If the call names no variable, the node must have a variable with a usual name for p-values.
    """
    given = [arguments.get(name) for name in ("p", *ARGUMENTS)]
    specs = (
        spec
        for argument in given
        for spec in (argument if isinstance(argument, tuple | list) else [argument])
    )
    if named := [spec for spec in specs if isinstance(spec, str)]:
        return any(name in node.data_vars for name in named)
    return bool(names.p_value_names(list(node.data_vars)))


def over_nodes(
    tree: Any, operation: Callable[[xr.Dataset], Any], arguments: Mapping[str, object]
) -> Any:
    """Apply the operation to each node that has tests, and combine the results.

    xarray results form a new tree, and DataFrames form one table with a column ``node``. Any other
    results are returned in a dict, by the path of their node.
    """
    root = tree.path.rstrip("/")
    nodes = {node.path.removeprefix(root) or "/": node.to_dataset() for node in tree.subtree}
    tested = {path: node for path, node in nodes.items() if _has_tests(node, arguments)}
    if not tested:
        raise KeyError(
            "No node of the tree has the p-values or statistics. Name their variable, as with p=. "
            f"The nodes are: {listing(nodes, len(nodes), 30)}."
        )
    results = {path: _at_node(path, node, operation) for path, node in tested.items()}
    first_result = next(iter(results.values()))
    if isinstance(first_result, pd.DataFrame):
        table = pd.concat(results)
        key = key_frame([*table, "node"], [[]] * (table.shape[1] + 1)).columns[-1]
        table.insert(0, key, table.index.get_level_values(0))
        return table.reset_index(drop=True)
    if not isinstance(first_result, xr.Dataset | xr.DataArray):
        return results
    datasets = {
        path: result.to_dataset() if isinstance(result, xr.DataArray) else result
        for path, result in results.items()
    }
    # A call that adds variables keeps the other nodes.
    adds_variables = all(
        set(tested[path].data_vars) <= set(datasets[path].data_vars) for path in tested
    )
    return DataTree.from_dict(nodes | datasets if adds_variables else datasets, name=tree.name)


def _at_node(path: str, node: xr.Dataset, operation: Callable[[xr.Dataset], Any]) -> Any:
    """Return the operation's result for one node, and name the node in any warning or error."""
    try:
        with WarningCollector(silent=True) as recorded:
            result = operation(node)
    except (KeyError, ValueError) as error:
        error.add_note(f"That is in the node {show(path)}.")
        raise
    for (kind, topic), (finding, *others) in recorded.items():
        advice = Advice(finding) if isinstance(finding, str) else finding
        advice = advice._replace(seen=f"Node {show(path)}: {advice.seen}")
        warn(kind, advice, *others, topic=(path, topic))
    return result
