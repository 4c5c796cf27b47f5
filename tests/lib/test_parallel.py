"""How many threads are started, and how many tasks an executor is handed at once."""

from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pytest

import markovcredit as mc
from markovcredit._lib import cgroups, jit
from markovcredit._lib.parallel import in_chunks


@pytest.fixture
def threads_on(tmp_path, monkeypatch):
    """The number of threads on a machine with 64 cores and these control groups."""
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path / "tree")
    monkeypatch.setattr(jit, "_cpu_quota", jit._cpu_quota.__wrapped__)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 64)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)

    def threads(membership, files):
        if membership is not None:
            (tmp_path / "membership").write_text(membership)
        for name, content in files.items():
            file = tmp_path / "tree" / name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(f"{content}\n")
        return jit.thread_count()

    return threads


def version_1(folder, quota, period=100_000):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": period}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (None, {}, 64),
        ("0::/\n", {"cpu.max": "max 100000"}, 64),
        ("0::/\n", {"cpu.max": "200000 100000"}, 2),
        ("0::/\n", {"cpu.max": "125000 50000"}, 3),
        ("0::/\n", {"cpu.max": "10000 100000"}, 1),
        ("0::/\n", {"cpu.max": "12800000 100000"}, 64),
        ("0::/\n", {"cpu.max": "100000 0"}, 64),
        ("0::/\n", {"cpu.max": ""}, 64),
        ("0::/a/b\n", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("0::/a\n", {"b/cpu.max": "100000 100000"}, 64),
        ("3:cpu:/\n", version_1("cpu", -1), 64),
        ("3:cpu:/\n", version_1("cpu", 100_000, 25_000), 4),
        ("3:cpu,cpuacct:/a\n2:cpuset:/b\n", version_1("cpu,cpuacct/a", 500_000), 5),
        ("3:cpu,cpuacct:/docker/unmounted\n", version_1("cpu", 200_000), 2),
        ("3:cpu:/\n", {"cpu/cpu.cfs_quota_us": 100_000}, 64),
    ],
)
def test_threads_keep_within_the_cpu_quota(threads_on, membership, files, expected):
    assert threads_on(membership, files) == expected


def test_a_number_of_threads_that_was_asked_for_overrules_the_quota(threads_on, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "64")
    assert threads_on("0::/\n", {"cpu.max": "200000 100000"}) == 64


def handed_at_once(executor):
    """How many chunks are drawn before the first result is given. All must come, in order."""
    chunks = iter(range(-300, 0))
    drawn = []
    results = in_chunks(abs, (drawn.append(x) or x for x in chunks), executor)
    first, count = next(results), len(drawn)
    assert [first, *results] == list(range(300, 0, -1))
    return count


@pytest.mark.parametrize("workers", [1, 3, 20])
def test_a_pool_is_handed_four_tasks_a_worker(workers):
    with ThreadPoolExecutor(workers) as pool:
        assert handed_at_once(pool) == 4 * workers


@pytest.mark.slow
def test_a_dask_cluster_is_handed_four_tasks_a_thread():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=3, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.wait_for_workers(2, timeout=60)
        assert handed_at_once(client.get_executor()) == 24


def test_an_executor_of_unknown_size_is_handed_enough_for_a_small_cluster():
    class Immediate(Executor):
        def submit(self, function, *arguments):
            future = Future()
            future.set_result(function(*arguments))
            return future

    assert handed_at_once(Immediate()) == 128


def test_the_number_of_tasks_in_hand_changes_no_bit():
    model = mc.Model.from_matrix([[0.2, 0.5], [0.8, 0.3]])
    found = []
    for workers in (1, 9):
        with ThreadPoolExecutor(workers) as pool:
            found.append(mc.simulate(model, 5, 600_000, seed=1, executor=pool).default_times)
    assert found[0].equals(found[1])
