"""The papers' experiments, shared by the benchmarks and the tests."""

import numpy as np
import SimpleITK as sitk
from common import distance, path, through
from scipy import ndimage

import itk_regopt
from itk_regopt.images.resampling import values_at
from itk_regopt.io.images import as_image
from itk_regopt.settings.presets import load


def channel(name, index=0):
    """One channel of a picture in `slices`."""
    array = sitk.GetArrayFromImage(sitk.ReadImage(path(f"slices/{name}.png")))
    return (array[..., index] if array.ndim == 3 else array).astype(np.float32)


def brain_slices():
    return channel("BrainT1SliceBorder20"), channel("BrainProtonDensitySliceBorder20")


def cryosection():
    return channel("VisibleWomanHeadSlice", 0), channel("VisibleWomanHeadSlice", 2)


def rigid_trials(images, count, degrees=5.0, pixels=2.5, halves=True):
    """Thévenaz and Unser's trials: one image is moved by a random g₀, the other by its inverse.

    Without `halves`, only the second is moved. Yields both images, and the warping index as a
    function of a map of points.
    """
    rng, shape = np.random.default_rng(0), images[0].shape
    points = np.indices(shape).reshape(2, -1)[::-1].T.astype(float)
    center = points.mean(axis=0)
    for _ in range(count):
        angle, shift = np.radians(rng.uniform(-degrees, degrees)), rng.uniform(-pixels, pixels, 2)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        ahead = (points - center) @ turn.T + center + shift
        behind = (points - center - shift) @ turn + center
        fixed, moving = (
            ndimage.map_coordinates(image, where.T[::-1], mode="mirror").reshape(shape)
            for image, where in zip(images, (ahead if halves else points, behind), strict=True)
        )
        truth = (ahead - center) @ turn.T + center + shift if halves else ahead
        yield fixed, moving, lambda found, truth=truth: distance(found(points[::53]), truth[::53])


def rire_error(contrast, map_points):
    """The mean distance from the gold standard over the head."""
    mask = sitk.ReadImage(path("rire/T1_head_mask.mha"))
    points = np.argwhere(sitk.GetArrayFromImage(mask))[::200, ::-1] * mask.GetSpacing()
    gold = through(sitk.ReadTransform(path(f"rire/gold_T1_to_{contrast}.tfm")))
    return distance(map_points(points), gold(points))


def fair_case(name, optimizer, transform="AffineTransform", alpha=None):
    """A case of the Nesterov thesis: (J / J₀, the least Jacobian determinant, the warped image).

    J = ½ mean (T(y) − R)² + α mean S(u), with u what the field adds to the affine start, and the
    image zero outside. J₀ is J of the identity. Both are computed here, by SciPy and NumPy.
    """
    fixed, moving = (
        sitk.ReadImage(path(f"fair/{name}_{side}.mha")) for side in ("fixed", "moving")
    )
    shared = {"Optimizer": optimizer, "OutsideValue": 0}
    maps = [load("nesterov-affine") | shared | {"Transform": transform}]
    spacing, origin = np.array(fixed.GetSpacing()), np.array(fixed.GetOrigin())
    reference, dim = sitk.GetArrayFromImage(fixed).astype(float), len(spacing)
    x = np.moveaxis(np.indices(reference.shape)[::-1], 0, -1) * spacing + origin

    def solved(maps, **options):
        result = itk_regopt.register(fixed, moving, maps, progress=False, **options)
        return result, result.map_points(x.reshape(-1, dim)).reshape(x.shape)

    def warped(y):
        indices = np.moveaxis((y - origin) / spacing, -1, 0)[::-1]
        return ndimage.map_coordinates(
            sitk.GetArrayFromImage(moving), indices, float, mode="grid-constant"
        )

    def steps(field):
        axes = enumerate(reversed(range(dim)))
        return np.stack(
            [np.diff(field, axis=a, append=field.take([-1], a)) / spacing[i] for i, a in axes], -1
        )

    start, y = solved(maps)
    penalty = 0.0
    if alpha:
        weights = {
            "UseNormalizedWeights": False,
            "Metric1Weight": alpha,
            "Metric2Weight": 10 * alpha,
        }
        if optimizer == "gauss-newton":  # each of its iterations holds many inner ones
            weights["MaximumNumberOfIterations"] = [50, 50, 25, 10]
        elastic = load("nesterov-elastic") | shared | weights | {"InitialStage": ""}
        affine, (_, y) = y, solved(elastic, initial_transform=start)
        strain = steps(y - affine)
        penalty = alpha * np.mean((strain**2).sum((-2, -1)) + np.einsum("...ii", strain) ** 2)
    image = warped(y)
    ratio = (np.mean((image - reference) ** 2) + penalty) / np.mean((warped(x) - reference) ** 2)
    return ratio, np.linalg.det(steps(y)[(slice(-1),) * dim]).min(), image


def cavity_dice(map_points):
    """The cine's cavity, carried from end-diastole to end-systole, against the experts' label."""
    source, drawn = (as_image(path(f"cine/labels_frame{t}.nii.gz")) for t in ("18", "07"))
    near = ndimage.binary_dilation((source.array == 1) | (drawn.array == 1), iterations=4)
    places = map_points(drawn.grid.points()[near], 7, 18)
    carried, goal = values_at(source, places, 0) == 1, drawn.array[near] == 1
    return 2 * (carried & goal).sum() / (carried.sum() + goal.sum())
