"""What every registration call shares: threads, progress and small checks."""

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import Mover, degree_of, resample
from itk_regopt.io.images import as_image, to_itk
from itk_regopt.kernels.compiling import thread_count, use_threads
from itk_regopt.pairwise.progress import Callback, Monitor, Progress


def threads_of(count: int | None = None) -> contextlib.AbstractContextManager[None]:
    """Run on `count` threads; by default on ITK's global number."""
    if count is None:
        if "itk.itkMultiThreaderBasePython" in sys.modules:
            count = sys.modules["itk"].MultiThreaderBase.GetGlobalDefaultNumberOfThreads()
        else:  # ITK is not worth loading just to read its variable
            word = os.environ.get("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "")
            count = max(int(word), 1) if word.isdecimal() else thread_count()
        return use_threads(min(count, thread_count()))
    if count < 1:
        raise InputError(f"The number of threads is {count}. Give 1 or more.")
    return use_threads(count)


class _ProgressLine:
    """Says where a long run is: in place on a terminal, else in a line now and then."""

    def __init__(self) -> None:
        self._terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
        self._due, self._open = 1.0 if self._terminal else 2.0, False

    def show(self, now: Progress) -> None:
        if now.seconds < self._due:
            return
        self._due, self._open = now.seconds + (0.1 if self._terminal else 5), self._terminal
        line = (
            f"{now.name}: level {now.level + 1} of {now.levels}, iteration {now.iteration + 1} of "
            f"at most {now.iterations}, cost {now.value:.5g}, {now.seconds:.0f} s"
        )
        print(
            f"\r{line:79}" if self._terminal else f"{line}\n", end="", file=sys.stderr, flush=True
        )

    def close(self) -> None:
        if self._open:
            print(f"\r{'':79}\r", end="", file=sys.stderr)


@contextlib.contextmanager
def running(threads: int | None, callback: Callback | None, progress: bool) -> Iterator[Monitor]:
    """The monitor of one registration, on its threads."""
    line = _ProgressLine()

    def watch(now: Progress) -> bool | None:
        line.show(now)
        return callback(now) if callback else None

    with threads_of(threads), contextlib.closing(line):
        yield Monitor(watch if progress else callback)


_ITK_PYRAMIDS = {
    "MultiResolutionPyramidImageFilter": "Generic",
    "RecursiveMultiResolutionPyramidImageFilter": "Recursive",
}


def _pyramid_keys(pyramid: Any, dim: int) -> dict[str, Any]:
    kind = _ITK_PYRAMIDS.get(getattr(pyramid, "GetNameOfClass", str)())
    if kind is None or pyramid.GetSchedule().cols() != dim:
        raise InputError(f"pyramid must be a {dim}D itk.{' or itk.'.join(_ITK_PYRAMIDS)}.")
    schedule, levels = pyramid.GetSchedule(), pyramid.GetNumberOfLevels()
    return {
        "NumberOfResolutions": levels,
        "FixedImagePyramid": f"Fixed{kind}ImagePyramid",
        "MovingImagePyramid": f"Moving{kind}ImagePyramid",
        "ImagePyramidSchedule": [schedule.get(i, j) for i in range(levels) for j in range(dim)],
    }


def all_overrides(
    overrides: Mapping[str, Any] | None, optimizer: str | None, pyramid: Any, dim: int
) -> dict[str, Any]:
    """The overrides, with those that the `optimizer` and `pyramid` arguments stand for."""
    implied = {} if pyramid is None else _pyramid_keys(pyramid, dim)
    if optimizer is not None:
        implied["Optimizer"] = optimizer
    if twice := sorted(implied.keys() & (overrides or {}).keys()):
        raise InputError(f"An argument and an override both set {', '.join(twice)}. Keep one.")
    return {**(overrides or {}), **implied}


def placed(source: Any, grid: Grid, name: str) -> Image:
    """An image. A bare array has no geometry, so one of the grid's shape is taken to lie on it."""
    image = as_image(source, name)
    on_grid = isinstance(source, np.ndarray) and source.shape == grid.shape
    return Image(image.array, grid) if on_grid else image


def checked_points(points: ArrayLike, dim: int) -> np.ndarray:
    array = np.asarray(points, float)
    if array.ndim != 2 or array.shape[1] != dim or not np.isfinite(array).all():
        raise InputError(
            f"Points must be a finite (N, {dim}) array; these have the shape {array.shape}."
        )
    return array


def warped(image: Image, grid: Grid, move: Mover, interpolation: str, fill: float) -> Any:
    """An `itk.Image` of the image's pixel type, resampled on a grid."""
    kind = image.array.dtype
    with threads_of():
        array = resample(image, grid, move, degree_of(interpolation), fill).array
    if array.dtype != kind and kind.kind in "iu":
        limits = np.iinfo(kind)
        top = np.nextafter(np.float32(limits.max), 0) if limits.bits > 16 else limits.max
        array = np.clip(np.rint(array, out=array), limits.min, top, out=array)
    return to_itk(Image(array >= 0.5 if kind.kind == "b" else array.astype(kind, copy=False), grid))
