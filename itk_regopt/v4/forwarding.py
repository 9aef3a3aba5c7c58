"""Right answers from ITK's own proxies, for an object whose state is in Python.

A script may ask a proxy that we never see, such as `registration.GetOptimizer()`. So for as long as
such an object needs it, the proxies' class passes the question on. Every other object is untouched.
"""

import threading
from collections.abc import Callable, Mapping
from typing import Any

_Answers = dict[int, Callable[[], Any]]
_PATCHED: dict[tuple[type, str], tuple[Any, _Answers]] = {}
_LOCK = threading.RLock()


def _patch(owner: type, name: str) -> tuple[Any, _Answers]:
    stored, original, answers = vars(owner)[name], getattr(owner, name), _Answers()

    def method(self: Any, *arguments: Any) -> Any:
        answer = None if arguments else answers.get(int(self.this))
        return answer() if answer else original(self, *arguments)

    setattr(owner, name, method)
    return stored, answers


def own(proxy: Any, name: str) -> Callable[[], Any]:
    """ITK's own method, whether or not it is forwarded."""
    owner = next(one for one in type(proxy).__mro__ if name in vars(one))
    with _LOCK:
        stored = _PATCHED[owner, name][0] if (owner, name) in _PATCHED else vars(owner)[name]
    return stored.__get__(proxy)


def forward(kind: type, proxy: Any, answers: Mapping[str, Callable[[], Any]]) -> Callable[[], None]:
    """Let these functions answer for one object of an ITK class, until the result is called."""
    address = int(proxy.this)
    places = [(owner, name) for owner in kind.__mro__ for name in answers if name in vars(owner)]
    with _LOCK:
        for place in places:
            if place not in _PATCHED:
                _PATCHED[place] = _patch(*place)
            _PATCHED[place][1][address] = answers[place[1]]

    def undo() -> None:
        with _LOCK:
            for place in filter(_PATCHED.__contains__, places):
                stored, known = _PATCHED[place]
                known.pop(address, None)
                if not known:
                    setattr(*place, stored)
                    del _PATCHED[place]

    return undo
