"""Running the engine for a user: on which threads, and with what show of progress."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import Mover, degree_of, resample_channels
from itk_regopt.io.images import to_itk
from itk_regopt.kernels.blas import blas_limit
from itk_regopt.kernels.threads import thread_count, use_threads
from itk_regopt.plan.progress import Callback, Monitor, Progress


def threads_of(count: int | None = None) -> contextlib.AbstractContextManager[None]:
    """Run on `count` threads; by default on ITK's global number."""
    if count is None:
        if "itk.ITKCommonPython" in sys.modules:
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
        if progress:
            line.show(now)
        if callback is None:
            return None
        with blas_limit(False):
            return callback(now)

    with threads_of(threads), contextlib.closing(line):
        yield Monitor(watch)


def warped(image: Image, grid: Grid, move: Mover, interpolation: str, fill: float) -> Any:
    """An `itk.Image` of the image's pixel type, resampled on a grid."""
    with threads_of():
        moved = resample_channels(
            image, grid, move, degree_of(interpolation), fill, image.array.dtype
        )
    return to_itk(moved)
