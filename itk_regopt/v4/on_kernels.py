"""An ITK image metric, with its images, masks and transforms, as a cost on the kernels.

ITK compares fixed(F(x)) with moving(M(T(x))) at points x of a virtual domain. Linear F and M are
folded into the grids of the images, which leaves the kernels with T alone.
"""

from dataclasses import dataclass, replace
from typing import Any

import itk
import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.masks import mask_on
from itk_regopt.images.model import ImageModel
from itk_regopt.images.samplers import Sampler, Sampling
from itk_regopt.io.images import grid_of
from itk_regopt.io.transforms import (
    from_itk_transform,
    itk_order,
    single_from_itk,
    to_numpy,
    to_parameters,
)
from itk_regopt.metrics.mutual_information import HistogramAxis, MutualInformation
from itk_regopt.metrics.pair import PairCost, PointSource
from itk_regopt.metrics.preconditioning import motion_gram
from itk_regopt.metrics.similarity import Correlation, Match, MeanSquares, Similarity
from itk_regopt.pairwise.levels import TYPICAL_SAMPLES, preconditioner
from itk_regopt.pairwise.plan import Level, Stage
from itk_regopt.transforms.base import Parametric
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.linear import Linear
from itk_regopt.v4.objects import rider_of
from itk_regopt.v4.task import Draws, Task, in_itk_order

_SAMPLES = 10_000  # for each iteration, where neither the optimizer nor ITK sets a number


class Unknown(Exception):
    """The kernels lack the part of a metric that the message names."""


@dataclass
class _Points:
    """The sample that ITK or the user chose."""

    cloud: Cloud
    stochastic: bool = False

    def draw(self, count: int | None = None) -> Cloud:
        return self.cloud if count is None else self.cloud.thinned(count)


class _SquaredCorrelation(Correlation):
    """ITK's −ρ², from our −ρ."""

    def __call__(self, fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray) -> Match:
        value, forces, curvature = super().__call__(fixed, moving, weights)
        assert curvature is not None
        gain = np.float32(-2 * value)
        return Match(-(value**2), lambda: gain * forces(), lambda v: abs(gain) * curvature(v))


def _mattes(metric: Any, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
    """ITK's histogram, in which four bins are padding."""
    bins, low, high = metric.GetNumberOfHistogramBins() - 4, float(fixed.min()), float(fixed.max())
    half = (high - low) / bins / 2
    return MutualInformation(
        HistogramAxis(low + half, high - half, bins, 0),
        HistogramAxis(float(moving.min()), float(moving.max()), bins + 1, 3),
    )


_SIMILARITIES = {
    "MeanSquaresImageToImageMetricv4": lambda *_: MeanSquares(),
    "CorrelationImageToImageMetricv4": lambda *_: _SquaredCorrelation(),
    "MattesMutualInformationImageToImageMetricv4": _mattes,
}


def _specific(part: Any) -> Any:
    try:
        return itk.down_cast(part)
    except (AttributeError, RuntimeError):
        raise Unknown(f"this {part.GetNameOfClass()}") from None


def _matrix(transform: Any) -> np.ndarray:
    if not transform.IsLinear():
        raise Unknown(f"an initial {transform.GetNameOfClass()} that is not linear")
    matrix = from_itk_transform(_specific(transform)).matrix
    assert matrix is not None
    return matrix


def _split(transform: Any, dim: int) -> tuple[Any, np.ndarray]:
    """The transform that is optimized, and the matrix of those that follow it."""
    transform = _specific(transform)
    if transform.GetNameOfClass() != "CompositeTransform":
        return transform, np.eye(dim + 1)
    count = transform.GetNumberOfTransforms()
    if [i for i in range(count) if transform.GetNthTransformToOptimize(i)] != [count - 1]:
        raise Unknown("a composite that optimizes more than its last transform")
    free, matrix = _split(transform.GetNthTransform(count - 1), dim)
    for i in reversed(range(count - 1)):
        matrix = _matrix(transform.GetNthTransform(i)) @ matrix
    return free, matrix


def _parametric(transform: Any) -> tuple[Parametric, np.ndarray | None]:
    """Our form of a transform, and ITK's index of each parameter."""
    if transform.GetNameOfClass() == "VersorRigid3DTransform":  # a similarity of scale one
        values = np.append(to_numpy(transform.GetParameters()), 1)
        center = to_numpy(transform.GetFixedParameters())
        return Linear("similarity", values, center), np.r_[:6, -1]
    ours = single_from_itk(transform)
    if ours is None:
        raise Unknown(f"this {transform.GetNameOfClass()}")
    if not isinstance(ours, BSpline):
        return ours, None
    numbered = replace(ours, field=np.arange(ours.field.size).reshape(ours.field.shape))
    return ours, np.argsort(itk_order(numbered))


def _behind(image: Any, matrix: np.ndarray) -> Image:
    """The image that has at x what this one has at matrix · x."""
    grid = grid_of(image)
    placed = np.linalg.solve(matrix, grid.to_physical)[:-1]
    spacing = np.linalg.norm(placed[:, :-1], axis=0)
    moved = Grid.of(grid.size, spacing, placed[:, -1], placed[:, :-1] / spacing)
    return Image(itk.array_view_from_image(image), moved)


def _mask(mask: Any, matrix: np.ndarray) -> Image | None:
    if mask is None:
        return None
    if mask.GetNameOfClass() != "ImageMaskSpatialObject":
        raise Unknown(f"{mask.GetNameOfClass()} as a mask")
    mask = _specific(mask)
    to_object = np.linalg.solve(_matrix(mask.GetObjectToWorldTransform()), matrix)
    image = _behind(mask.GetImage(), to_object)
    labelled = hasattr(mask, "GetUseMaskValue") and mask.GetUseMaskValue()
    return Image(image.array == mask.GetMaskValue() if labelled else image.array != 0, image.grid)


def _degree(interpolator: Any) -> int:
    name = interpolator.GetNameOfClass()
    if name == "LinearInterpolateImageFunction":
        return 1
    if name == "BSplineInterpolateImageFunction":
        degree = _specific(interpolator).GetSplineOrder()
        if 1 <= degree <= 3:
            return degree
    raise Unknown(f"this {name}")


def _side(metric: Any, side: str, matrix: np.ndarray) -> tuple[ImageModel, np.ndarray]:
    """The model of the fixed or the moving image, and the voxels that set a histogram's range."""
    image = _behind(getattr(metric, f"Get{side}Image")(), matrix)
    mask = _mask(getattr(metric, f"Get{side}ImageMask")(), matrix)
    if image.array.ndim != image.grid.dim:
        raise Unknown("vector images")
    if not np.isfinite(image.array).all():
        raise InputError(f"The {side.lower()} image holds NaN or infinite values. Replace them.")
    degree = _degree(getattr(metric, f"Get{side}Interpolator")())
    model = ImageModel([image.array], image.grid, degree, mask=mask)
    if side == "Fixed" and metric.GetUseSampledPointSet():
        points = points_of(metric.GetVirtualSampledPointSet())
        nearest = np.floor(image.grid.index(points[image.grid.contains(points)]) + 0.5).astype(int)
        values = image.array[tuple(nearest.T[::-1])]
    else:
        values = image.array if mask is None else image.array[mask_on(mask, image.grid)]
    return model, values if values.size else image.array


def virtual_grid(metric: Any) -> Grid:
    """The grid on which a metric takes its samples."""
    region = metric.GetVirtualRegion()
    direction = itk.array_from_matrix(metric.GetVirtualDirection())
    spacing = np.array(metric.GetVirtualSpacing())
    origin = np.array(metric.GetVirtualOrigin()) + direction @ (spacing * list(region.GetIndex()))
    return Grid.of(list(region.GetSize()), spacing, origin, direction)


def points_of(point_set: Any) -> np.ndarray:
    return itk.array_from_vector_container(point_set.GetPoints()).astype(float)


def _sampler(metric: Any, grid: Grid, mask: Image | None, draws: Draws) -> PointSource:
    count = draws.tally
    if count is None and metric.GetUseSampledPointSet():
        points = points_of(metric.GetVirtualSampledPointSet())
        if not (draws.fresh and metric.GetUseVirtualSampledPointSet()):
            return _Points(Cloud.of(points, grid))
        count = len(points)
    if count is None and not draws.fresh:
        sampling = Sampling("grid")
    else:
        sampling = Sampling(count=count or _SAMPLES, fresh=draws.fresh)
    domain = Image(np.broadcast_to(np.float32(0), grid.shape), grid)
    return Sampler(sampling, domain, mask, np.random.default_rng(draws.seed))


def kernel_task(metric: Any, draws: Draws) -> Task:
    """The task of an initialized ITK metric. It raises `Unknown` if the kernels cannot run it."""
    ours, name = rider_of(metric), metric.GetNameOfClass()
    if ours is None and name not in _SIMILARITIES:
        raise Unknown(name)
    build = _SIMILARITIES[name] if ours is None else type(ours)._similarity
    metric = _specific(metric) if ours is None else ours
    grid = virtual_grid(metric)
    if grid.dim > 3:
        raise Unknown("images of four dimensions")
    free, after = _split(metric.GetMovingTransform(), grid.dim)
    transform, order = _parametric(free)
    fixed, fixed_values = _side(metric, "Fixed", _matrix(metric.GetFixedTransform()))
    moving, moving_values = _side(metric, "Moving", after)
    sampler = _sampler(metric, grid, fixed.mask, draws)
    similarity = build(metric, fixed_values, moving_values)
    cost = _Cost(fixed, moving, sampler, transform, [(1.0, similarity)])
    cost.voxel = grid.mean_spacing
    linear = isinstance(transform, Linear)
    return Task(
        cost,
        transform.parameters,
        lambda x: free.SetParametersByValue(to_parameters(in_itk_order(x, order))),
        f"kernels, on {cost.inputs.count:,} {'fresh' if cost.stochastic else 'fixed'} samples",
        grid.mean_spacing,
        motion_gram(transform, sampler.draw(TYPICAL_SAMPLES)) if linear else None,  # type: ignore[arg-type]
        lambda: preconditioner(cost, Stage("bspline", "", ()), Level(())),
        order,
    )


class _Cost(PairCost):
    """Steps count in voxels of the virtual domain: ITK shrinks that, and not the images."""

    voxel: float

    def step_length(self, step: np.ndarray) -> float:
        return super().step_length(step) * self.fixed.grid.mean_spacing / self.voxel
