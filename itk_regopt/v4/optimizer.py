"""What all our v4 optimizers share.

The C++ half is a gradient descent of no iterations. `ImageRegistrationMethodv4` starts it at each
level, it estimates scales if asked to, and sends its start and end events. Our run is the first
observer of the end event: so it follows all observers of the start, and precedes all of the end.
"""

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, ClassVar

import itk
import numpy as np

from itk_regopt.api.running import threads_of
from itk_regopt.errors import InputError, RegistrationError, RegistrationWarning
from itk_regopt.io.transforms import to_numpy, to_parameters
from itk_regopt.metrics.preconditioning import Preconditioned
from itk_regopt.optimizers import METHODS, Iteration, Stop, solve
from itk_regopt.optimizers.options import KINDS
from itk_regopt.v4.objects import Rider, as_numbers, explain_next_error, rider_of
from itk_regopt.v4.on_kernels import Unknown, kernel_task
from itk_regopt.v4.task import Draws, Task
from itk_regopt.v4.through_itk import check_python_metric, itk_task, python_task

_Descent: Any = itk.GradientDescentOptimizerv4Template[itk.D]
_CONDITIONS = {
    Stop.CONVERGED: "CONVERGENCE_CHECKER_PASSED",
    Stop.NOISE: "CONVERGENCE_CHECKER_PASSED",
    Stop.ZERO_GRADIENT: "GRADIENT_MAGNITUDE_TOLEARANCE",  # ITK's spelling
    Stop.SMALL_STEP: "STEP_TOO_SMALL",
    Stop.PRECISION: "STEP_TOO_SMALL",
    Stop.NO_DESCENT: "STEP_TOO_SMALL",
    Stop.MAX_ITERATIONS: "MAXIMUM_NUMBER_OF_ITERATIONS",
    Stop.NOT_FINITE: "COSTFUNCTION_ERROR",
}


def _unused(name: str) -> Callable[..., None]:
    def warn(self: Any, *_: Any) -> None:
        message = f"{self.GetNameOfClass()} has its own rules: {name} has no effect. Remove it."
        warnings.warn(message, RegistrationWarning, stacklevel=2)

    return warn


class Optimizer(Rider, _Descent):
    """A method of `itk_regopt.optimizers` in the form of an ITK v4 optimizer."""

    _carrier = _Descent
    _method: str
    _options: ClassVar[Mapping[str, str]] = {
        "NumberOfIterations": "max_iterations",
        "MinimumStepLength": "min_step_length",
        "MaximumStepSizeInPhysicalUnits": "first_step",
        "MaximumNumberOfSeconds": "max_seconds",
    }
    """The engine's option for each setting. A setting of None leaves the engine's default."""
    _defaults: ClassVar = dict.fromkeys(_options) | {
        "NumberOfIterations": 100,
        "MinimumStepLength": 1e-3,
        "NumberOfSamples": None,
        "Seed": 0,
        "UseKernels": True,
    }

    def _observe(self) -> None:
        state = self._state
        if not hasattr(state, "phase"):
            _Descent.SetNumberOfIterations(self, 0)
            state.phase, state.metric, state.where = "idle", None, "not started"
            self._reset()
        state.abort = itk.PyCommand.New()  # ITK throws when it finds nothing to call in here
        state.abort.SetCommandCallable(tuple)
        self.AddObserver(itk.StartEvent(), self._on_start)
        self.AddObserver(itk.EndEvent(), self._on_end)
        self.AddObserver(itk.EndEvent(), state.abort)

    def _reset(self) -> None:
        state = self._state
        state.iteration, state.value, state.step = 0, math.nan, 0.0
        state.stop, state.description, state.stopping = None, "", False

    def _check(self, name: str, value: Any) -> None:
        if value is None and self._defaults[name] is None:
            return
        kind = {"NumberOfSamples": "memory", "UseKernels": "restart"}.get(name)
        if kind := kind or self._options.get(name):
            words, accepts = KINDS[kind]
            if not accepts(value):
                raise InputError(f"{name} must be {words}, not {value!r}.")
        elif name == "Seed" and not (isinstance(value, Integral) and int(value) >= 0):
            raise InputError(f"Seed must be a whole number of at least 0, not {value!r}.")

    def _on_start(self) -> None:
        self._reset()
        self._state.phase = "armed"
        self._state.abort.SetCommandCallable(tuple)

    def _on_end(self) -> None:
        state = self._state
        if state.phase != "armed":
            state.stopping = True  # StopOptimization() on a base proxy arrives as this event
            return
        state.phase = "running"
        try:
            with threads_of():
                self._run()
        except BaseException as error:
            state.description = str(error)
            self.InvokeEvent(itk.EndEvent())
            state.abort.SetCommandCallable(None)
            explain_next_error(sys._getframe(1), error)
        finally:
            state.phase = "idle"
            if self.GetScalesAreIdentity():  # ITK's ones would not fit another transform
                self.SetScales([])

    def _task(self) -> Task:
        metric = self.GetMetric()
        draws = Draws(METHODS[self._method].stochastic, self.GetNumberOfSamples(), self.GetSeed())
        if ours := rider_of(metric):
            if not self.GetUseKernels():
                raise InputError(f"ITK cannot evaluate {ours.GetNameOfClass()}. Set UseKernels.")
            return ours._task(draws)
        if self._state.metric is not None:
            task = python_task(metric)
        elif not self.GetUseKernels():
            task = itk_task(metric, "as UseKernels is off")
        else:
            try:
                return kernel_task(metric, draws)
            except Unknown as part:
                task = itk_task(metric, f"as the kernels lack {part}")
        if draws.tally:
            message = f"NumberOfSamples has no effect: the metric is evaluated by {task.where}."
            warnings.warn(message, RegistrationWarning, stacklevel=2)
        return task

    def _engine_options(self, voxel: float) -> dict[str, Any]:
        given = {option: self._state.settings[name] for name, option in self._options.items()}
        options = {option: value for option, value in given.items() if value is not None}
        options["first_step"] = options.get("first_step", 0.5 * voxel) / voxel
        return options

    def _run(self) -> None:
        state = self._state
        if state.stopping:
            state.stop = Stop.CANCELLED
            return
        task = self._task()
        state.where = task.where
        by = task.preconditioner(to_numpy(self.GetScales()), to_numpy(self.GetWeights()))
        scaled = Preconditioned(task.objective, task.start, by) if by else None
        parameters = scaled.parameters if scaled else np.asarray
        reached = np.zeros_like(task.start) if scaled else task.start
        event = itk.IterationEvent()
        watched = self.HasObserver(event)

        def watch(now: Iteration, z: np.ndarray) -> bool:
            nonlocal reached
            state.iteration, state.value, state.step, reached = now.number, now.value, now.step, z
            if watched:
                task.write(parameters(z))
                self._invoke(event)
            return state.stopping

        options = self._engine_options(task.voxel)
        try:
            solution = solve(scaled or task.objective, reached, self._method, options, watch)
            reached = solution.x
        finally:
            task.write(parameters(reached))
        state.iteration, state.value = len(solution.history), solution.value
        state.stop = solution.stop
        if ours := rider_of(self.GetMetric()):
            ours._state.value = solution.value
        if solution.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        if solution.stop is Stop.NOT_FINITE:
            raise RegistrationError(
                "The metric is not finite: the images barely overlap, or hold NaN. Check them, "
                "the initial transforms and the masks."
            )

    def _report(self) -> dict[str, Any]:
        return {
            **self._state.settings,
            "Metric": self.GetMetric() and getattr(self.GetMetric(), "GetNameOfClass", str)(),
            "Evaluation": self.GetEvaluationDescription(),
            "CurrentIteration": self.GetCurrentIteration(),
            "Value": self.GetValue(),
            "StopConditionDescription": self.GetStopConditionDescription(),
        }

    def SetMetric(self, metric: Any) -> None:
        """Take a v4 metric, or a Python object with the parameters and derivative of one."""
        real = isinstance(metric, itk.ObjectToObjectMetricBaseTemplate[itk.D])
        if not real:
            check_python_metric(metric)
        self._state.metric = None if real else metric
        _Descent.SetMetric(self, metric if real else None)

    def GetMetric(self) -> Any:
        real = _Descent.GetModifiableMetric(self)
        if real is None:
            return self._state.metric
        self._state.metric = None  # a registration may have set its own
        ours = rider_of(real)
        return ours._proxy(real) if ours else real

    GetModifiableMetric = GetMetric

    def SetScales(self, scales: Any) -> None:
        _Descent.SetScales(self, to_parameters(as_numbers(scales)))

    def SetWeights(self, weights: Any) -> None:
        _Descent.SetWeights(self, to_parameters(as_numbers(weights)))

    def StartOptimization(self, doOnlyInitialization: bool = False) -> None:
        if self.GetMetric() is None:
            raise InputError(f"The {self.GetNameOfClass()} has no metric. Call SetMetric(metric).")
        if self._state.metric is None:
            _Descent.StartOptimization(self, doOnlyInitialization)
        elif not doOnlyInitialization:
            self._invoke(itk.StartEvent())
            self._invoke(itk.EndEvent())

    def ResumeOptimization(self) -> None:
        """Run again from the current position."""
        self.StartOptimization()

    def StopOptimization(self) -> None:
        """End this level after the current iteration."""
        self._state.stopping = True

    def GetValue(self) -> float:
        return self._state.value

    GetCurrentMetricValue = GetValue

    def GetCurrentIteration(self) -> int:
        return self._state.iteration

    def GetCurrentStepLength(self) -> float:
        """The method's last step size."""
        return self._state.step

    GetLearningRate = GetCurrentStepLength

    def GetCurrentPosition(self) -> Any:
        if self.GetMetric() is None:
            raise InputError(f"The {self.GetNameOfClass()} has no metric. Call SetMetric(metric).")
        return to_parameters(as_numbers(self.GetMetric().GetParameters()))

    def GetGradient(self) -> Any:
        """The metric's downhill derivative at the current position, evaluated now."""
        with threads_of():
            task = self._task()
            gradient = task.objective.value_and_gradient(task.start)[1]
        task.write(task.start)
        return to_parameters(-task.to_itk(gradient))

    def GetEvaluationDescription(self) -> str:
        """What evaluated the metric in the last run: it starts with kernels, ITK or Python."""
        return self._state.where

    def GetStopCondition(self) -> int:
        name = _CONDITIONS.get(self._state.stop, "OTHER_ERROR")
        enums = itk.ObjectToObjectOptimizerBaseTemplateEnums
        return getattr(enums, f"StopConditionObjectToObjectOptimizer_{name}")

    def GetStopConditionDescription(self) -> str:
        stop, words = self._state.stop, self._state.description
        if stop and not words:
            words = "StopOptimization() was called." if stop is Stop.CANCELLED else stop.message
        return f"{self.GetNameOfClass()}: {words.replace('min_step_length', 'MinimumStepLength')}"


# Scripts written for ITK's gradient descents call these.
for _name in [
    "SetLearningRate",
    "SetRelaxationFactor",
    "SetGradientMagnitudeTolerance",
    *(name for name in dir(_Descent) if "Convergence" in name and name.startswith("Set")),
    *(
        name
        for name in dir(_Descent)
        if ("DoEstimateLearning" in name or "ReturnBest" in name) and not name.startswith("Get")
    ),
]:
    setattr(Optimizer, _name, _unused(_name))
