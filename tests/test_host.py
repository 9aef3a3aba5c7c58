"""The process of a user is left as it was."""

import signal
import sys
import warnings

import itk
import numba
import numpy as np
import pytest
from itk_scenes import Float2, ours, registration, rigid_pair
from numba.core import event
from numba.experimental import jitclass
from scipy.optimize import rosen, rosen_der
from threadpoolctl import threadpool_info, threadpool_limits

import itk_regopt
from itk_regopt import v4

FIXED, MOVING = (itk_regopt.breathing_phantom((48, 48), 2).series[t] for t in (0, 1))
BRIEF = {"MaximumNumberOfIterations": 3}


def test_other_peoples_numba_code_still_compiles():
    itk_regopt.register(FIXED, MOVING, overrides=BRIEF)

    @jitclass([("x", numba.int64)])
    class Box:
        def __init__(self, x):
            self.x = x

    assert Box(3).x == 3 and not event._registered["numba:compile"]
    assert numba.njit(lambda a, b: a * b + a - b)(np.ones(2), 3).tolist() == [1, 1]


def test_blas_has_its_threads_in_a_callback_and_after_an_error():
    def counts():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    def fail(now):
        raise LookupError(counts())

    with threadpool_limits(2, "blas"):
        before = counts()
        with pytest.raises(LookupError) as caught:
            itk_regopt.register(FIXED, MOVING, callback=fail)
        assert caught.value.args[0] == counts() == before


def test_a_stage_in_stock_elastix_keeps_itks_threads_and_the_signals():
    def state():
        threader = itk.MultiThreaderBase
        counts = (
            threader.GetGlobalMaximumNumberOfThreads(),
            threader.GetGlobalDefaultNumberOfThreads(),
        )
        return counts, signal.getsignal(signal.SIGINT)

    rigid, before = dict(itk.ParameterObject.GetDefaultParameterMap("rigid", 1)), state()
    itk_regopt.register(
        FIXED, MOVING, rigid, optimizer="RegularStepGradientDescent", overrides=BRIEF, threads=1
    )
    assert state() == before


def test_a_line_search_leaves_the_warning_filters_to_the_objective():
    def watched(x):
        seen.append(warnings.filters is filters)
        return rosen(x)

    seen, filters = [], warnings.filters
    found = itk_regopt.minimize(watched, [-1.2, 1], method="cg", jac=rosen_der)
    assert found.nfev > 2 * found.nit and all(seen)


def test_a_debugger_stays_attached_through_an_error_inside_itk():
    def fail(fixed, moving):
        raise ValueError("mine")

    def tracer(frame, event, argument):
        if frame.f_code.co_name != "Update":
            return None
        events.append(event)
        return tracer

    fixed, moving, _, start = rigid_pair()
    metric = v4.CustomImageToImageMetricv4[Float2, Float2].New(Function=fail)
    method, events = registration(fixed, moving, metric, ours("Nesterov"), start), []
    before = sys.gettrace()
    sys.settrace(tracer)
    try:
        with pytest.raises(RuntimeError, match="mine"):
            method.Update()
        assert sys.gettrace() is tracer and "exception" in events
    finally:
        sys.settrace(before)
