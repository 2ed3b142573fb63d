import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from threadpoolctl import threadpool_info, threadpool_limits

from minsparse.api import relax
from minsparse.solvers.native.driver import solve_native
from minsparse.solvers.outcome import Controls
from minsparse.solvers.process_state import SharedContext, blas_threads


def counts():
    return [own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"]


def test_solves_that_overlap_give_blas_its_threads_back():
    sdp = relax("case3_lmbd", order=1)._relaxation.sdp
    first_in, second_in = threading.Event(), threading.Event()

    def in_first(*_):
        first_in.set()
        assert second_in.wait(600)

    def in_second(*_):
        second_in.set()
        first.result()
        during.append(counts())

    with threadpool_limits(3), ThreadPoolExecutor(1) as pool:
        before, during = counts(), []
        first = pool.submit(solve_native, sdp, Controls(report=in_first))
        assert first_in.wait(600)
        solve_native(sdp, Controls(report=in_second))
        assert 3 in before and counts() == before and during[-1].count(3) < before.count(3)


def test_the_innermost_wish_of_a_thread_counts():
    with blas_threads(1, new_libraries=True):
        with blas_threads(2):
            assert max(counts()) == 2
        assert max(counts()) == 1


def test_a_shared_context_ends_with_its_last_user():
    shared = SharedContext(partial(warnings.catch_warnings, action="ignore", category=BytesWarning))
    before = list(warnings.filters)
    with shared:
        with shared:
            pass
        assert warnings.filters != before
    assert warnings.filters == before
