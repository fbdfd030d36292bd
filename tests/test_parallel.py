"""Workers that fail give an error, never a wait."""

import importlib
import logging
import threading
import time

import pytest
from distributed import LocalCluster

import jointpp as jp
from jointpp import dask_tasks as on_dask
from jointpp.parallel import run_all

ONE_THREAD = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}


@pytest.fixture
def cluster():
    with LocalCluster(**ONE_THREAD, dashboard_address=None, silence_logs=logging.CRITICAL) as made:
        yield made


def test_a_cluster_with_one_thread_does_the_work_and_returns_its_errors(cluster):
    names = run_all(lambda task: (task, threading.current_thread().name), [3, 4], cluster.scheduler_address, "")
    assert [task for task, _ in names] == [3, 4] and all("Dask" in name for _, name in names)
    with pytest.raises(ZeroDivisionError):
        run_all(lambda task: 1 / task, [1, 0], cluster.scheduler_address, "")


def test_a_class_that_workers_cannot_import_is_an_error(cluster):
    class FromAnAbsentModule:
        def __reduce__(self):
            return importlib.import_module, ("only_on_my_laptop",)

    with pytest.raises(jp.InputError, match=r"cannot import.*only_on_my_laptop"):
        run_all(str, [FromAnAbsentModule()], cluster.scheduler_address, "")


def test_losing_every_worker_is_an_error(cluster, monkeypatch):
    monkeypatch.setattr(on_dask, "PATIENCE", 0.3)
    threading.Timer(0.1, cluster.scale, [0]).start()
    with pytest.raises(jp.InputError, match="no worker"):
        run_all(time.sleep, [0.1] * 500, cluster.scheduler_address, "")


def test_losing_the_worker_that_holds_finished_results_is_an_error(cluster, monkeypatch):
    monkeypatch.setattr(on_dask, "PATIENCE", 0.5)
    results = on_dask.on_cluster(max, [0, 0, 0], cluster.scheduler_address)
    next(results)
    while any(task.state != "memory" for task in list(cluster.scheduler.tasks.values()) if not task.dependents):
        time.sleep(0.01)
    cluster.scale(0)
    while cluster.scheduler.workers:
        time.sleep(0.01)
    with pytest.raises(jp.InputError, match="worker"):
        next(results)
