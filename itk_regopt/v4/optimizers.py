"""The optimizers: each names a method of the engine, and its settings."""

from typing import Any, ClassVar

from itk_regopt.errors import InputError
from itk_regopt.optimizers import METHODS
from itk_regopt.v4.optimizer import Optimizer

_GAIN = {
    "Gain": "gain",
    "GainOffset": "gain_offset",
    "GainExponent": "gain_exponent",
    "UseAdaptiveStepSizes": "adaptive",
    "Averaging": "averaging",
}


def _settings(method: str, options: dict[str, str]) -> tuple[dict[str, str], dict[str, Any]]:
    """All options of a class, and the engine's defaults for those that are its own."""
    defaults = {name: METHODS[method].options[option] for name, option in options.items()}
    return {**Optimizer._options, **options}, defaults


class AdaptiveStochasticConjugateGradientOptimizerv4(Optimizer):
    """Conjugate gradients on fresh samples, with steps from a measured Lipschitz constant."""

    _method = "ascg"
    _options, _defaults = _settings(_method, {"Scheme": "scheme", "Alpha": "alpha", **_GAIN})


class AdaptiveStochasticGradientDescentOptimizerv4(Optimizer):
    """Gradient descent on fresh samples, with a gain that decays when gradients disagree."""

    _method = "asgd"
    _options, _defaults = _settings(_method, _GAIN)


class MarquardtLevenbergOptimizerv4(Optimizer):
    """Damped Gauss-Newton steps. They need no scales."""

    _method = "marquardt"
    _options, _defaults = _settings(
        _method, {"Damping": "damping", "NumberOfInnerIterations": "inner_iterations"}
    )


class UnivariateOptimizerv4(Optimizer):
    """Line searches along one direction at a time."""

    _method = "univariate"
    _options, _defaults = _settings(_method, {"Rule": "rule", "LineSearch": "line_search"})


class NesterovOptimizerv4(Optimizer):
    """Nesterov's accelerated gradient, by the Scheme 1983, general, constant-1 or constant-2."""

    _schemes: ClassVar = [name[9:] for name in METHODS if name.startswith("nesterov-")]
    _options, _defaults = _settings(
        "nesterov-general",
        {"Lipschitz": "lipschitz", "UseRestart": "restart", "Convexity": "convexity"},
    )
    _defaults |= {"Scheme": "1983", "Convexity": None}

    @property
    def _method(self) -> str:  # type: ignore[override]
        return f"nesterov-{self.GetScheme()}"

    def _check(self, name: str, value: Any) -> None:
        if name == "Scheme" and str(value) not in self._schemes:
            raise InputError(f"Scheme must be one of {', '.join(self._schemes)}, not {value!r}.")
        super()._check(name, value)
