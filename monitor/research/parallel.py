"""Run independent tasks on every local core, or on a Dask cluster, with the same results."""

import multiprocessing
import os
import queue
import signal
import threading
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from importlib.metadata import version
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from monitor.errors import InputError, MonitorError
from monitor.model.cores import usable_cores

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]

CONNECT_SECONDS = 10.0
WORKER_WAIT_SECONDS = 60.0
_POLL_SECONDS = 5.0


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    scheduler: str | None = None,
    progress: Progress | None = None,
    *,
    threads: bool = False,
    jobs: int | None = None,
) -> list[Result]:
    """`[function(task) for task in tasks]`, spread out. The first error stops the rest and is raised here.

    `function` and the tasks must pickle, so use a module's function or a `partial` of one. Local tasks run in
    fresh processes; `threads` saves their start-up where the work releases the interpreter's lock. `jobs` of
    them run at once, by default one for each core.
    """
    calls = [partial(function, task) for task in tasks]
    report = progress or (lambda done, total: None)
    report(0, len(calls))
    if scheduler is not None:
        return _on_cluster(calls, scheduler, report)
    workers = min(jobs or usable_cores(), len(calls))
    if workers <= 1:
        results = []
        for call in calls:
            results.append(call())
            report(len(results), len(calls))
        return results
    if threads:
        with ThreadPoolExecutor(workers) as pool:
            return _gather(pool, calls, report)
    return _in_processes(calls, workers, report)


def _gather(pool: Executor, calls: list[partial[Result]], report: Progress) -> list[Result]:
    futures = [pool.submit(call) for call in calls]
    try:
        for done, future in enumerate(as_completed(futures), 1):
            future.result()
            report(done, len(calls))
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    return [future.result() for future in futures]


def _in_processes(calls: list[partial[Result]], workers: int, report: Progress) -> list[Result]:
    # A fork would copy the locks of this process's other threads.
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    with lifeline, held, ProcessPoolExecutor(workers, context, _follow_parent, (lifeline,)) as pool:
        try:
            return _gather(pool, calls, report)
        except BrokenProcessPool:
            raise MonitorError(
                "a worker process died: the machine may be out of memory, or a script that starts this work "
                'lacks `if __name__ == "__main__":`'
            ) from None
        except BaseException:
            held.close()
            raise


def _follow_parent(lifeline: Connection) -> None:
    """End this worker when the parent lets go of the pipe: on an error, on Ctrl-C, or by being killed."""

    def leave() -> None:
        try:
            lifeline.poll(None)
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave, daemon=True).start()


def _on_cluster(calls: list[partial[Result]], address: str, report: Progress) -> list[Result]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'margin-monitor[cluster]'") from None
    dask: Any = distributed
    with _connect(dask, address) as client, warnings.catch_warnings():
        # The tasks carry their prices, because the workers need not see the user's files.
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            _check_workers(client, address)
            # Dask looks for its own keys and tasks inside arguments, but not inside a partial.
            futures = [client.submit(_call, call, pure=False) for call in calls]
            ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
            for future in futures:
                future.add_done_callback(ended.put)
            for done in range(1, len(calls) + 1):
                if (future := _next_ended(ended, client, address)).status != "finished":
                    future.result()
                report(done, len(calls))
            return list(client.gather(futures))
        except (dask.KilledWorker, CancelledError, dask.comm.CommClosedError) as error:
            raise MonitorError(f"--scheduler {address}: the cluster lost the work: {error}") from None


def _next_ended(ended: queue.SimpleQueue[Any], client: Any, address: str) -> Any:
    """Dask would wait for ever if the last worker left."""
    while True:
        try:
            return ended.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            _await_worker(client, address)


def _call(call: Callable[[], Result]) -> Result:
    return call()


def _connect(dask: Any, address: str) -> Any:
    try:
        dask.comm.get_address_host_port(address)
    except (ValueError, NotImplementedError):
        raise InputError(f"--scheduler: {address!r} is not an address such as tcp://HOST:8786") from None
    try:
        return dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise MonitorError(f"--scheduler {address}: cannot reach a Dask scheduler: {error}") from None


def _await_worker(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, WORKER_WAIT_SECONDS)
    except TimeoutError:
        raise MonitorError(f"--scheduler {address}: no worker for {WORKER_WAIT_SECONDS:g} seconds") from None


def _check_workers(client: Any, address: str) -> None:
    """Another version could give other results without a word."""
    _await_worker(client, address)
    ours = version("margin-monitor")
    for worker, theirs in client.run(version, "margin-monitor", on_error="return").items():
        if theirs != ours:
            found = theirs if isinstance(theirs, str) else "none"
            raise MonitorError(
                f"--scheduler {address}: worker {worker} needs margin-monitor {ours}, has {found}"
            )
