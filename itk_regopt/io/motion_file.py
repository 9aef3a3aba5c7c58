"""The motion model's file: a NumPy .npz archive of plain arrays, without pickles."""

import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import atomic_path
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.plan.progress import Progress
from itk_regopt.plan.quality import Quality
from itk_regopt.transforms.fields import SPLINES, BSpline
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.linear_stack import LinearStack
from itk_regopt.transforms.spacetime import TimeAxis

FORMAT, VERSION = "itk-regopt motion model", 2
_MOST_BYTES = 16 << 30
_AGREEMENTS = "agreement_before", "agreement", "rival_agreement"
"""These stand apart from the rest of the quality, in which version 0.2 refuses what it lacks."""


class StoredModel(NamedTuple):
    maps: MotionMaps
    history: list[Progress]
    stop_reason: str
    finished: bool
    parameter_maps: list[dict[str, tuple[str, ...]]]
    quality: Quality | None = None
    notes: Sequence[str] = ()
    marks: Sequence[int] = ()
    """A checksum of each frame, to notice frames that are given in another order."""


def _described(grid: Grid) -> dict[str, Any]:
    return {
        name: np.asarray(getattr(grid, name)).tolist()
        for name in ("size", "spacing", "origin", "direction")
    }


def write_model(model: StoredModel, path: FilePath) -> None:
    """Write version 1 if that can hold the model, so that earlier releases open it."""
    maps, (*earlier, last), arrays = model.maps, model.parameter_maps, dict[str, Any]()
    quality = None if model.quality is None else asdict(model.quality)
    header: dict[str, Any] = {
        "image_grid": _described(maps.grid),
        "times": maps.time.stamps.tolist(),
        "period": maps.time.period,
        "stop_reason": model.stop_reason,
        "finished": model.finished,
        "parameter_map": last,
        "notes": list(model.notes),
        "frame_marks": list(model.marks),
        "frames_left_out": list(maps.left_out),
        "quality": quality and {k: v for k, v in quality.items() if k not in _AGREEMENTS},
        "agreements": quality and {name: quality[name] for name in _AGREEMENTS},
        "history": {
            name: [getattr(step, name) for step in model.history] for name in Progress._fields
        },
    }
    if maps.splines:
        header["control_grid"] = _described(maps.splines[0].grid)
        arrays = {"forward": maps.splines[0].vectors, "inverse": maps.splines[1].vectors}
    if linear := maps.linear:
        header["linear"] = {
            "kind": linear.kind,
            "center": linear.center.tolist(),
            "zyx": linear.zyx,
        }
        arrays["linear"] = linear.field
    degree = maps.splines[0].degree if maps.splines else 3
    version = 2 if linear or maps.time.by_frame or degree < 3 else 1
    if version == 2:
        header |= {"knots_by_frame": maps.time.by_frame, "earlier_parameter_maps": earlier}
        header["degree"] = degree
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(
            file,
            format=FORMAT,
            format_version=version,
            header=np.frombuffer(json.dumps(header, default=float).encode(), np.uint8),
            **arrays,
        )


def _splines(archive: Any, grid: Grid, cyclic: bool, degree: int) -> tuple[BSpline, BSpline]:
    forward, inverse = archive["forward"], archive["inverse"]
    fits = forward.shape == inverse.shape == (len(forward), *grid.shape, grid.dim)
    enough = min(grid.size) >= 4 and len(forward) >= (1 if cyclic else 4)
    if not (fits and enough and np.isfinite(forward).all() and np.isfinite(inverse).all()):
        raise ValueError("its coefficients do not fit its grid")
    return SPLINES[degree].of(grid, forward), SPLINES[degree].of(grid, inverse)


def _linear(values: np.ndarray, keys: dict[str, Any], frames: int, dim: int) -> LinearStack:
    kind, center = keys["kind"], np.array(keys["center"], float)
    if kind not in ("translation", "rigid", "affine") or center.shape != (dim,):
        raise ValueError("its linear transforms are of no known kind")
    fits = values.shape == (frames, len(Linear.start(kind, center).values))
    if not (fits and np.isfinite(values).all() and np.isfinite(center).all()):
        raise ValueError("its linear transforms do not fit its frames")
    return LinearStack(kind, values.astype(np.float32), center, bool(keys["zyx"]))


def _parsed(archive: Any) -> StoredModel:
    header = json.loads(archive["header"].tobytes())
    grid, stamps = Grid.of(**header["image_grid"]), np.array(header["times"], float)
    period, splines, linear = header["period"], None, None
    if "linear" in header:
        linear = _linear(archive["linear"], header["linear"], len(stamps), grid.dim)
    if "control_grid" in header or not linear:
        splines = _splines(
            archive, Grid.of(**header["control_grid"]), period is not None, header.get("degree", 3)
        )
    knots = len(splines[0].field) if splines else 0
    time = TimeAxis(stamps, period, knots, bool(header.get("knots_by_frame")))
    columns = [header["history"][name] for name in Progress._fields]
    quality = header.get("quality") and header["quality"] | (header.get("agreements") or {})
    return StoredModel(
        MotionMaps(grid, time, splines, linear, tuple(map(int, header.get("frames_left_out", ())))),
        [Progress(*row) for row in zip(*columns, strict=True)],
        header["stop_reason"],
        header["finished"],
        [
            {name: tuple(words) for name, words in one.items()}
            for one in (*header.get("earlier_parameter_maps", ()), header["parameter_map"])
        ],
        quality and Quality(**{**quality, "doubts": tuple(quality["doubts"])}),
        header.get("notes", []),
        list(map(int, header.get("frame_marks", []))),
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
