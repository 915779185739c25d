"""Schedulers: threads, processes, and Dask clusters."""

import asyncio
import logging
import multiprocessing
import signal
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import dask.system

from da_pipeline.errors import RunError, SettingError
from da_pipeline.files.extras import import_extra
from da_pipeline.kernels.blas import one_blas_thread
from da_pipeline.lazy import WORKERS
from da_pipeline.recipe.compute import QUEUES, Compute

_CONNECT_SECONDS = 10


def worker_count(options: Compute) -> int:
    return options.workers or dask.system.CPU_COUNT


def _active_client() -> Any:
    if "distributed" not in sys.modules:  # slow to import, and no client exists without it
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


@contextmanager
def scheduler(options: Compute) -> Iterator[int]:
    """Make the recipe's scheduler Dask's own, and give the number of tasks that it runs at once."""
    workers = worker_count(options)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        client = _active_client() if not options.given("scheduler", "workers") else None
        if client is None and options.scheduler in (None, "threads"):
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=workers))
        elif options.scheduler == "processes":
            # One pool for the whole run: Dask would start a new one for every computation.
            pool = stack.enter_context(_process_pool(workers))
            stack.enter_context(dask.config.set(scheduler="processes", pool=pool, chunksize=1))
        else:
            client = client or stack.enter_context(_client(options))
            stack.enter_context(_watching(client))
            if options.scheduler not in QUEUES:  # whose workers may still be waiting their turn
                workers = sum(client.nthreads().values()) or workers
        with dask.config.set({WORKERS: workers}):
            yield workers


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _process_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _leave_interrupts_to_the_parent
    )
    try:
        yield pool
    except BrokenExecutor as error:
        raise RunError(
            "A worker process died. It may have run out of memory, or a script may call `run` "
            'outside `if __name__ == "__main__":`. `scheduler: local` replaces dead workers.'
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def queue_cluster(options: Compute) -> Any:
    """A Slurm or PBS cluster that has asked for no jobs yet."""
    jobqueue = import_extra("dask_jobqueue", "cluster", "compute.scheduler")
    kind = jobqueue.SLURMCluster if options.scheduler == "slurm" else jobqueue.PBSCluster
    settings = dict(options.jobs)
    settings["scheduler_options"] = {
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
        **options.jobs.get("scheduler_options", {}),
    }
    # One thread to a process: NetCDF reads take turns within a process.
    settings.setdefault("processes", settings.get("cores"))
    try:
        return kind(**settings)
    except (ValueError, TypeError, RuntimeError) as error:
        cause = f"dask-jobqueue refuses them ({' '.join(str(error.__cause__ or error).split())})"
        raise SettingError("compute.jobs", cause, "Give at least `cores` and `memory`.") from error


def _submit(cluster: Any, workers: int) -> None:
    """Wait for the queue to take the jobs. `scale` would only log a refusal, and the run hang."""

    async def submitted() -> None:
        while len(cluster.plan) < workers:
            cluster.worker_spec.update(cluster.new_worker_spec())
        await cluster

    try:
        cluster.sync(submitted)
    except (OSError, RuntimeError) as error:
        for job in cluster._created:  # Dask will not close while a job is still about to start
            if job.status.name == "created":
                job.status = type(job.status).failed
        cause = f"the queue took no job ({' '.join(str(error).split())})"
        remedy = "Correct the settings, or start the run where jobs can be submitted."
        raise SettingError("compute.jobs", cause, remedy) from error


def _is_news(record: logging.LogRecord) -> bool:
    """Closing a client that has lost its scheduler logs the end of its attempt to reconnect."""
    return not (record.exc_info and record.exc_info[0] is asyncio.CancelledError)


@contextmanager
def _client(options: Compute) -> Iterator[Any]:
    import distributed

    with ExitStack() as stack:
        chatter = logging.getLogger("distributed.client")
        chatter.addFilter(_is_news)
        stack.callback(chatter.removeFilter, _is_news)
        target, workers = options.scheduler, worker_count(options)
        if options.scheduler == "local":
            target = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=options.memory_bytes // workers if options.memory else "auto",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
            )
            stack.enter_context(target)
        elif options.scheduler in QUEUES:
            target = stack.enter_context(queue_cluster(options))
            _submit(target, workers)
        try:
            client = distributed.Client(target, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            cause = f"no scheduler answers at {options.scheduler}"
            raise SettingError("compute.scheduler", cause, "Start one, or correct it.") from error
        stack.enter_context(client)
        if options.scheduler == "local":
            client.run(_leave_interrupts_to_the_parent)
        yield client


@contextmanager
def _watching(client: Any) -> Iterator[None]:
    """Say in plain words when the cluster fails."""
    import distributed

    address = client.scheduler.address
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a block's observations
            yield
    except distributed.KilledWorker as error:
        raise RunError(
            "One task killed several workers in turn. Lower `compute.memory`."
        ) from error
    except (CancelledError, OSError, RuntimeError, distributed.client.ClosedClientError) as error:
        if client.status == "running" and not isinstance(error, distributed.comm.CommClosedError):
            raise
        raise RunError(f"The scheduler at {address} was lost. Start it again.") from error
