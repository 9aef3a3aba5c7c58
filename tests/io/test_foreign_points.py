"""Point files in the layouts that other programs write."""

import json

import numpy as np
import pytest

from itk_regopt import read_points

ROW = "vtkMRMLMarkupsFiducialNode_0,1.5,-2,3,0,0,0,1,1,1,0,F-1,,\n"
COLUMNS = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
LPS, FROM_RAS = [[1.5, -2, 3]], [[-1.5, 2, 3]]


@pytest.mark.parametrize(
    ("system", "expected"), [("0", FROM_RAS), ("RAS", FROM_RAS), ("1", LPS), ("LPS", LPS)]
)
def test_fcsv(tmp_path, system, expected):
    head = f"# Markups fiducial file version = 4.10\n# CoordinateSystem = {system}\n"
    (tmp_path / "p.fcsv").write_text(head + COLUMNS + ROW)
    np.testing.assert_array_equal(read_points(tmp_path / "p.fcsv"), expected)


@pytest.mark.parametrize(("system", "expected"), [("RAS", FROM_RAS), ("LPS", LPS)])
def test_markups(tmp_path, system, expected):
    markup = {
        "type": "Fiducial",
        "coordinateSystem": system,
        "controlPoints": [{"position": LPS[0]}],
    }
    (tmp_path / "p.mrk.json").write_text(json.dumps({"markups": [markup]}))
    np.testing.assert_array_equal(read_points(tmp_path / "p.mrk.json"), expected)


def test_the_output_of_transformix(tmp_path):
    (tmp_path / "outputpoints.txt").write_text(
        "Point\t0\t; InputIndex = [ 1 2 3 ]\t; InputPoint = [ 9.0 9.0 9.0 ]\t; OutputIndexFixed = "
        "[ 4 5 6 ]\t; OutputPoint = [ 1.500000 -2.000000 3.000000 ]\t; Deformation = [ 7 7 7 ]\n"
    )
    np.testing.assert_array_equal(read_points(tmp_path / "outputpoints.txt"), LPS)
