"""The limit on BLAS's threads."""

from contextlib import ExitStack

from threadpoolctl import threadpool_info, threadpool_limits

from pyspark_dslda.core._threads import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_fits_that_overlap_leave_the_users_limit_as_it_was():
    with threadpool_limits(2, "blas"):
        before, first, second = threads(), ExitStack(), ExitStack()
        first.enter_context(one_blas_thread())
        second.enter_context(one_blas_thread())
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == before
