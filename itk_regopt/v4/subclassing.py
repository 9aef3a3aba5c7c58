"""Python subclasses of ITK's C++ classes.

Python cannot override a C++ virtual of ITK. So each class here is a Python subclass put on the
proxy of a stock object, and acts through observers.
"""

import sys
import weakref
from collections.abc import Callable, Mapping
from types import FrameType, SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import itk
import numpy as np

from itk_regopt.errors import InputError, suggestion
from itk_regopt.io.transforms import to_numpy, to_parameters
from itk_regopt.kernels.blas import blas_limit

_BORROWED: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class _Settings(dict[str, Any]):
    """An object's settings. `chosen` names those that were set, if only to their default."""

    chosen = frozenset[str]()


class PythonSubclass:
    """The Python half of an ITK object. Each entry of `_defaults` gets its Set and Get.

    The state lives as long as the C++ object, also when Python drops its last proxy: an observer
    holds a borrowed proxy, which owns no reference, so that no cycle runs through C++.
    """

    _itk_class: ClassVar[Any]
    _defaults: ClassVar[Mapping[str, Any]] = {}
    _state: SimpleNamespace

    if TYPE_CHECKING:  # the ITK class's methods, and the generated ones

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls) -> None:
        for name, default in vars(cls).get("_defaults", {}).items():
            for method, function in _accessors(name, isinstance(default, bool)).items():
                if method not in vars(cls):
                    setattr(cls, method, function)
        cls._defaults = {
            name: default
            for base in reversed(cls.__mro__)
            for name, default in vars(base).get("_defaults", {}).items()
        }

    @classmethod
    def New(cls, **settings: Any) -> Self:
        """A new object. `Name=value` or `snake_name=value` calls `SetName(value)`."""
        made = cls._itk_class.New()
        made.__class__, made._state = cls, SimpleNamespace(settings=_Settings(cls._defaults))
        borrowed = made._proxy(made)
        cls._itk_class.__swig_destroy__(borrowed)  # gives up the reference, and keeps the pointer
        _BORROWED[int(made.this)] = borrowed
        borrowed._observe()
        made._prepare()
        for key, value in settings.items():
            name = key.title().replace("_", "") if key.islower() else key
            if not hasattr(made, f"Set{name}"):
                known = [method[3:] for method in dir(cls) if method.startswith("Set")]
                raise InputError(f"{cls.__name__} has no setting '{key}'.{suggestion(name, known)}")
            getattr(made, f"Set{name}")(value)
        return made

    @classmethod
    def cast(cls, proxy: Any) -> Self:
        """The full object behind a base proxy, such as `registration.GetOptimizer()` returns."""
        borrowed = python_object(proxy)
        if not isinstance(borrowed, cls):
            raise InputError(f"This {proxy.GetNameOfClass()} is no {cls.__name__}.")
        return borrowed._proxy(proxy)

    def _proxy(self, other: Any) -> Self:
        proxy = self._itk_class.cast(other)
        proxy.__class__, proxy._state = type(self), self._state
        return proxy

    def _observe(self) -> None:
        """Add the observers that the object needs. `self` is the borrowed proxy."""
        keeper = itk.PyCommand.New()
        keeper.SetCommandCallable(lambda: self)
        self.AddObserver(itk.UserEvent(), keeper)

    def _prepare(self) -> None:
        """Finish a new object. `self` is the proxy that `New` returns."""

    def _check(self, name: str, value: Any) -> None:
        """Raise `InputError` if a setting cannot take the value."""

    def _set(self, name: str, value: Any) -> None:
        self._check(name, value)
        self._state.settings[name] = value
        self._state.settings.chosen |= {name}
        self.Modified()

    def _invoke(self, event: Any) -> None:
        """Call the observers. ITK hides an observer's error, but Python keeps the last printed."""
        before = getattr(sys, "last_value", None)
        try:
            with blas_limit(False):
                self.InvokeEvent(event)
        except RuntimeError as bare:
            real = getattr(sys, "last_value", None)
            raise (bare if real is None or real is before else real) from None

    def _report(self) -> dict[str, Any]:
        return self._state.settings

    def Clone(self) -> Self:
        """A new object with the same settings of its own."""
        made = self.New()
        made._state.settings.update(self._state.settings)
        made._state.settings.chosen = self._state.settings.chosen
        return made

    def CreateAnother(self) -> Self:
        return self.New()

    def RemoveAllObservers(self) -> None:
        borrowed = python_object(self)
        self._itk_class.RemoveAllObservers(self)
        borrowed._observe()

    def GetNameOfClass(self) -> str:
        return type(self).__name__

    def __str__(self) -> str:
        lines = [f"{self.GetNameOfClass()} ({int(self.this):#x})"]
        for name, value in self._report().items():
            plain = value is None or isinstance(value, str | float | int | dict)
            lines.append(f"  {name}: {value if plain else type(value).__name__}")
        return "\n".join(lines) + "\n"


def _accessors(name: str, flag: bool) -> dict[str, Callable[..., Any]]:
    methods: dict[str, Callable[..., Any]] = {
        f"Set{name}": lambda self, value: self._set(name, value),
        f"Get{name}": lambda self: self._state.settings[name],
    }
    if flag:
        methods[f"{name}On"] = lambda self: self._set(name, True)
        methods[f"{name}Off"] = lambda self: self._set(name, False)
    return methods


def python_object(proxy: Any) -> Any:
    """Our object behind any proxy, or None. It is valid only while that proxy lives."""
    return _BORROWED.get(int(proxy.this)) if hasattr(proxy, "this") else None


def as_numbers(values: Any) -> np.ndarray:
    """An `itk.Array` or any sequence as a float64 copy."""
    return to_numpy(values) if hasattr(values, "GetSize") else np.array(values, float)


def fill(array: Any, values: np.ndarray) -> None:
    """Write into an `itk.Array`, as ITK's `GetDerivative` does."""
    array.SetSize(len(values))
    array.update(to_parameters(values))


def explain_next_error(caller: FrameType, error: BaseException) -> None:
    """Give the bare RuntimeError that ITK is about to raise in `caller` its real message.

    No text passes through ITK's C++, so a trace function meets the error as it arrives. It acts
    on this thread alone, once, and then hands that event and all later ones to any debugger.
    """
    tracer, local = sys.gettrace(), caller.f_trace

    def arrive(frame: FrameType, event: str, argument: Any) -> Any:
        sys.settrace(tracer)
        frame.f_trace = local
        if event == "exception":
            argument[1].args, argument[1].__cause__ = (str(error),), error
        if not isinstance(error, Exception):  # Ctrl-C stays Ctrl-C
            raise error
        return local(frame, event, argument) if tracer and local else local

    caller.f_trace = arrive
    sys.settrace(lambda *_: None)
