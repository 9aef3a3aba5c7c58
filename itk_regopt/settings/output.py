"""What a map says about the files of its stage."""

from typing import NamedTuple

import numpy as np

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
    for spelling in (name, name.replace(" ", "_"), kind.name)
}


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
        )

    def typed(self, moving: np.dtype) -> "Output":
        """With a pixel type: if none is named, elastix's `short`, unless that would lose values."""
        if self.pixel_type is not None:
            return self
        return self._replace(pixel_type=np.dtype("i2") if np.can_cast(moving, "i2") else moving)

    def for_transformix(self) -> ParameterMap:
        """The keys with which transformix makes the same image."""
        names = [name for name, kind in _PIXEL_TYPES.items() if kind.char == self._kind.char]
        return as_parameter_map(
            {
                "ResampleInterpolator": "FinalBSplineInterpolator",
                "FinalBSplineInterpolationOrder": self.degree,
                "Resampler": "DefaultResampler",
                "DefaultPixelValue": self.fill,
                "ResultImageFormat": self.suffix,
                "ResultImagePixelType": names[0] if names else "float",
                "CompressResultImage": self.compress,
            }
        )

    @property
    def _kind(self) -> np.dtype:
        return np.dtype("f4") if self.pixel_type is None else self.pixel_type

    def cast(self, array: np.ndarray) -> np.ndarray:
        """The values in the pixel type."""
        return as_pixels(array, self._kind)
