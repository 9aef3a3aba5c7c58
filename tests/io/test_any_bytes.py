"""Whatever a file holds, a parser gives a result or an `InputError`."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from dicom_files import enhanced, rtdose, rtstruct, square
from hypothesis import given
from hypothesis import strategies as st

from itk_regopt import read_labels, read_series
from itk_regopt.cohort.manifest import read_manifest
from itk_regopt.elastix.links import Link
from itk_regopt.elastix.starts import read_transform
from itk_regopt.elastix.transform_maps import link_map
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.io.images import as_image
from itk_regopt.io.meshes import Mesh, read_mesh, write_mesh
from itk_regopt.io.motion_file import read_model
from itk_regopt.io.points import read_points, write_points
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import write_parameter_file
from itk_regopt.settings.planning import routes_without_images
from itk_regopt.settings.presets import FOLDER
from itk_regopt.transforms.linear import Linear

POINTS = np.arange(9.0).reshape(3, 3) ** 2
SLICER = Path(__file__).parents[1] / "slicer_written"
RIGID = Link(Linear.start("rigid", np.ones(3)))


def copier(source):
    return lambda path: path.write_bytes(source.read_bytes())


def write_rigid(path):
    write_parameter_file(link_map(RIGID, Grid.of((4, 5, 6)), Output(), path), path)


FORMATS = {
    **{
        f"points.{suffix}": (lambda path: write_points(POINTS, path), read_points)
        for suffix in ("txt", "csv", "vtk", "fcsv", "mrk.json")
    },
    **{
        f"mesh.{suffix}": (lambda path: write_mesh(Mesh(POINTS, [[0, 1, 2]]), path), read_mesh)
        for suffix in ("vtk", "stl", "obj", "ply", "off", "vtp")
    },
    **{
        name: (copier(SLICER / name), read)
        for name, read in {
            "sphere_ras.vtp": read_mesh,
            "unplaced.fcsv": read_points,
            "unplaced.mrk.json": read_points,
            "table_ras.csv": read_points,
            "two_layers_three.seg.nrrd": read_labels,
            "transforms.seq.nrrd": read_series,
            "text_index.seq.nrrd": read_series,
            "composite.tfm": read_transform,
            "thin_plate.h5": read_transform,
        }.items()
    },
    "structures.dcm": (
        lambda path: rtstruct(path, {"GTV": [square(2, 9, z) for z in (0, 3)]}),
        read_labels,
    ),
    "dose.dcm": (lambda path: rtdose(path, np.ones((3, 4, 4)), [0, 2, 6]), as_image),
    "frames.dcm": (lambda path: enhanced(path, np.ones((2, 2, 4, 4))), read_series),
    "manifest.csv": (lambda path: path.write_text("id,fixed,moving\na,b,c\nd,e,f"), read_manifest),
    "map.txt": (copier(FOLDER / "ascg-4d.txt"), lambda path: routes_without_images(path, {})),
    "transform.txt": (write_rigid, read_transform),
    "motion.npz": (copier(Path(__file__).parents[1] / "api" / "motion_v1.npz"), read_model),
}
DAMAGE = st.sampled_from(
    [b"", b"0", b"-", b"9e999", b"nan", b'"', b"\n", b" ", b",", b"\xff", b"("]
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FORMATS)
@given(st.floats(0, 1), st.sampled_from([0, 1, 3, 10**6]), DAMAGE)
def test_a_damaged_file_gives_no_traceback(tmp_path_factory, name, place, length, damage):
    (write, read), path = FORMATS[name], tmp_path_factory.getbasetemp() / name
    write(path)
    assert read(path) is not None
    whole = path.read_bytes()
    at = int(place * len(whole))
    path.write_bytes(whole[:at] + damage + whole[at + length :])
    with contextlib.suppress(InputError):
        read(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("face", [b"\n9e999 0 1 2", b"\n3 0 9e999 2", b"\n3 0 nan 2"])
@pytest.mark.parametrize("name", ["mesh.vtk", "mesh.ply", "mesh.off"])
def test_a_face_of_no_numbers_is_refused(tmp_path, name, face):
    (write, read), path = FORMATS[name], tmp_path / name
    write(path)
    path.write_bytes(path.read_bytes().replace(b"\n3 0 1 2", face))
    with pytest.raises(InputError, match="Export it again"):
        read(path)
