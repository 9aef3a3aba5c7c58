"""The object interface of itk-elastix."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

from itk_regopt.api.arguments import as_list
from itk_regopt.api.elastix import ARGUMENTS, INITIAL_ARGUMENTS, as_settings, execute, snake_case
from itk_regopt.errors import InputError
from itk_regopt.inputs import ImageSource
from itk_regopt.io.transforms import to_itk_transform
from itk_regopt.run.folder_run import FolderRun
from itk_regopt.transforms.base import Parametric
from itk_regopt.transforms.fields import is_low_degree

_SEVERAL = "fixed_image", "moving_image", "fixed_mask", "moving_mask"


class ElastixRegistrationMethod:
    """A stand-in for `itk.ElastixRegistrationMethod`.

    Each argument of `elastix_registration_method` has its `Set…`, `Get…` and `Remove…` in
    CamelCase, a switch has `…On` and `…Off`, and an image or a mask has `Add…` and `GetNumberOf…s`.
    The template's image types may be given, and are not needed.
    """

    def __init__(self) -> None:
        self._settings: dict[str, Any] = {}
        self._found: tuple[Any, Any, FolderRun] | None = None

    def __class_getitem__(cls, _: object) -> type[Self]:
        return cls

    @classmethod
    def New(cls, *images: ImageSource, **settings: object) -> Self:
        """From the fixed and the moving image, and settings in CamelCase or snake_case."""
        made = cls()
        made._settings = as_settings(images, settings)
        return made

    def _set(self, name: str, value: Any) -> None:
        if name in INITIAL_ARGUMENTS and value is not None:  # as in elastix, the last one counts
            self._settings = {k: v for k, v in self._settings.items() if k not in INITIAL_ARGUMENTS}
        self._settings[name], self._found = value, None

    def _listed(self, name: str) -> list[Any]:
        return as_list(self._settings.get(name))

    def _get(self, name: str, index: int = 0) -> Any:
        if name in _SEVERAL:
            return (self._listed(name) or [None])[index]
        unset = "" if name.endswith(("name", "directory")) else ARGUMENTS[name]
        return self._settings.get(name, unset)

    def __getattr__(self, method: str) -> Callable[..., Any]:
        words = snake_case(method)
        verb, _, name = words.partition("_")
        if verb in ("set", "get") and name in ARGUMENTS:
            return partial(self._set if verb == "set" else self._get, name)
        if verb == "remove" and name in ARGUMENTS:
            return partial(self._set, name, ARGUMENTS[name])
        if verb == "add" and name in _SEVERAL:
            return lambda image: self._set(name, [*self._listed(name), image])
        if (name := words.removeprefix("get_number_of_").removesuffix("s")) in _SEVERAL:
            return lambda: len(self._listed(name))
        name, _, state = words.rpartition("_")
        if state in ("on", "off") and isinstance(ARGUMENTS.get(name), bool):
            return partial(self._set, name, state == "on")
        raise AttributeError(f"ElastixRegistrationMethod has no {method}.")

    def DisableOutput(self) -> None:
        """Write no log."""
        self._set("log_level", "off")

    def Update(self) -> None:
        """Register the images. It runs anew each time, as the images and maps may have changed."""
        self._found = execute(self._settings)

    UpdateLargestPossibleRegion = Update

    def _result(self) -> tuple[Any, Any, FolderRun]:
        self._found = self._found or execute(self._settings)
        return self._found

    def GetOutput(self) -> Any:
        """The moving image on the fixed grid."""
        return self._result()[0]

    def GetTransformParameterObject(self) -> Any:
        return self._result()[1]

    def GetNumberOfTransforms(self) -> int:
        """Those of the chain, initial ones included; 0 before a run."""
        return len(self._found[2].step.links) if self._found else 0

    def GetNthTransform(self, number: int) -> Any:
        """One transform of the chain as an ITK transform. As in elastix, 0 is the last stage's."""
        run = self._result()[2]
        source = run.step.links[::-1][number].source
        if not isinstance(source, Parametric) or is_low_degree(source):
            raise InputError("ITK has no transform of this kind. Use GetTransformParameterObject.")
        return to_itk_transform(source, run.pair.fixed.grid)

    def GetCombinationTransform(self) -> Any:
        """The whole chain, from fixed to moving points, as an `itk.CompositeTransform`."""
        run = self._result()[2]
        if run.step.transform is None:
            raise InputError("ITK has no transform of a series. Use GetTransformParameterObject.")
        return to_itk_transform(run.step.transform, run.pair.fixed.grid, composite=True)

    @staticmethod
    def ConvertToItkTransform(transform: Any) -> Any:
        """The transform itself: those of this class are ITK's already."""
        return transform
