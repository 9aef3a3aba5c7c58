"""A method's registration: all that `minimize`, parameter maps and the ITK classes need of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from itk_regopt.errors import InputError, suggestion
from itk_regopt.optimizers.common_options import Deterministic, Options
from itk_regopt.optimizers.options import declared
from itk_regopt.optimizers.problem import Point, Problem, Steps


@dataclass(frozen=True)
class Method:
    name: str
    run: Callable[[Problem, Point, Any], Steps]
    """The generator. Its last argument is of the type of `defaults`."""
    defaults: Options
    title: str = ""
    """Its name in parameter maps. Methods that share one are its schemes, named `family-scheme`."""
    itk: str = ""
    """A description gives it the ITK classes `<title>Optimizerv4` and `<title>Optimizer`."""
    needs_gradient: bool = True
    needs_curvature: bool = False
    dense: bool = False
    """It stores an n × n matrix, or makes O(n) evaluations an iteration."""
    by_axis: bool = False
    """It searches along one parameter at a time."""

    @property
    def stochastic(self) -> bool:
        """Whether it draws a fresh sample for each iteration."""
        return not isinstance(self.defaults, Deterministic)

    @property
    def options(self) -> Mapping[str, Any]:
        """Its options, with their defaults."""
        return dict(vars(self.defaults))

    @property
    def scheme(self) -> str:
        return self.name.partition("-")[2]

    def configured(self, options: Mapping[str, Any]) -> Options:
        """The defaults with these changes, or an `InputError`."""
        known, defaults = declared(type(self.defaults)), self.options
        for name, value in options.items():
            if name not in known:
                raise InputError(
                    f"'{self.name}' has no option '{name}'.{suggestion(str(name), known)} "
                    f"Its options are: {', '.join(known)}."
                )
            values = known[name].values
            if not (values.accepts(value) or (value is None and defaults[name] is None)):
                raise InputError(
                    f"The option '{name}' of '{self.name}' must be {values.words}, not {value!r}."
                )
        if not self.needs_gradient and options.get("gtol") is not None:
            raise InputError(
                f"'{self.name}' has no gradient for 'gtol'. Give 'value_tolerance' or 'tol'."
            )
        return type(self.defaults)(**{**defaults, **options})
