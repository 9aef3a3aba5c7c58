"""What a map says about the files of its stage."""

import re
from typing import NamedTuple

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.resampling import as_pixels
from itk_regopt.settings.components import FINAL_INTERPOLATORS
from itk_regopt.settings.parameter_file import ParameterMap, as_parameter_map
from itk_regopt.settings.reader import Settings

_C_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_PIXEL_TYPES = {
    **{name: np.dtype(code) for name, code in _C_TYPES.items()},
    **{f"unsigned {name}": np.dtype(code.replace("i", "u")) for name, code in _C_TYPES.items()},
    "float": np.dtype("f4"),
    "double": np.dtype("f8"),
}
_SPELLINGS = {
    spelling: kind
    for name, kind in _PIXEL_TYPES.items()
    for spelling in (name, name.replace(" ", "_"), name.replace("nsigned ", ""), kind.name)
}


def _file_name(s: Settings) -> str:
    if re.search(r"[/\\]", name := s.word("ResultImageName")):
        raise InputError(f"ResultImageName is {name!r}. Give a name without a folder.")
    return name


def _itk_suffix(s: Settings) -> str:
    key = "ITKTransformOutputFileNameExtension"
    suffix = s.word(key) if key in s else ""
    if suffix and not re.fullmatch(r"(\w+\.)*(h5|hdf5|tfm|mat)|(\w+\.)+txt", suffix):
        raise InputError(f'({key} "{suffix}") names no format for ITK transforms. Write h5 or tfm.')
    return suffix


class Output(NamedTuple):
    image: bool = True
    suffix: str = "mhd"
    pixel_type: np.dtype | None = None
    compress: bool = False
    degree: int = 3
    fill: float = 0.0
    iterations: bool = True
    transform: bool = True
    transform_suffix: str = "txt"
    name: str = "result"
    itk_suffix: str = ""
    """That of the stage's transform for ITK, if one is written."""
    composite: bool = False
    interpolator: str = "FinalBSplineInterpolator"
    recursive: bool = False
    added: bool = False
    """These three repeat the map's own words in its transform map, as elastix does."""

    @classmethod
    def of(cls, s: Settings) -> "Output":
        typed = "ResultImagePixelType" in s
        degree = FINAL_INTERPOLATORS.get(s.word("ResampleInterpolator"))
        return cls(
            s.flag("WriteResultImage"),
            s.word("ResultImageFormat").lstrip("."),
            s.choice("ResultImagePixelType", _SPELLINGS) if typed else None,
            s.flag("CompressResultImage"),
            s.integer("FinalBSplineInterpolationOrder") if degree is None else degree,
            s.number("DefaultPixelValue"),
            s.flag("WriteIterationInfo"),
            s.flag("WriteFinalTransformParameters"),
            s.choice("OutputTransformParameterFileFormat", {"txt": "txt", "TOML": "toml"}),
            _file_name(s),
            suffix := _itk_suffix(s),
            bool(suffix) and s.flag("WriteITKCompositeTransform"),
            s.word("ResampleInterpolator"),
            "Transform" in s and s.peek().word("Transform") == "RecursiveBSplineTransform",
            s.peek().word("HowToCombineTransforms") == "Add",
        )

    def typed(self, moving: np.dtype) -> "Output":
        """With a pixel type: if none is named, elastix's `short`, unless that would lose values."""
        if self.pixel_type is not None:
            return self
        return self._replace(pixel_type=np.dtype("i2") if np.can_cast(moving, "i2") else moving)

    def for_transformix(self) -> ParameterMap:
        """The keys with which transformix makes the same image."""
        names = [name for name, kind in _PIXEL_TYPES.items() if kind.char == self.kind.char]
        ordered = FINAL_INTERPOLATORS.get(self.interpolator, 0) is None
        return as_parameter_map(
            {
                "ResampleInterpolator": self.interpolator,
                **({"FinalBSplineInterpolationOrder": self.degree} if ordered else {}),
                "Resampler": "DefaultResampler",
                "DefaultPixelValue": self.fill,
                "ResultImageFormat": self.suffix,
                "ResultImagePixelType": names[0] if names else "float",
                "CompressResultImage": self.compress,
            }
        )

    @property
    def kind(self) -> np.dtype:
        return np.dtype("f4") if self.pixel_type is None else self.pixel_type

    def cast(self, array: np.ndarray) -> np.ndarray:
        """The values in the pixel type."""
        return as_pixels(array, self.kind)
