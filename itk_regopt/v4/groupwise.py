"""The symmetric 4D model of a series, as an ITK metric and as a registration method."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import itk
import numpy as np

from itk_regopt.api.model import MotionModel
from itk_regopt.api.sequence import register_sequence, series_inputs
from itk_regopt.errors import InputError
from itk_regopt.io.series import as_series
from itk_regopt.io.transforms import to_itk_transform, to_parameters
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.screening import checked
from itk_regopt.plan.progress import Progress
from itk_regopt.run.running import threads_of
from itk_regopt.settings.presets import FOR_SERIES
from itk_regopt.v4.metrics import KernelMetric
from itk_regopt.v4.subclassing import PythonSubclass, as_numbers
from itk_regopt.v4.task import SampleRequest, Task

_Object: Any = itk.Object


class _SeriesSettings(PythonSubclass, _Object):
    """The settings are the arguments of `register_sequence`."""

    _itk_class = _Object
    _defaults: ClassVar = {
        "Input": None,
        "Preset": FOR_SERIES,
        "Cyclic": False,
        "Mask": None,
        "Times": None,
        "Period": None,
        "Features": None,
        "Overrides": None,
    }

    def _frames(self) -> Any:
        if self.GetInput() is None:
            raise InputError(f"The {self.GetNameOfClass()} has no series. Call SetInput(frames).")
        return self.GetInput()


class SymmetricGroupwiseMetricv4(KernelMetric, _SeriesSettings):
    """The 4D energy at one level of a preset, as a function of the knots of both maps.

    Linear transforms have an exact inverse, and so the parameters of the forward map alone.
    """

    def _problem(self) -> SeriesProblem:
        if not hasattr(self._state, "problem"):
            raise InputError("The SymmetricGroupwiseMetricv4 is not ready. Call its Initialize().")
        return self._state.problem

    def _check(self, name: str, value: Any) -> None:
        vars(self._state).pop("problem", None)

    def Initialize(self) -> None:
        """Read the series, and start from no motion at the finest level."""
        with threads_of():
            _, stages, inputs = series_inputs(
                as_series(self._frames()),
                self.GetPreset(),
                self.GetOverrides() or {},
                cyclic=self.GetCyclic(),
                mask=self.GetMask(),
                times=None if self.GetTimes() is None else as_numbers(self.GetTimes()),
                period=self.GetPeriod(),
                features=self.GetFeatures(),
            )
            own = checked(inputs, False).frame_masks if inputs.frame_masks else ()
            problem, *others = replace(inputs, frame_masks=own).problems(stages)
        if others:
            raise InputError(
                "A metric has one stage. Give one preset without an InitialStage, or use "
                "SymmetricGroupwiseRegistrationMethod."
            )
        state = self._state
        state.problem, state.level = problem, len(problem.stage.levels) - 1
        state.maps = [problem.first(state.level)] * (1 if problem.linear else 2)

    def GetNumberOfLevels(self) -> int:
        return len(self._problem().stage.levels)

    def GetCurrentLevel(self) -> int:
        self._problem()
        return self._state.level

    def SetCurrentLevel(self, level: int) -> None:
        """Move to a level, 0 the coarsest, and carry the motion over."""
        if level not in range(self.GetNumberOfLevels()):
            raise InputError(
                f"There is no level {level}. Give 0 to {self.GetNumberOfLevels() - 1}."
            )
        state = self._state
        if grids := state.problem.family.grids:
            state.maps = [one.on(grids[level]) for one in state.maps]
        state.level = level

    def GetNumberOfParameters(self) -> int:
        self._problem()
        return sum(one.field.size for one in self._state.maps)

    def GetParameters(self) -> Any:
        self._problem()
        return to_parameters(np.concatenate([m.parameters for m in self._state.maps]))

    def SetParameters(self, parameters: Any) -> None:
        values, state = as_numbers(parameters), self._state
        if values.shape != (self.GetNumberOfParameters(),):
            raise InputError(f"Give {self.GetNumberOfParameters()} parameters, not {values.size}.")
        state.maps = [
            state.maps[0].with_parameters(part) for part in values.reshape(len(state.maps), -1)
        ]

    def _energy(self, request: SampleRequest) -> SymmetricEnergy:
        problem, state = self._problem(), self._state
        levels = list(problem.stage.levels)
        sampling = levels[state.level].sampling
        sampling = replace(sampling, fresh=request.fresh, count=request.samples or sampling.count)
        levels[state.level] = replace(levels[state.level], sampling=sampling)
        drawing = copy(problem)
        drawing.stage = replace(problem.stage, levels=tuple(levels))
        drawing.rng = np.random.default_rng(request.seed)
        terms = drawing.terms(state.level)
        if problem.linear:
            return problem.family.energy(terms, state.maps[0])
        return SymmetricEnergy(terms, state.maps[0], state.maps[1], "both")

    def _task(self, request: SampleRequest) -> Task:
        problem, state, energy = self._problem(), self._state, self._energy(request)
        terms = energy.terms

        def write(x: np.ndarray) -> None:
            forward, *inverse = energy.maps(x)
            state.maps = [energy.centered(forward), *inverse]

        return Task(
            energy,
            energy.parameters,
            write,
            f"kernels, on {terms.sampler.count:,} samples of each frame",
            terms.frames.grid.mean_spacing,
            automatic=partial(
                problem.family.preconditioner, state.level, terms, state.maps[0], problem.along
            ),
        )

    def GetTransform(self, source: float, target: float) -> Any:
        """The ITK transform that takes points of time `source` to time `target`."""
        maps = self._problem().maps(*self._state.maps)
        return to_itk_transform(maps.between(source, target), maps.grid)


class SymmetricGroupwiseRegistrationMethod(_SeriesSettings):
    """`register_sequence` with ITK's habits. `Optimizer` is a method's name."""

    _defaults: ClassVar = {"Optimizer": None, "Pyramid": None, "Seed": None}

    def _check(self, name: str, value: Any) -> None:
        if name == "Optimizer" and not isinstance(value, str | None):
            raise InputError(
                'Give the optimizer by its name, such as "ascg". An optimizer object minimizes a '
                "SymmetricGroupwiseMetricv4."
            )
        vars(self._state).pop("model", None)

    def Update(self) -> None:
        """Register the series, unless that is done and no setting has changed."""
        state, event = self._state, itk.IterationEvent()
        if hasattr(state, "model") and state.time == self.GetMTime():
            return

        def watch(now: Progress) -> bool:
            state.now = now
            self._invoke(event)
            return state.stopping

        frames, state.stopping = self._frames(), False
        arguments = {k.lower(): value for k, value in state.settings.items() if k != "Input"}
        self._invoke(itk.StartEvent())
        state.model = register_sequence(frames, **arguments, callback=watch, progress=False)
        state.time = self.GetMTime()
        self._invoke(itk.EndEvent())

    def StopRegistration(self) -> None:
        """End the run after the current iteration, with the best model so far."""
        self._state.stopping = True

    def GetProgress(self) -> Progress | None:
        """The last iteration, with its level and value."""
        return getattr(self._state, "now", None)

    def GetOutput(self) -> MotionModel:
        if not hasattr(self._state, "model"):
            raise InputError("The series is not registered with these settings. Call Update().")
        return self._state.model

    def GetTransform(self, source: float, target: float) -> Any:
        """The ITK transform that takes points of time `source` to time `target`."""
        return self.GetOutput().transform(source, target)
