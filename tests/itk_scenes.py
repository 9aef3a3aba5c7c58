"""Small ITK registrations with known answers."""

import itk
import numpy as np
from support import itk_map, mean_distance

Float2 = itk.Image[itk.F, 2]


def blobs(points):
    """A smooth scene that fades towards the edges of a square of 64 mm."""
    rng = np.random.default_rng(1)
    centres, heights = rng.uniform(16, 48, (30, 2)), rng.uniform(-60, 100, 30)
    squares = ((points[..., None, :] - centres) ** 2).sum(axis=-1)
    return (np.exp(-squares / 32) @ heights).astype(np.float32)


def rigid_pair(size=1.0):
    """Two images, the transform between them, and the identity to start from."""
    truth, start = (itk.Euler2DTransform[itk.D].New(Center=[32.0, 32.0]) for _ in range(2))
    truth.SetAngle(0.1 * size)
    truth.SetTranslation([3 * size, -2 * size])
    points = np.moveaxis(np.indices((64, 64))[::-1], 0, -1).astype(float)
    moved = points @ itk.array_from_matrix(truth.GetMatrix()).T + list(truth.GetOffset())
    return itk.image_from_array(blobs(moved)), itk.image_from_array(blobs(points)), truth, start


def error(transform, truth):
    points = np.random.default_rng(2).uniform(20, 44, (30, 2))
    return mean_distance(itk_map(transform, points), itk_map(truth, points))


def spline_on(image, cells):
    dim = image.GetImageDimension()
    spline = itk.BSplineTransform[itk.D, dim, 3].New()
    spline.SetTransformDomainOrigin(image.GetOrigin())
    spline.SetTransformDomainDirection(image.GetDirection())
    spline.SetTransformDomainPhysicalDimensions(
        (np.array(image.GetSpacing()) * (np.array(itk.size(image)) - 1)).tolist()
    )
    spline.SetTransformDomainMeshSize([cells] * dim)
    return spline


def registration(fixed, moving, metric, optimizer, transform, shrinks=(2, 1)):
    method = itk.ImageRegistrationMethodv4[type(fixed), type(moving)].New(
        FixedImage=fixed,
        MovingImage=moving,
        Metric=metric,
        Optimizer=optimizer,
        InitialTransform=transform,
    )
    method.SetNumberOfLevels(len(shrinks))
    method.SetShrinkFactorsPerLevel(list(shrinks))
    method.SetSmoothingSigmasPerLevel([shrink - 1 for shrink in shrinks])
    return method


def standalone(metric, fixed, moving, transform):
    metric.SetFixedImage(fixed)
    metric.SetMovingImage(moving)
    metric.SetMovingTransform(transform)
    metric.Initialize()
    return metric


NAMES = [
    "AdaptiveStochasticConjugateGradient",
    "AdaptiveStochasticGradientDescent",
    "Nesterov",
    "MarquardtLevenberg",
    "Univariate",
]


def ours(name, **settings):
    return getattr(itk, f"{name}Optimizerv4").New(**settings)


def shifted_pair(shift):
    """Two images, the shift between them, and no shift to start from."""
    points = np.moveaxis(np.indices((64, 64))[::-1], 0, -1).astype(float)
    truth, start = (itk.TranslationTransform[itk.D, 2].New() for _ in range(2))
    truth.SetOffset([float(value) for value in shift])
    images = (itk.image_from_array(blobs(where)) for where in (points + shift, points))
    return *images, truth, start
