"""A v4 optimizer that a classic registration method accepts too.

A proxy of SWIG's may stand for several C++ objects, and gives each caller the one of the type that
it asks for. So ours also holds a classic optimizer, which shares its settings and reports to it.
"""

import weakref
from functools import partial
from typing import Any, ClassVar

import itk

from itk_regopt.v4.subclassing import python_object
from itk_regopt.v4.v4_optimizer import V4Optimizer

_RECORD = ("iteration", "value", "step", "stop", "description", "evaluator")


def _relay(owner: weakref.ref, source: Any, event: Any) -> None:
    if (borrowed := owner()) is None:
        return
    state = borrowed._state
    vars(state).update({name: getattr(source, name) for name in _RECORD})
    state.phase, state.stopping, state.ran_classic = "relaying", source.stopping, True
    try:
        borrowed._invoke(event)
    finally:
        state.phase, source.stopping = "idle", state.stopping


class DualOptimizer(V4Optimizer):
    _classic: ClassVar[Any]

    def _prepare(self) -> None:
        state, classic = self._state, self._classic.New()
        state.classic, state.ran_classic = classic, False
        classic._state.settings = state.settings
        owner = weakref.ref(python_object(self))
        for event in (itk.StartEvent(), itk.IterationEvent(), itk.EndEvent()):
            classic.AddObserver(event, partial(_relay, owner, classic._state, event))
        self.this.append(self._classic._itk_class.cast(classic).this)

    def _on_start(self) -> None:
        if self._state.phase != "relaying":
            self._state.ran_classic = False
            super()._on_start()

    def SetScales(self, scales: Any) -> None:
        super().SetScales(scales)
        self._state.classic.SetScales(scales)

    def GetCurrentPosition(self) -> Any:
        state = self._state
        return (
            state.classic.GetCurrentPosition()
            if state.ran_classic
            else super().GetCurrentPosition()
        )

    def GetGradient(self) -> Any:
        state = self._state
        return state.classic.GetGradient() if state.ran_classic else super().GetGradient()
