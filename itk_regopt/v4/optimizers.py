"""The optimizer classes, made from the registrations of the engine's methods."""

from typing import Any, ClassVar

from itk_regopt.errors import InputError
from itk_regopt.optimizers.method import Method
from itk_regopt.optimizers.methods import FAMILIES
from itk_regopt.optimizers.options import Option
from itk_regopt.v4.classic_optimizer import ClassicOptimizer
from itk_regopt.v4.dual_optimizer import DualOptimizer
from itk_regopt.v4.optimizer import Optimizer, settings_of


class _WithSchemes(Optimizer):
    """Several methods under one name."""

    _schemes: ClassVar[dict[str, Method]]

    @property
    def _method(self) -> Method:  # type: ignore[override]
        return self._schemes[str(self.GetScheme())]

    def _check(self, name: str, value: Any) -> None:
        if name == "Scheme" and str(value) not in self._schemes:
            raise InputError(f"Scheme must be one of {', '.join(self._schemes)}, not {value!r}.")
        super()._check(name, value)


def _base(family: list[Method]) -> type:
    """What the classes of both frameworks share. The first method is the default scheme."""
    first = family[0]
    options: dict[str, tuple[str, Option]] = {}
    for method in family:
        options |= settings_of(type(method.defaults))
    own = {name: option for name, (option, _) in options.items() if name not in Optimizer._options}
    defaults = {name: first.options.get(option) for name, option in own.items()}
    members = {"_options": options, "_defaults": defaults}
    if len(family) == 1:
        return type(f"_{first.title}", (Optimizer,), members | {"_method": first})
    defaults["Scheme"] = first.scheme
    schemes = {method.scheme: method for method in family}
    return type(f"_{first.title}", (_WithSchemes,), members | {"_schemes": schemes})


def _classes(family: list[Method]) -> tuple[type, type]:
    base, name = _base(family), f"{family[0].title}Optimizer"
    home = {"__module__": __package__}
    classic = type(
        name, (base, ClassicOptimizer), home | {"__doc__": f"`{name}v4` for classic ITK."}
    )
    members = home | {"__doc__": family[0].itk, "_classic": classic}
    return classic, type(f"{name}v4", (base, DualOptimizer), members)


CLASSES = {
    made.__name__: made
    for family in FAMILIES.values()
    if family[0].itk
    for made in _classes(family)
}
