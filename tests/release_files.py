"""The files that a release writes and later ones must open, and what it reads from each.

For a release: `python tests/release_files.py tests/releases/COMMIT`.
"""

import json
import os
import shutil
import sys
import tempfile
from contextlib import chdir
from dataclasses import asdict, replace
from pathlib import Path
from unittest import mock

import dicom_files
import itk
import numpy as np

import itk_regopt as ro
from itk_regopt import cli
from itk_regopt.io.images import write_image

POINTS = np.array([[-60.0, 20.0, 10.0], [70.0, -35.0, -25.0]])
BRIEF = {"MaximumNumberOfIterations": 4}
COARSE = BRIEF | {"MaximumNumberOfGridCells": 9}


def _of_model(path):
    model = ro.MotionModel.load(path)
    parameters = model.motion_parameters()
    points = POINTS[:, : parameters.translations.shape[1]]
    return {
        "cyclic": model.cyclic,
        "finished": model.finished,
        "stop_reason": model.stop_reason,
        "notes": list(model.notes),
        "quality": model.quality and asdict(model.quality),
        "transforms": [one["Transform"] for one in model.parameter_maps],
        "iterations": len(model.history),
        "last_iteration": model.history[-1]._asdict(),
        "paths": model.trajectories(points, 1.5),
        "mean_position": model.map_points(points, 0, "mean"),
        "framewise_displacement": parameters.framewise_displacement,
    }


def _of_transform(path):
    result = ro.RegistrationResult.load(path, np.zeros((8, 8)))
    return {"points": result.map_points(POINTS[:, :2]), "stages": len(result.parameter_maps)}


def _of_stack(path):
    """Stock transformix applies these, to points whose last coordinate is the frame."""
    with tempfile.TemporaryDirectory() as folder:
        ro.write_points(np.c_[POINTS[:, :2], [1, 2]], points := f"{folder}/points.txt")
        assert cli.main(["apply", "-tp", str(path), "-def", points, "-out", folder]) == 0
        return ro.read_points(f"{folder}/outputpoints.txt")


def _of_labels(path):
    labels = ro.read_labels(path)
    voxels = {name: itk.array_from_image(image) for name, image in labels.items()}
    return {
        "numbers": labels.numbers,
        "colors": labels.colors,
        "centres": {name: np.argwhere(one).mean(axis=0) for name, one in voxels.items()},
        "voxels": {name: one.sum() for name, one in voxels.items()},
    }


def _of_series(path):
    series = ro.read_series(path)
    frames = [itk.array_from_image(frame) for frame in series]
    return {
        "times": series.times,
        "origin": list(series[0].GetOrigin()),
        "shape": frames[0].shape,
        "deviations": [frame.std() for frame in frames],
    }


READERS = {
    "model": _of_model,
    "transform": _of_transform,
    "stack": _of_stack,
    "labels": _of_labels,
    "series": _of_series,
    "points": ro.read_points,
}


def read(kind, path):
    """What the public functions find in a file, in JSON's types."""
    return json.loads(json.dumps(READERS[kind](path), default=lambda array: array.tolist()))


def _run(command):
    assert cli.main(command.split()) == 0


def _write_inputs():
    series = ro.breathing_phantom((24, 20), 4, amplitude=30).series
    for frame in range(4):
        write_image(series[frame], f"frame{frame}.mha")
    ro.write_points(POINTS[:, :2], "points.txt")
    return [f"frame{frame}.mha" for frame in range(4)]


def _write_case(out):
    """A rigid start and a cyclic B-spline, by way of a batch."""
    Path("cases.csv").write_text("case,frames,cyclic\nbreath,frame*.mha,yes\n")
    keys = " ".join(f"--set {key}={value}" for key, value in COARSE.items())
    _run(f"batch cases.csv -out batch -p rigid-series -p ascg-4d --workers 1 {keys}")
    for name in ("case.json", "motion.npz"):
        shutil.copyfile(f"batch/cases/breath/{name}", out / name)


def _write_models(frames, out):
    volumes = ro.breathing_phantom((16, 16, 12), 3, amplitude=30).series
    every_frame = COARSE | {"FinalGridSpacingInFrames": 0}

    def stack(name):
        return BRIEF | {"Transform": f"{name}StackTransform"}

    runs = {
        "bspline": (frames, "ascg-4d", COARSE, {}),
        "bspline_3d": (volumes, "ascg-4d", COARSE, {"cyclic": True}),
        "bspline_linear": (frames, "ascg-4d", COARSE | {"BSplineTransformSplineOrder": 1}, {}),
        "bspline_quadratic": (frames, "ascg-4d", COARSE | {"BSplineTransformSplineOrder": 2}, {}),
        "uneven_times": (frames, "ascg-4d", every_frame, {"times": [0, 1, 4, 5.5]}),
        "translation": (frames, "rigid-series", stack("Translation"), {}),
        "affine": (frames, "rigid-series", stack("AffineLog"), {}),
        "rigid_3d": (volumes, "rigid-series", BRIEF | {"ComputeZYX": True}, {}),
        "unfinished": (frames, "rigid-series", BRIEF, {"callback": lambda now: now.level > 0}),
    }
    for name, (series, preset, keys, more) in runs.items():
        ro.register_sequence(series, preset, overrides=keys, **more).save(out / f"{name}.npz")
    noise = replace(volumes, frames=tuple(np.random.default_rng(0).normal(size=(3, 12, 16, 16))))
    ro.register_sequence(noise, "rigid-series", overrides=BRIEF).save(out / "doubtful.npz")


def _write_transforms(out):
    """The output folders of `register`, with their transform files alone."""
    runs = {
        "bspline": "-p ascg-bspline --set MaximumNumberOfGridCells=9",
        "itk_files": "-p mi-ml-rigid -p ascg-affine --set ITKTransformOutputFileNameExtension=h5",
        "toml": "-p ascg-translation -p mi-ml-rigid --set OutputTransformParameterFileFormat=TOML",
        "dense": "-p nesterov-elastic",
    }
    for name, options in runs.items():
        brief = "--set MaximumNumberOfIterations=4"
        _run(f"register -f frame0.mha -m frame2.mha -out {name} --quiet {brief} {options}")
        others = shutil.ignore_patterns("*.log", "result.*", "IterationInfo.*")
        shutil.copytree(name, out / name, ignore=others)


def _write_exports(frames, out):
    model = "batch/cases/breath"
    _run(f"export {model} sequence transforms fields --at 2 -out maps --frames {' '.join(frames)}")
    _run(f"export {model} transform-sequence transformix -out maps")
    for suffix in ("mrk.json", "fcsv", "csv", "txt", "vtk"):
        _run(f"track {model} --source 0 --at 2 --points points.txt --point-format {suffix} -out to")
    shutil.copytree("maps", out)
    for path in Path("to").glob("points_*"):
        shutil.copy(path, out)
    scan = dicom_files.ct(Path("scan"), np.zeros((3, 12, 12)))
    squares = {"body": (0.5, 9.5), "tumour": (2.5, 5.5)}
    drawn = {name: [dicom_files.square(*two, z) for z in (0, 3)] for name, two in squares.items()}
    structures = ro.read_labels(dicom_files.rtstruct(Path("drawn.dcm"), drawn), like=scan)
    structures.save(out / "structures.seg.nrrd")
    structures.save(out / "structures.dcm", scan)


def write(out):
    """Write the files, and in `files.json` what this release reads from them."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        chdir(scratch),
        mock.patch("itk_regopt.elastix.transform_maps.os") as system,
    ):
        # Transform files name each other by whole paths, which must not be the writer's own.
        system.path.abspath = lambda path: f"/study/{os.path.relpath(path)}"
        frames = _write_inputs()
        _write_case(out)
        _write_models(frames, out / "models")
        _write_transforms(out / "runs")
        _write_exports(frames, out / "exports")
    patterns = {
        "model": ["**/*.npz"],
        "transform": ["runs/*", "runs/*/transform.*", "exports/transform_*", "exports/field_*"],
        "stack": ["exports/transformix/*.forward.txt", "exports/transformix/*.inverse.txt"],
        "labels": ["exports/structures.*"],
        "series": ["exports/*.seq.nrrd"],
        "points": ["exports/points_*"],
    }
    lines = [
        json.dumps(
            {"file": path.relative_to(out).as_posix(), "kind": kind, "gave": read(kind, path)}
        )
        for kind, own in patterns.items()
        for path in sorted(path for pattern in own for path in out.glob(pattern))
    ]
    (out / "files.json").write_text("[\n" + ",\n".join(lines) + "\n]\n", "utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
