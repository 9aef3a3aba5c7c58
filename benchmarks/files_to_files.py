"""Whole commands, from files to files, beside the cost of the files and beside the peers.

python benchmarks/files_to_files.py [clinical] [popi] [dicom] [apply]

Each program is a process of its own, and they take turns. The scans are breathing phantoms with
noise, which are made once and kept in out/.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pydicom
import SimpleITK as sitk
from common import OUT, distance, in_turn, popi_pair, row, run_sections, table

import itk_regopt

FILES_ALONE = """
import sys, SimpleITK as sitk
fixed, moving = map(sitk.ReadImage, sys.argv[1:3])
sitk.ProcessObject.GlobalWarningDisplayOff()
sitk.WriteImage(moving, sys.argv[3])
"""
SLICES_ALONE = """
import pathlib, sys, pydicom
slices = [pydicom.dcmread(path).pixel_array for path in pathlib.Path(sys.argv[1]).rglob("*.dcm")]
"""
ELASTIX = """
import itk, peers, sys
images = [peers.read(name) for name in sys.argv[1:3]]
parameters = itk.ParameterObject.New()
parameters.AddParameterMap(peers.correlation_bspline(3, 20.0) | {"WriteResultImage": ["true"]})
itk.elastix_registration_method(*images, parameter_object=parameters, output_directory=sys.argv[3])
"""
TRANSFORMIX = """
import itk, sys, time
maps = itk.ParameterObject.New()
for name in sys.argv[3:]:
    maps.AddParameterFile(name)
itk.TransformixFilter, itk.ImageFileReader, itk.ImageFileWriter
start = time.perf_counter()
image = itk.transformix_filter(itk.imread(sys.argv[1], itk.F), maps)
itk.imwrite(image, sys.argv[2])
print(time.perf_counter() - start)
"""


def measured(*words):
    """The seconds, the peak GB and the output of a Python process."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, words)], stdout=subprocess.PIPE, cwd=Path(__file__).parent
    )
    said = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, words
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, said


def medians(commands, rounds):
    """The median seconds and peak GB of each."""
    return in_turn([lambda one=one: measured(*one)[:2] for one in commands], rounds)


def ours(*words):
    return "-m", "itk_regopt", *words, "--quiet"


def made_apart(make, folder):
    """A child inherits its parent's peak memory, so the parent must not hold the scans."""
    if not (folder / "landmarks.npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        measured("-c", f"import files_to_files as f; f.{make.__name__}(f.Path({str(folder)!r}))")
    return folder, np.load(folder / "landmarks.npy")


def write_pair(folder):
    scan = itk_regopt.breathing_phantom((512, 512, 140), 2)
    for name, frame in zip(("fixed", "moving"), scan.series.frames, strict=True):
        image = sitk.GetImageFromArray(frame)
        image.SetSpacing(scan.series.grid.spacing)
        image.SetOrigin(scan.series.grid.origin)
        sitk.WriteImage(image, folder / f"{name}.nii.gz")
    np.save(folder / "landmarks.npy", scan.landmarks)


def write_slices(folder):
    """With the header of one of pydicom's CT slices."""
    scan = itk_regopt.breathing_phantom((512, 512, 152), 10)
    one, grid = pydicom.dcmread(pydicom.examples.get_path("ct")), scan.series.grid
    one.PixelSpacing, one.RescaleIntercept = list(grid.spacing[:2]), 0
    for t, frame in enumerate(scan.series.frames):
        one.SeriesInstanceUID, one.SeriesDescription = pydicom.uid.generate_uid(), f"{10 * t}%"
        for z, pixels in enumerate(frame):
            one.ImagePositionPatient = [f"{v:.5f}" for v in grid.physical([0, 0, z])]
            one.set_pixel_data(pixels, "MONOCHROME2", 16)
            (folder / "ct").mkdir(exist_ok=True)
            one.save_as(folder / "ct" / f"{t}_{z}.dcm")
    np.save(folder / "landmarks.npy", scan.landmarks)


def clinical():
    folder, points = made_apart(write_pair, OUT / "clinical_pair")
    table("A pair of 512 × 512 × 140 in .nii.gz", "Result", "Ours, s", "Files, s", "Times", "mm")
    images = folder / "fixed.nii.gz", folder / "moving.nii.gz"
    for suffix in ("mhd", "nii.gz"):
        with tempfile.TemporaryDirectory() as out:
            words = "-f", images[0], "-m", images[1], "--set", f"ResultImageFormat={suffix}"
            commands = ours(*words, "-out", out), ("-c", FILES_ALONE, *images, f"{out}/a.{suffix}")
            (own, _), (files, _) = medians(commands, 5)
            moved = itk_regopt.RegistrationResult.load(out).map_points(points[0])
            row(suffix, own, files, own / files, distance(moved, points[1]))


def popi():
    table("The POPI pair, with its result image", "Ours, s", "itk-elastix, s", "Time, 1 in")
    case = popi_pair()
    with tempfile.TemporaryDirectory() as out:
        command = ours("-f", case.fixed, "-m", case.moving, "-out", out)
        before = medians([command], 3)[0, 0]
        stock = measured("-c", ELASTIX, case.fixed, case.moving, out)[0]
        own = (before + medians([command], 3)[0, 0]) / 2
    row(own, stock, stock / own)


def dicom():
    folder, points = made_apart(write_slices, OUT / "clinical_slices")
    table("`motion` on 512 × 512 × 152 × 10", "Ours, s", "Peak GB", "pydicom, s", "Times", "mm")
    with tempfile.TemporaryDirectory() as out:
        command = ours("motion", folder / "ct", "--cyclic", "-out", out)
        (own, peak), (files, _) = medians([command, ("-c", SLICES_ALONE, folder / "ct")], 3)
        errors = itk_regopt.MotionModel.load(f"{out}/motion.npz").landmark_errors(points)[0, 1:]
    row(own, peak, files, own / files, errors.mean())


def apply():
    folder, _ = made_apart(write_pair, OUT / "clinical_pair")
    columns = "Ours, s", "transformix, s", "Time, 1 in", "Without its loading, s", "Time, 1 in"
    table("The clinical pair's transform, applied to its moving image", *columns)
    with tempfile.TemporaryDirectory() as out:
        moving = folder / "moving.nii.gz"
        measured(*ours("-f", folder / "fixed.nii.gz", "-m", moving, "-out", out))
        own = medians([ours("apply", "-tp", out, "-in", moving, "-out", out)], 5)[0, 0]
        files = sorted(Path(out).glob("TransformParameters.?.txt"))
        for file in files:  # the faster of transformix's two B-splines
            file.write_text(file.read_text().replace('"BSplineT', '"RecursiveBSplineT'))
        stock, _, said = measured("-c", TRANSFORMIX, moving, f"{out}/stock.mhd", *files)
    bare = float(said.split()[-1])
    row(own, stock, stock / own, bare, bare / own)


if __name__ == "__main__":
    run_sections(clinical, popi, dicom, apply)
