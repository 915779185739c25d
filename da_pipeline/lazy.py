"""Code that serves NumPy at once and Dask later, and costs the first nothing."""

from collections.abc import Callable
from typing import Any

import dask
from dask.delayed import Delayed


def opaque(value: Any) -> Any:
    """One node of a graph, which Dask neither searches nor hashes."""
    return dask.delayed(value, traverse=False, pure=False)


def deferred(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function now, or as a task if an argument is one."""
    if not any(isinstance(one, Delayed) for one in arguments):
        return function(*arguments)
    nodes = (one if isinstance(one, Delayed) else opaque(one) for one in arguments)
    return dask.delayed(function, pure=False)(*nodes)


def compute(*values: Any) -> tuple[Any, ...]:
    if any(dask.is_dask_collection(one) for one in values):
        return tuple(dask.compute(*values, traverse=False))
    return values
