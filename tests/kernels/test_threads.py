import multiprocessing
import sys
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itk_regopt.errors import InputError, RegistrationError
from itk_regopt.kernels import arithmetic, threads
from itk_regopt.kernels.compiling import threaded
from itk_regopt.kernels.threads import side_by_side, use_threads


@given(st.integers(1, 3), st.integers(1, 400), st.booleans(), st.booleans())
def test_vector_updates_agree_with_numpy_on_any_number_of_threads(rows, size, scaled, repeated):
    x, y, scales = np.random.default_rng(size).standard_normal((3, rows, size), np.float32)
    y, scales = y[:1] if repeated else y, scales[0] if scaled else arithmetic.NOTHING
    found = []
    for count in (1, 2):
        with use_threads(count):
            combined = arithmetic.combine(2, x.ravel(), -3, y.ravel(), scales=scales)
            found.append([*combined, arithmetic.dot(x.ravel(), combined)])
    assert found[0] == found[1]
    expected = (2 * x * (scales if scaled else 1) - 3 * y).ravel()
    np.testing.assert_allclose(found[0], [*expected, x.ravel() @ expected], rtol=1e-4, atol=1e-4)


def add_up(rounds, pieces=1):
    """Each part that is lost, or done twice, shows in the total."""
    total, ones = np.zeros(5000, np.float32), np.ones(5000, np.float32)
    with use_threads(2):
        for number in range(rounds):
            arithmetic._combine(1.0, total, arithmetic.NOTHING, 1.0, ones, total, pieces=pieces)
            if number % 2000 == 0:
                time.sleep(0.05)  # the helpers fall asleep
    return set(total.tolist())


@pytest.mark.parametrize("pieces", [1, 7, 100])
def test_each_part_is_done_exactly_once(pieces):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(add_up, [5000] * 3, [pieces] * 3)) == [{5000}] * 3


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_starts_helpers_of_its_own():
    add_up(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(add_up, [100]).get(60) == {100}


def test_work_side_by_side_keeps_its_order_and_shares_the_threads():
    with use_threads(2):
        found = list(side_by_side(lambda n: (n, threads.thread_count()), range(5)))
        with pytest.raises(ZeroDivisionError):
            list(side_by_side(lambda n: 1 / n, range(5)))
    assert found == [(n, 1) for n in range(5)]


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="it needs two cores")
def test_ctrl_c_ends_the_work_on_other_threads_at_their_next_kernel():
    started, stopped = threading.Event(), []

    def work(item):
        if item == 0:
            started.wait()
            raise KeyboardInterrupt
        try:
            started.set()
            for _ in range(3000):
                time.sleep(0.01)
                arithmetic.clear(np.ones(4, np.float32))
        except CancelledError:
            stopped.append(item)

    with use_threads(2), pytest.raises(KeyboardInterrupt):
        list(side_by_side(work, [0, 1]))
    assert stopped == [1]
    assert not arithmetic.clear(np.ones(4, np.float32)).any()


def fails_in_its_last_part(part, parts, out):
    out[part] = 1
    if part == parts - 1 and out[-1]:
        raise ZeroDivisionError


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    ("launcher", "error"), [("team", RegistrationError), ("plain", ZeroDivisionError)]
)
def test_a_kernels_error_reaches_its_caller(monkeypatch, count, launcher, error):
    monkeypatch.setenv("ITK_REGOPT_THREADING", launcher)
    kernel = threaded(fails_in_its_last_part)
    with use_threads(count):
        with pytest.raises(error):
            kernel(np.ones(1 << 18))
        kernel(out := np.zeros(1 << 18))  # the next call starts afresh
        assert out.sum() == threads.thread_count()


def test_an_unknown_launcher_is_refused(monkeypatch):
    monkeypatch.setenv("ITK_REGOPT_THREADING", "pool")
    with pytest.raises(InputError, match="team or plain"):
        threaded(fails_in_its_last_part)(np.zeros(3))
