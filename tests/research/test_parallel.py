import os
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import psutil
import pytest

from monitor.errors import InputError, MonitorError
from monitor.model.cores import usable_cores
from monitor.research import parallel
from monitor.research.parallel import run_tasks
from tests.research.cluster import local_cluster

two_cores = pytest.mark.skipif(usable_cores() < 2, reason="one core runs tasks in this process")


@pytest.fixture(params=["processes", "threads", "cluster"])
def run(request):
    if request.param == "cluster":
        return partial(run_tasks, scheduler=request.getfixturevalue("dask_scheduler"))
    return partial(run_tasks, threads=request.param == "threads")


def echo_slowly(task):
    time.sleep(0.2 if task == "slow" else 0)
    return task


def refuse(task):
    if task == 1:
        raise InputError("task 1 is wrong")


def meet(folder, task):
    """Return only once two processes are at work."""
    (folder / str(os.getpid())).touch()
    while len(list(folder.iterdir())) < 2:
        time.sleep(0.01)
    return os.getpid()


def linger(task):
    if task == "fail":
        raise InputError("failed")
    os.write(1, f"{os.getpid()}\n".encode())
    time.sleep(1000)


def test_results_come_in_task_order_and_tasks_are_left_as_they_are(run):
    tasks, seen = ["slow", (len, "abc"), {"a": [1]}, "same", "same", None], []
    assert run(echo_slowly, tasks, progress=lambda *count: seen.append(count)) == tasks
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == ((0, 6), (6, 6))
    assert run(echo_slowly, []) == []
    assert run(echo_slowly, ["one"]) == ["one"]


def test_a_tasks_error_is_raised_as_it_is(run):
    with pytest.raises(InputError, match="task 1 is wrong"):
        run(refuse, range(4))


def test_both_workers_of_a_cluster_take_part(dask_scheduler, tmp_path):
    workers = set(run_tasks(partial(meet, tmp_path), range(8), dask_scheduler))
    assert len(workers - {os.getpid()}) == 2


@two_cores
def test_an_error_does_not_wait_for_the_other_tasks():
    with pytest.raises(InputError, match="failed"):
        run_tasks(linger, ["stay", "fail", "stay"])


@two_cores
def test_a_dead_worker_is_reported():
    with pytest.raises(MonitorError, match="a worker process died"):
        run_tasks(os._exit, [1, 1])


@two_cores
def test_workers_do_not_outlive_a_killed_parent():
    script = f"from {__name__} import *; run_tasks(linger, [1, 2])"
    root = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, cwd=root) as parent:
        workers = {psutil.Process(int(parent.stdout.readline())) for _ in range(2)}
        parent.kill()
        # The pipe ends only when every worker has let go of it.
        assert parent.stdout.read() == b""
    assert len(workers) == 2


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"margin-monitor\[cluster\]"):
        run_tasks(abs, [1], "tcp://127.0.0.1:0")


@pytest.mark.parametrize("address", ["", "nonsense", "web://127.0.0.1:0", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_refused(address):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="not an address"):
        run_tasks(abs, [1], address)


def test_an_unreachable_scheduler_is_reported(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "CONNECT_SECONDS", 0.3)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(MonitorError, match="cannot reach a Dask scheduler"):
            run_tasks(abs, [1], f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")


def test_a_cluster_with_no_workers_is_reported(monkeypatch):
    monkeypatch.setattr(parallel, "WORKER_WAIT_SECONDS", 0.3)
    with local_cluster(0) as cluster, pytest.raises(MonitorError, match="no worker"):
        run_tasks(abs, [1], cluster.scheduler_address)
