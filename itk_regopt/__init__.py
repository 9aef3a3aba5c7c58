"""Fast optimizers and a symmetric 4D motion model for ITK and elastix.

The public names are those in `__all__` here, and in `inputs`, `optimizers`, `report` and `v4`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from itk_regopt.api.assessment import assess
    from itk_regopt.api.elastix import elastix_registration_method, parameter_map
    from itk_regopt.api.elastix_method import ElastixRegistrationMethod
    from itk_regopt.api.model import MotionModel
    from itk_regopt.api.reading import read_image, read_labels, read_series
    from itk_regopt.api.registration import register
    from itk_regopt.api.sequence import register_sequence
    from itk_regopt.api.template import Template, build_template
    from itk_regopt.errors import InputError, RegistrationError, RegistrationWarning
    from itk_regopt.io.labels import Labels
    from itk_regopt.io.points import read_points, write_points
    from itk_regopt.io.series import ImageSeries
    from itk_regopt.motion.parameters import MotionParameters
    from itk_regopt.optimizers import check_derivatives, classify_stationary_point, minimize
    from itk_regopt.phantoms.scenes import breathing_phantom
    from itk_regopt.plan.progress import Progress
    from itk_regopt.plan.quality import Quality, StructureQuality
    from itk_regopt.run.result import RegistrationResult
    from itk_regopt.settings.presets import preset_names

__all__ = [
    "ElastixRegistrationMethod",
    "ImageSeries",
    "InputError",
    "Labels",
    "MotionModel",
    "MotionParameters",
    "Progress",
    "Quality",
    "RegistrationError",
    "RegistrationResult",
    "RegistrationWarning",
    "StructureQuality",
    "Template",
    "assess",
    "breathing_phantom",
    "build_template",
    "check_derivatives",
    "classify_stationary_point",
    "elastix_registration_method",
    "minimize",
    "parameter_map",
    "preset_names",
    "read_image",
    "read_labels",
    "read_points",
    "read_series",
    "register",
    "register_sequence",
    "write_points",
]

# A name's module loads on first use, so that importing the package costs nothing.
_HOMES = {
    "api.assessment": ["assess"],
    "api.elastix": ["elastix_registration_method", "parameter_map"],
    "api.elastix_method": ["ElastixRegistrationMethod"],
    "api.model": ["MotionModel"],
    "api.reading": ["read_image", "read_labels", "read_series"],
    "io.labels": ["Labels"],
    "io.series": ["ImageSeries"],
    "api.registration": ["register"],
    "run.result": ["RegistrationResult"],
    "api.sequence": ["register_sequence"],
    "api.template": ["Template", "build_template"],
    "settings.presets": ["preset_names"],
    "errors": ["InputError", "RegistrationError", "RegistrationWarning"],
    "phantoms.scenes": ["breathing_phantom"],
    "io.points": ["read_points", "write_points"],
    "optimizers": ["check_derivatives", "classify_stationary_point", "minimize"],
    "motion.parameters": ["MotionParameters"],
    "plan.progress": ["Progress"],
    "plan.quality": ["Quality", "StructureQuality"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    if name in ("inputs", "optimizers", "v4"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
