"""The motion model's file: a NumPy .npz archive of plain arrays, without pickles."""

import json
import os
import zipfile
import zlib
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import (
    FilePath,
)
from itk_regopt.io.files import atomic_path
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.plan.progress import Progress
from itk_regopt.plan.quality import Quality
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.spacetime import SpaceTimeSpline, TimeAxis

FORMAT, VERSION = "itk-regopt motion model", 1
_MOST_BYTES = 16 << 30


class StoredModel(NamedTuple):
    maps: MotionMaps
    history: list[Progress]
    stop_reason: str
    finished: bool
    parameter_map: dict[str, tuple[str, ...]]
    quality: Quality | None = None


def _described(grid: Grid) -> dict[str, Any]:
    return {
        name: np.asarray(getattr(grid, name)).tolist()
        for name in ("size", "spacing", "origin", "direction")
    }


def write_model(model: StoredModel, path: FilePath) -> None:
    maps = model.maps
    header = {
        "image_grid": _described(maps.grid),
        "control_grid": _described(maps.forward.spline.grid),
        "times": maps.time.stamps.tolist(),
        "period": maps.time.period,
        "stop_reason": model.stop_reason,
        "finished": model.finished,
        "parameter_map": model.parameter_map,
        "quality": model.quality and asdict(model.quality),
        "history": {
            name: [getattr(step, name) for step in model.history] for name in Progress._fields
        },
    }
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(
            file,
            format=FORMAT,
            format_version=VERSION,
            header=np.frombuffer(json.dumps(header, default=float).encode(), np.uint8),
            forward=maps.forward.spline.vectors,
            inverse=maps.inverse.spline.vectors,
        )


def _parsed(archive: Any) -> StoredModel:
    header = json.loads(archive["header"].tobytes())
    grid, forward, inverse = (
        Grid.of(**header["control_grid"]),
        archive["forward"],
        archive["inverse"],
    )
    time = TimeAxis(np.array(header["times"], float), header["period"], len(forward))
    fits = forward.shape == inverse.shape == (time.knots, *grid.shape, grid.dim)
    enough = min(grid.size) >= 4 and time.knots >= (1 if time.cyclic else 4)
    if not (fits and enough and np.isfinite(forward).all() and np.isfinite(inverse).all()):
        raise ValueError("its coefficients do not fit its grid")
    t, h = (SpaceTimeSpline(BSpline.of(grid, vectors), time) for vectors in (forward, inverse))
    columns = [header["history"][name] for name in Progress._fields]
    quality = header.get("quality")
    return StoredModel(
        MotionMaps(t, h, Grid.of(**header["image_grid"])),
        [Progress(*row) for row in zip(*columns, strict=True)],
        header["stop_reason"],
        header["finished"],
        {name: tuple(words) for name, words in header["parameter_map"].items()},
        quality and Quality(**{**quality, "doubts": tuple(quality["doubts"])}),
    )


def read_model(path: FilePath) -> StoredModel:
    if not os.path.isfile(path):
        raise InputError(
            f"There is no motion model '{path}'. Give the motion.npz that a run wrote."
        )
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            assert archive.zip is not None
            if sum(member.file_size for member in archive.zip.infolist()) > _MOST_BYTES:
                raise ValueError(f"it claims more than the limit of {_MOST_BYTES >> 30} GiB")
            if str(archive["format"]) != FORMAT:
                raise ValueError("it holds something else")
            version = int(archive["format_version"])
            if version < 1:
                raise ValueError(f"there is no format version {version}")
            if version <= VERSION:
                return _parsed(archive)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        MemoryError,
        OSError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"'{path}' is damaged or no motion model ({error}). Copy it again, or repeat the run."
        ) from None
    raise InputError(
        f"'{path}' has format version {version}, and this itk-regopt reads up to {VERSION}. "
        "Upgrade itk-regopt."
    )
