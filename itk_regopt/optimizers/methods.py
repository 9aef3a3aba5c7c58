"""The registry of methods, and the check of a choice from it."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from itk_regopt.errors import InputError, suggestion
from itk_regopt.optimizers.method import Method

_MODULES = (
    "nesterov",
    "stochastic_cg",
    "stochastic_descent",
    "second_order",
    "descent",
    "coordinate",
)
"""The modules that register methods, each in a tuple `REGISTERED`."""
_DENSE_LIMIT = 4000  # parameters: their matrix takes 128 MB, and its eigenvalues many seconds

METHODS: dict[str, Method] = {
    method.name: method
    for module in _MODULES
    for method in import_module(f"{__package__}.{module}").REGISTERED
}
FAMILIES = {
    title: [method for method in METHODS.values() if method.title == title]
    for title in (method.title for method in METHODS.values())
    if title
}
"""The methods by their title."""


def check_method(
    method: str,
    options: Mapping[str, Any] | None = None,
    *,
    size: int,
    has_gradient: bool = True,
    has_curvature: bool = True,
) -> None:
    """Raise `InputError` unless the method and options can work on `size` parameters."""
    if method not in METHODS:
        raise InputError(
            f"Unknown optimizer '{method}'.{suggestion(str(method), METHODS)} "
            f"Choose from: {', '.join(METHODS)}."
        )
    entry = METHODS[method]
    entry.configured(options or {})
    if entry.needs_gradient and not has_gradient:
        raise InputError(f"'{method}' needs the gradient (jac). Give it, or use 'powell'.")
    if entry.needs_curvature and not has_curvature:
        raise InputError(
            f"'{method}' needs curvature (hess or hessp), which this objective does not offer. "
            "Use 'lbfgs', which needs only the gradient."
        )
    if entry.dense and size > _DENSE_LIMIT:
        other = "gauss-newton" if entry.needs_curvature else "lbfgs"
        raise InputError(
            f"'{method}' cannot handle {size:,} parameters (at most {_DENSE_LIMIT:,}): it stores a "
            f"dense matrix or searches along each parameter. Use '{other}' or 'ascg'."
        )
