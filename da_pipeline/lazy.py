"""Code that serves NumPy at once and Dask later, and costs the first nothing."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import dask
import dask.system
from dask.delayed import Delayed

WORKERS = "da_pipeline.workers"  # in Dask's configuration: how many tasks run at once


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


def streamed(values: Iterable[Any]) -> Generator[Any, None, None]:
    """Compute each value on its own, a few ahead of the caller, and give them in order.

    The workers stay busy while the caller writes one out, and memory holds only those under way.
    """
    is_local = dask.config.get("scheduler", None) == "threads"
    workers = dask.config.get(WORKERS, None) or dask.system.CPU_COUNT
    # Local threads do the work themselves. Others only wait, and a spare one hides the wait.
    settings = {"scheduler": "synchronous"} if is_local else {}
    pool = ThreadPoolExecutor(workers if is_local else workers + 1)
    under_way: deque[Future[Any]] = deque()
    try:
        for value in values:
            if not (under_way or dask.is_dask_collection(value)):
                yield value
                continue
            under_way.append(pool.submit(dask.compute, value, traverse=False, **settings))
            if len(under_way) > workers + 1:
                yield under_way.popleft().result()[0]
        while under_way:
            yield under_way.popleft().result()[0]
    finally:
        # Our own threads may be reading files that are about to close.
        pool.shutdown(wait=is_local, cancel_futures=True)
