"""The optimizers: each names a method of the engine, and its settings."""

from typing import Any, ClassVar

from itk_regopt.errors import InputError
from itk_regopt.optimizers import METHODS
from itk_regopt.v4.in_both import InBoth
from itk_regopt.v4.in_classic import InClassic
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


class _Ascg(Optimizer):
    _method = "ascg"
    _options, _defaults = _settings(
        _method, {"Scheme": "scheme", "Alpha": "alpha", "NoiseReach": "noise_reach", **_GAIN}
    )


class _Asgd(Optimizer):
    _method = "asgd"
    _options, _defaults = _settings(_method, _GAIN)


class _Marquardt(Optimizer):
    _method = "marquardt"
    _options, _defaults = _settings(
        _method, {"Damping": "damping", "NumberOfInnerIterations": "inner_iterations"}
    )
    _defaults |= {"NumberOfInnerIterations": None}  # so that a run can tell whether it was set

    def GetNumberOfInnerIterations(self) -> int:
        given = self._state.settings["NumberOfInnerIterations"]
        return given or METHODS[self._method].options["inner_iterations"]


class _Univariate(Optimizer):
    _method = "univariate"
    _options, _defaults = _settings(_method, {"Rule": "rule", "LineSearch": "line_search"})


class _Nesterov(Optimizer):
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


class AdaptiveStochasticConjugateGradientOptimizer(_Ascg, InClassic):
    """`AdaptiveStochasticConjugateGradientOptimizerv4` for the classic framework."""


class AdaptiveStochasticConjugateGradientOptimizerv4(_Ascg, InBoth):
    """Conjugate gradients on fresh samples, with steps from a measured Lipschitz constant."""

    _classic = AdaptiveStochasticConjugateGradientOptimizer


class AdaptiveStochasticGradientDescentOptimizer(_Asgd, InClassic):
    """`AdaptiveStochasticGradientDescentOptimizerv4` for the classic framework."""


class AdaptiveStochasticGradientDescentOptimizerv4(_Asgd, InBoth):
    """Gradient descent on fresh samples, with a gain that decays when gradients disagree."""

    _classic = AdaptiveStochasticGradientDescentOptimizer


class MarquardtLevenbergOptimizer(_Marquardt, InClassic):
    """`MarquardtLevenbergOptimizerv4` for the classic framework."""


class MarquardtLevenbergOptimizerv4(_Marquardt, InBoth):
    """Damped Gauss-Newton steps. They need no scales."""

    _classic = MarquardtLevenbergOptimizer


class UnivariateOptimizer(_Univariate, InClassic):
    """`UnivariateOptimizerv4` for the classic framework."""


class UnivariateOptimizerv4(_Univariate, InBoth):
    """Line searches along one direction at a time."""

    _classic = UnivariateOptimizer


class NesterovOptimizer(_Nesterov, InClassic):
    """`NesterovOptimizerv4` for the classic framework."""


class NesterovOptimizerv4(_Nesterov, InBoth):
    """Nesterov's accelerated gradient, by the Scheme 1983, general, constant-1 or constant-2."""

    _classic = NesterovOptimizer
