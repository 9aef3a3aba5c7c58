import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.io.points import read_point_labels, read_points, write_points


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 3), min_size=1, max_size=5),
    st.sampled_from([".txt", ".csv", ".vtk", ".fcsv", ".mrk.json"]),
)
def test_points_read_back_exactly(tmp_path_factory, points, suffix):
    path = tmp_path_factory.mktemp("points") / f"p{suffix}"
    write_points(points, path)
    np.testing.assert_array_equal(read_points(path), points)


@pytest.mark.parametrize(
    "text",
    [
        "Marks\n\nx;y;z\n1,5;2;3\n;;\n4;5;6\n",
        "point\r2\r1,5 2 3\r4 5 6",
        "name,r,a,s\na,-1.5,-2,3\nb,-4,-5,6\n",
        "#,x,y,z\n#1,1.5,2,3\n#2,4,5,6\n",
        "1.5, 2, 3\n4, 5, 6\n",
        "a\t1.5\t2\t3\nb\t4\t5\t6\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    (tmp_path / "p.csv").write_bytes(text.encode("utf-16"))
    assert read_points(tmp_path / "p.csv").tolist() == [[1.5, 2, 3], [4, 5, 6]]


def test_indices_need_an_image(tmp_path):
    path = tmp_path / "p.txt"
    path.write_text("index\n1\n1 2 3\n")
    assert read_points(path, Grid.of((5, 5, 5), 2, 10), one_based=True).tolist() == [[10, 12, 14]]
    with pytest.raises(InputError, match="indices"):
        read_points(path)


def test_a_total_is_no_point(tmp_path):
    (tmp_path / "p.csv").write_text("label,x,y\na,1,2\nb,3,4\nTotal,4,6\n")
    with pytest.raises(InputError, match="line 4"):
        read_points(tmp_path / "p.csv")


def test_labels_in_a_code_page_come_with_a_warning(tmp_path):
    (tmp_path / "p.csv").write_bytes("label;x;y\nОпухоль;1,5;2\n".encode("cp1251"))
    assert read_points(tmp_path / "p.csv").tolist() == [[1.5, 2]]
    with pytest.warns(UserWarning, match="code page"):
        read_point_labels(tmp_path / "p.csv")
