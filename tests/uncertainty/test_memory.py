"""What would not fit in memory is refused with what would; what needs no dense matrix is not given one."""

import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from small_models import knowledge_of

import hedgewatt as hw
from hedgewatt.uncertainty import memory
from hedgewatt.uncertainty.conditioning import conditioned
from hedgewatt.uncertainty.sampling import Stream
from hedgewatt.uncertainty.spread import covariance_root

SITE = pd.Index(["a", "b", "c"], name="site")
BETWEEN_SITES = pd.DataFrame(0.3 + 0.7 * np.eye(3), SITE, SITE)
FREE = 6_000_000


def hours(count):
    return pd.RangeIndex(count, name="hour")


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: FREE)


def declare(joint):
    return joint.mean


def draw(joint):
    return joint.sample(4, 0, Stream.PLANNING, "plain")


def factor(joint):
    return covariance_root(joint, np.arange(len(joint.mean)), "")


def condition(joint):
    return conditioned(joint, np.arange(len(joint.mean)) < 2, joint.mean)


@pytest.mark.parametrize(
    ("declared", "work", "count"),
    [
        (hw.Normal(9, std=2, correlation=0.3), declare, 10**5),
        (hw.Normal(9, std=2, correlation=0.3), factor, 310),
        (hw.Bounded(0, 1, covariance=0.01), declare, 10**5),
        (hw.Bounded(0, 1, covariance=0.01), draw, 310),
        (hw.Autoregressive(9, [1.0], 1, along="hour"), factor, 10**5),
        (hw.Autoregressive(9, [0.5], 1, along="hour"), condition, 10**5),
    ],
)
def test_the_size_that_a_refusal_offers_does_fit(little_memory, declared, work, count):
    with pytest.raises(hw.InputError, match=r"GB of memory, and 0\.006 GB are free") as refusal:
        work(knowledge_of([hours(count)], p=declared))
    offered = int(re.search(r"Up to about (\d+) \w+ would fit", str(refusal.value))[1])
    joint = None if work is declare else knowledge_of([hours(offered)], p=declared)
    tracemalloc.start()
    try:
        work(joint or knowledge_of([hours(offered)], p=declared))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert FREE / 4 < peak < 1.1 * FREE


@pytest.mark.parametrize(
    "declared",
    [
        hw.Normal(9, BETWEEN_SITES),
        hw.Normal(9, std=2, correlation=BETWEEN_SITES),
        hw.Autoregressive(9, [0.5], 1, along="site"),
    ],
)
def test_a_small_table_that_stands_for_a_large_matrix_is_refused(declared):
    with pytest.raises(hw.InputError, match=r"p\.co\w+ is a matrix over [13],000,000 entries.* would fit"):
        knowledge_of([hours(10**6), SITE], p=declared)


@pytest.mark.parametrize(
    ("declared", "within_a_step"),
    [
        (hw.Normal(9, 4), 4 * np.eye(3)),
        (hw.Normal(9, std=2, correlation=0), 4 * np.eye(3)),
        (hw.Autoregressive(9, [], BETWEEN_SITES, along="hour"), BETWEEN_SITES.values),
    ],
)
def test_independent_steps_need_no_dense_matrix(little_memory, declared, within_a_step):
    joint = knowledge_of([hours(3000), SITE], p=declared)
    root = factor(joint)[-6:]
    assert (root @ root.T).toarray() == pytest.approx(np.kron(np.eye(2), within_a_step))
    assert np.cov(draw(joint).values.reshape(-1, 3).T) == pytest.approx(within_a_step, abs=0.2)


def test_the_factor_of_a_long_process_is_a_band(little_memory):
    root = factor(knowledge_of([hours(2000)], p=hw.Autoregressive(0, [0.5], 3, along="hour")))[-2:]
    assert (root @ root.T).toarray() == pytest.approx(np.array([[4, 2], [2, 4]]))  # stationary: 3 / (1 - 0.5^2)


def test_too_many_draws_are_refused_with_a_count_that_fits(little_memory):
    joint = knowledge_of([hours(1000)], p=hw.Normal(0, std=1))
    with pytest.raises(hw.InputError, match="Set samples to at most 150"):
        joint.sample(1000, 0, Stream.PLANNING, "plain")
    assert len(joint.sample(150, 0, Stream.PLANNING, "plain")) == 150


def test_an_allocation_that_fails_all_the_same_is_an_input_error():
    with pytest.raises(hw.InputError, match="which the system refused"), memory.room_for(1, "This", str):
        np.empty(2**55)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limits")
@pytest.mark.parametrize(
    ("group", "files"),
    [
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "5120000"}),
        ("3:cpu:/\n4:memory:/jobs", {"memory/jobs/memory.limit_in_bytes": "5120000"}),
    ],
)
def test_the_limit_of_a_container_or_batch_job_counts(write, tmp_path, monkeypatch, group, files):
    write("proc/meminfo", "MemTotal: 9000000 kB\nMemAvailable: 8000 kB\n")
    write("proc/self/status", "Name:\tpython\nVmRSS:\t  1000 kB\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    assert memory.free_bytes() == 8000 * 1024
    write("proc/self/cgroup", group)
    for name, limit in files.items():
        write(f"groups/{name}", f"{limit}\n")
    assert memory.free_bytes() == 4000 * 1024


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_the_limit_of_the_process_counts():
    code = (
        "import resource; from hedgewatt.uncertainty.memory import free_bytes;"
        "resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)); print(free_bytes())"
    )
    assert int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) < 2**30
