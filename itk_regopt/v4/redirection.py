"""Redirecting the getters of ITK's SWIG proxies to an object whose state is in Python.

A script may ask a proxy that we never see, such as `registration.GetOptimizer()`. So for as long as
such an object needs it, the proxies' class passes the call on. Every other object is untouched.
"""

import threading
from collections.abc import Callable, Mapping
from typing import Any

_Getters = dict[int, Callable[[], Any]]
_PATCHED: dict[tuple[type, str], tuple[Any, _Getters]] = {}
_LOCK = threading.RLock()


def _patch(owner: type, name: str) -> tuple[Any, _Getters]:
    stored, stock, getters = vars(owner)[name], getattr(owner, name), _Getters()

    def method(self: Any, *arguments: Any) -> Any:
        getter = None if arguments else getters.get(int(self.this))
        return getter() if getter else stock(self, *arguments)

    setattr(owner, name, method)
    return stored, getters


def original(proxy: Any, name: str) -> Callable[[], Any]:
    """ITK's own method, whether or not it is redirected."""
    owner = next(one for one in type(proxy).__mro__ if name in vars(one))
    with _LOCK:
        stored = _PATCHED[owner, name][0] if (owner, name) in _PATCHED else vars(owner)[name]
    return stored.__get__(proxy)


def redirect(
    kind: type, proxy: Any, getters: Mapping[str, Callable[[], Any]]
) -> Callable[[], None]:
    """Replace getters, by name, for one object of an ITK class. Returns the function to undo it."""
    address = int(proxy.this)
    places = [(owner, name) for owner in kind.__mro__ for name in getters if name in vars(owner)]
    with _LOCK:
        for place in places:
            if place not in _PATCHED:
                _PATCHED[place] = _patch(*place)
            _PATCHED[place][1][address] = getters[place[1]]

    def undo() -> None:
        with _LOCK:
            for place in filter(_PATCHED.__contains__, places):
                stored, known = _PATCHED[place]
                known.pop(address, None)
                if not known:
                    setattr(*place, stored)
                    del _PATCHED[place]

    return undo
