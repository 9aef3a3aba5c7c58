"""Outputs are whole, and never replace an input."""

import contextlib
import itertools
import os
import signal

import numpy as np
import pytest

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.files import atomic_path, protect_inputs
from itk_regopt.io.images import as_image, write_image
from itk_regopt.io.loading import using_itk

OLD, NEW = (Image(np.full((n, n), n, np.uint8), Grid.of((n, n), n)) for n in (4, 6))


def test_earlier_files_stay_whole(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(InputError, match="No space"), atomic_path(path) as temporary:
        temporary.write_text("ne")
        raise OSError(28, "No space left on device")
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]
    (tmp_path / "link").hardlink_to(path)
    with pytest.raises(InputError, match="overwrite"):
        protect_inputs([path], [tmp_path / "link"])


@pytest.mark.parametrize("name", ["a b.mhd", "a.nhdr"])
def test_a_header_and_its_data_match_wherever_the_writing_ends(tmp_path, monkeypatch, name):
    seen, replace = set(), os.replace
    for moves in range(5):
        path, count = tmp_path / str(moves) / name, itertools.count()
        write_image(OLD, path)

        def until_killed(*paths, count=count, moves=moves):
            if next(count) >= moves:
                raise KeyboardInterrupt
            replace(*paths)

        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(os, "replace", until_killed)
            write_image(NEW, path)
        read = as_image(path)
        assert (read.array == read.grid.size[0]).all()
        seen.add(read.grid.size)
    assert seen == {(4, 4), (6, 6)}
    assert len(list(path.parent.iterdir())) == 2


def test_data_files_and_the_files_of_a_folder_are_inputs_too(tmp_path):
    write_image(OLD, tmp_path / "result.mhd")
    (tmp_path / "result.mhd").rename(tmp_path / "scan.mhd")
    for source in (tmp_path / "scan.mhd", [None, [tmp_path]]):
        with pytest.raises(InputError, match=r"overwrite the input .*result\.raw"):
            protect_inputs([source], [tmp_path / "result.mhd"])
    protect_inputs([tmp_path, OLD], [tmp_path / "result.mha"])


def test_ctrl_c_gets_through_although_itk_swallows_it():
    with pytest.raises(KeyboardInterrupt), using_itk(), contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
