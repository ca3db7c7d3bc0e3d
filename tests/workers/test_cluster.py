"""A real Dask cluster of two processes, on the loopback address."""

import itertools
import os
import signal
import socket

import distributed
import pytest
from random_programs import random_model

import hedgewatt as hw
from hedgewatt.algorithms.benders import oracle
from hedgewatt.workers import cluster, open_workers

METHOD = hw.Stochastic(hw.CVaR(0.3, 0.5), algorithm="l-shaped")

pytestmark = [pytest.mark.filterwarnings("ignore::ResourceWarning")]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
            **options,
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(oracle, "_SMALLEST_SHARD", 200)
    return random_model(2, varies="sides links costs", scenarios=60)


def test_workers_give_the_plan_and_the_evaluation_that_threads_do(client, model):
    here = hw.compare(model, {"plan": METHOD}, gap=1e-8)
    for scheduler in (client, client.scheduler.address):
        with distributed.get_task_stream(client) as stream:
            there = hw.compare(model, {"plan": METHOD}, gap=1e-8, scheduler=scheduler)
        assert there.plans["plan"].objective == pytest.approx(here.plans["plan"].objective, rel=1e-7)
        assert there.evaluations["plan"].costs.values == pytest.approx(here.evaluations["plan"].costs.values)
        assert len({task["worker"] for task in stream.data}) == 2
    assert client.status == "running"


def test_a_held_object_lives_on_its_worker_between_runs(client):
    with open_workers(client, 1) as workers:
        held = workers.hold([[], []])
        for number in range(3):
            list(workers.run(list.append, [(one, number) for one in held]))
        assert list(workers.run(list.copy, [(one,) for one in held])) == [[0, 1, 2], [0, 1, 2]]
        assert len({worker for workers in client.who_has(held).values() for worker in workers}) == 2


def test_a_worker_killed_half_way_changes_nothing(client, model, monkeypatch):
    expected, before = hw.solve(model, METHOD, gap=1e-8), set(client.run(os.getpid).values())
    run, runs = cluster.Cluster.run, itertools.count(1)

    def running(self, function, tasks):
        results, fatal = run(self, function, tasks), next(runs) == 3
        yield next(results)
        if fatal:
            os.kill(min(before), signal.SIGKILL)
        yield from results

    monkeypatch.setattr(cluster.Cluster, "run", running)
    plan = hw.solve(model, METHOD, gap=1e-8, scheduler=client)
    assert next(runs) > 5
    assert (plan.status, plan.objective) == ("optimal", pytest.approx(expected.objective, rel=1e-7))
    assert plan["x"].values == pytest.approx(expected["x"].values, abs=1e-5)
    client.wait_for_workers(2, timeout=60)
    assert min(before) not in client.run(os.getpid).values()


def test_workers_of_another_version_are_refused(client, model, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0")
    with pytest.raises(hw.InputError, match=r"Install 0\.0 on them all"):
        hw.solve(model, METHOD, scheduler=client)


def test_a_scheduler_that_is_none_is_reported(model, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(hw.InputError, match="No Dask scheduler answers"):
            hw.solve(model, METHOD, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    for wrong in ("head node", 8786):
        with pytest.raises(hw.InputError, match="should be like"):
            hw.solve(model, METHOD, scheduler=wrong)
