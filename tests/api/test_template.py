"""A template of subjects whose maps are known."""

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from support import itk_map, mean_distance, points_in, texture

import itk_regopt
from itk_regopt import InputError, RegistrationResult, RegistrationWarning
from itk_regopt.cli import main
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import values_at
from itk_regopt.io.images import as_image, write_image
from itk_regopt.transforms.linear import Linear


class Cohort:
    """Subjects of one scene, each on its own grid, in its own pose, shape and grey scale."""

    def __init__(self, dim=2, count=4, wave=1.5):
        size = np.array((72, 64) if dim == 2 else (36, 32, 30))
        self.scene = texture(Grid.of(2 * size, 1, -size), sigma=2)
        self.count, self.wave, self.poses, self.images = count, wave, [], []
        for k in range(count):
            spacing, center = 1 + 0.1 * k * np.eye(dim)[k % dim], np.full(dim, 40.0 * k)
            grid = Grid.of(size / spacing + k, spacing, center - size / 2)
            self.poses.append(Linear.start("rigid", center, -center, np.full(2 * dim - 3, 0.1 * k)))
            values = np.nan_to_num(values_at(self.scene, self.to_scene(k, grid.points())))
            self.images.append(Image((300 + values).astype("f4") * (1 + k), grid))

    def to_scene(self, k, points):
        """The waves cancel over the cohort."""
        posed = self.poses[k].map_points(points)
        return posed + self.wave * np.sin(posed[..., ::-1] / 12 + 2 * np.pi * k / self.count)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_template_is_the_scene_and_its_maps_join_the_subjects(dim):
    cohort = Cohort(dim, 6 - dim)
    template = itk_regopt.build_template(cohort.images)
    points = points_in(cohort.images[1].grid.padded(-10))
    for target in (0, 2):
        found = cohort.to_scene(target, template.map_points(points, 1, target))
        assert mean_distance(found, cohort.to_scene(1, points)) < 0.25
    # The template prefers no subject's shape: it is the scene, up to an affine map.
    common, true = template.map_points(points, 1, None), cohort.to_scene(1, points)
    design = np.c_[common, np.ones(len(common))]
    assert mean_distance(design @ np.linalg.lstsq(design, true, rcond=None)[0], true) < 0.3
    shown = values_at(as_image(template.image), common)
    assert np.corrcoef(shown, values_at(cohort.scene, true))[0, 1] > 0.98
    assert shown.mean() == pytest.approx(300 * (cohort.count + 1) / 2, rel=0.1)
    assert all(one.quality.ok for one in template.results)


def test_a_linear_preset_gives_a_linear_template_and_masks_count():
    cohort = Cohort(count=3, wave=0)
    masks = [None, np.ones(cohort.images[1].grid.shape, bool), None]
    masks[1][20:35, 20:40], cohort.images[1].array[20:35, 20:40] = False, 1e5
    template = itk_regopt.build_template(cohort.images, "ascg-affine", masks=masks)
    assert all(one.transform.IsLinear() for one in template.results)
    assert itk.array_from_image(template.image).max() < 2000


def test_the_command_and_a_manifest_write_maps_that_simpleitk_reads(tmp_path, capsys):
    cohort = Cohort(count=3)
    files = [str(tmp_path / f"s{k}.mha") for k in range(3)]
    for image, file in zip(cohort.images, files, strict=True):
        write_image(image, file)
    (tmp_path / "cases.csv").write_text("case,subjects\nall,s*.mha\n")
    assert (
        main(["template", *files, files[0], "-p", "ascg-affine", "-out", str(tmp_path / "a")]) == 0
    )
    assert main(["template", *files, "-out", str(tmp_path / "a")]) == 0
    assert not list(tmp_path.glob("a/subject-03/**/*.tfm"))
    assert "subject-02: " in capsys.readouterr().out
    for _ in range(2):
        assert (
            main(["batch", str(tmp_path / "cases.csv"), "-out", str(tmp_path / "b"), "--report"])
            == 0
        )
    assert "0 to run, 1 up to date" in capsys.readouterr().out
    points = points_in(cohort.images[0].grid.padded(-10), 30)
    for folder in (tmp_path / "a", tmp_path / "b/cases/all"):
        common = RegistrationResult.load(folder / "subject-00/inverse", files[0]).map_points(points)
        moved = itk_map(sitk.ReadTransform(str(folder / "subject-02/transform.tfm")), common)
        assert mean_distance(cohort.to_scene(2, moved), cohort.to_scene(0, points)) < 0.25
        assert sitk.ReadImage(str(folder / "template.nrrd")).GetDimension() == 2


def test_a_stranger_among_the_subjects_is_named():
    images = Cohort().images
    with pytest.warns(RegistrationWarning, match="Subject 4: "):
        itk_regopt.build_template(
            [*images, texture(images[0].grid, seed=9, sigma=2)], "ascg-affine"
        )


def test_bad_subjects_are_refused():
    images = Cohort(count=2).images
    for subjects, more, words in [
        (images[:1], {}, "at least two"),
        ([images[0], texture(Grid.of((20, 20, 20)))], {}, "subject 1 is 3D"),
        ([images[0], np.ones((30, 30))], {}, "subject 1 is constant"),
        (images, {"masks": [None]}, "list of 2 masks"),
        (images, {"overrides": {"Metrik": 1}}, "no key Metrik"),
        (images, {"preset": "ascg-4d"}, "for a series"),
    ]:
        with pytest.raises(InputError, match=words):
            itk_regopt.build_template(subjects, **more)
    with pytest.raises(InputError, match="no subject 2"):
        itk_regopt.build_template(images, "ascg-affine").map_points([[0, 0]], 0, 2)
