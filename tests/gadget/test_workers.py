import os
import subprocess
import sys
import threading
from concurrent.futures import Future

import pytest
import torch

from gadget import workers
from gadget.workers import Pool
from tests.support.scans import base_scan, run_scan


@pytest.fixture(autouse=True)
def restore_threads():
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


def test_a_lone_frame_gets_the_cores_and_queued_frames_one_each():
    pool, started, release, both = Pool(2), threading.Event(), threading.Event(), threading.Barrier(2)

    def lone():
        started.set()
        assert release.wait(30)
        return torch.get_num_threads()

    def queued():
        assert release.is_set(), "it ran while no core was free"
        both.wait(30)
        return torch.get_num_threads()

    futures = [pool.submit(lone)]
    assert started.wait(30)
    futures += [pool.submit(queued), pool.submit(queued)]
    cancelled = pool.submit(queued)
    assert cancelled.cancel()
    release.set()
    assert [future.result(30) for future in futures] == [2, 1, 1]
    assert pool.submit(torch.get_num_threads).result(30) == 2


@pytest.mark.parametrize(("cores", "share"), [(1, 1), (2, 1), (4, 2)])
def test_a_frame_of_a_movie_leaves_cores_for_the_next(cores, share):
    assert Pool(cores).submit(torch.get_num_threads, side_by_side=2).result(30) == share


def test_a_live_frame_waits_neither_for_a_running_group_nor_for_queued_ones():
    pool, started, release, order = Pool(1), threading.Event(), threading.Event(), []
    running = pool.submit(lambda: started.set() or release.wait(30))
    assert started.wait(30)
    queued = pool.submit(lambda: order.append("group"))
    for future in [pool.submit(lambda n=n: order.append(n), is_live=True) for n in range(2)]:
        future.result(10)
    release.set()
    queued.result(30)
    assert running.result() and order == [0, 1, "group"]


def test_a_live_scan_is_served_while_a_group_holds_the_only_worker(monkeypatch):
    pool, release = Pool(1), threading.Event()
    monkeypatch.setattr(workers, "_shared_pool", lambda: pool)
    group = pool.submit(lambda: release.wait(60))
    images = run_scan(base_scan(4, 16, 32), "method=jsense", "warm_start=true").images
    release.set()
    assert len(images) == 1 and group.result()


def test_a_failing_frame_gives_its_cores_back():
    pool = Pool(2)
    with pytest.raises(ZeroDivisionError):
        pool.submit(lambda: 1 / 0).result(30)
    assert pool.submit(torch.get_num_threads).result(30) == 2


def test_numpy_keeps_no_helper_threads_busy_beside_the_workers():
    code = (
        "import numpy, threadpoolctl; from gadget import workers; workers.submit(int).result();"
        "print(*(p['num_threads'] for p in threadpoolctl.threadpool_info() if 'numpy' in p['filepath']))"
    )
    counts = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"OMP_NUM_THREADS": "2"})
    if not counts.split():
        pytest.skip("this NumPy brings no BLAS of its own")
    assert counts.split() == [b"1"]


def test_live_jobs_start_in_order_and_each_after_the_one_that_it_starts_from():
    line, earlier, started = workers.LiveLine(), Future(), []
    futures = [
        line.submit(lambda: started.append(earlier.done()), 1, earlier),
        line.submit(lambda: started.append("cancelled"), 1, None),
        line.submit(lambda: started.append(earlier.done()) or 1 / 0, 1, None),
    ]
    assert futures[1].cancel()
    line.close()
    earlier.set_result(None)
    assert isinstance(futures[2].exception(30), ZeroDivisionError) and futures[0].result(30) is None
    assert started == [True, True]
