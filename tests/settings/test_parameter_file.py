import itk
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itk_regopt.errors import InputError
from itk_regopt.settings.parameter_file import read_parameter_file, write_parameter_file


def stock(path):
    parameters = itk.ParameterObject.New()
    parameters.ReadParameterFile(str(path))
    return {key: tuple(values) for key, values in parameters.GetParameterMap(0).items()}


def test_published_maps_read_as_in_elastix(data):
    paths = [path for path in (data / "elastix-maps").rglob("*") if path.is_file()]
    for path in paths:
        try:
            expected = stock(path)
        except RuntimeError:
            with pytest.raises(InputError, match=r"line \d+"):
                read_parameter_file(path)
        else:
            assert read_parameter_file(path) == expected, path
    assert len(paths) == 213


@pytest.mark.parametrize("name", ["map.txt", "map.toml"])
def test_elastix_reads_what_is_written(tmp_path, name):
    write_parameter_file({"A": True, "B": [1, 0.1, 2.0], "C": "x y"}, tmp_path / name)
    expected = {"A": ("true",), "B": ("1", "0.1", "2"), "C": ("x y",)}
    assert stock(tmp_path / name) == read_parameter_file(tmp_path / name) == expected


@given(
    st.lists(st.floats(allow_nan=False), min_size=1),
    st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_values_survive_any_encoding(tmp_path_factory, values, encoding, ending):
    path = tmp_path_factory.mktemp("map") / "map.txt"
    write_parameter_file({"Name": "é", "Values": values}, path)
    path.write_bytes(path.read_text("utf-8").replace("\n", ending).encode(encoding))
    read = read_parameter_file(path)
    assert read["Name"] == ("é",)
    assert [float(value) for value in read["Values"]] == values


@pytest.mark.parametrize("line", ["B 1", "(B)", '(B "x)', "(B: 1)", "(A 2)"])
def test_faults_are_refused_with_their_line(tmp_path, line):
    path = tmp_path / "map.txt"
    path.write_text(f"(A 1)\n{line}\n")
    with pytest.raises(RuntimeError):
        stock(path)
    with pytest.raises(InputError, match="line 2"):
        read_parameter_file(path)
