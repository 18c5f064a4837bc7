"""A copy of a Dask array's tasks, so that its chunks can be loaded twice and not be kept."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from dask.array import Array as DaskArray


def independent_copy(array: DaskArray, purpose: str) -> DaskArray:
    """Return the same array from tasks of other names, which start with `purpose`.

    The fill of a window waits for results that depend on many chunks. If those used the same tasks
    as the fill does, all their chunks would stay in memory until then.

    `dask.graph_manipulation.clone` is meant for this, but it does not rename the inputs of `Task`
    objects, of which slicing, rechunking and most other operations are made.
    """
    import dask.array as da
    from dask.blockwise import Blockwise
    from dask.core import get_dependencies, istask
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

    # Other layers, such as a shuffle between workers, rely on the names of their tasks. They are
    # shared with the original, and so are data that are already in memory.
    graph: dict[Any, Any] = {}
    for layer in array.dask.layers.values():
        if isinstance(layer, Blockwise | MaterializedLayer):
            graph.update(layer)
    # The future of a persisted chunk refers to its own key.
    inputs_of = {key: get_dependencies(graph, key) - {key} for key in graph}
    new_keys = {
        key: _renamed(key, purpose) for key, task in graph.items() if istask(task) or inputs_of[key]
    }

    chunk_keys = [(array.name, *index) for index in np.ndindex(array.numblocks)]
    tasks = {_renamed(key, purpose): key for key in chunk_keys}  # aliases of any shared chunks
    for key, new_key in new_keys.items():
        new_inputs = {old: new_keys[old] for old in inputs_of[key] if old in new_keys}
        tasks[new_key] = _with_inputs(graph[key], new_inputs, new_key)
    name = _renamed(array.name, purpose)
    copied_graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    return da.Array(copied_graph, name, array.chunks, meta=array)


def _renamed(key: Any, prefix: str) -> Any:
    if isinstance(key, tuple):
        return (f"{prefix}-{key[0]}", *key[1:])
    return f"{prefix}-{key}"


def _with_inputs(task: Any, new_inputs: dict[Any, Any], key: Any) -> Any:
    """Return a task with some inputs replaced. It may be a `Task` object or a tuple."""
    from dask.core import subs

    if hasattr(task, "substitute"):
        # An alias takes its new key only if the old one is among the substitutions.
        return task.substitute(new_inputs | {task.key: key}, key=key)
    for old, new in new_inputs.items():
        task = subs(task, old, new)
    return task
