"""A robust metric written in Python, inside ITK's registration method."""

import itk
import numpy as np
from scipy import ndimage

Image = itk.Image[itk.F, 2]


def cauchy(fixed, moving):
    """The value, and its derivative by each moving intensity. Large differences count little."""
    difference = (moving - fixed) / 20
    slopes = 2 * difference / (1 + difference**2) / 20
    return np.log1p(difference**2).mean(), slopes / len(slopes)


scene = 1000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 5)
shifted = ndimage.shift(scene, (-3, 4), mode="nearest")
shifted[40:60, 50:80] = 3000  # an implant that the fixed image lacks

transform = itk.TranslationTransform[itk.D, 2].New()
itk.ImageRegistrationMethodv4[Image, Image].New(
    FixedImage=itk.image_from_array(scene.astype(np.float32)),
    MovingImage=itk.image_from_array(shifted.astype(np.float32)),
    Metric=itk.CustomImageToImageMetricv4[Image, Image].New(Function=cauchy),
    Optimizer=itk.AdaptiveStochasticConjugateGradientOptimizerv4.New(),
    InitialTransform=transform,
).Update()
print("Translation", np.round(transform.GetOffset(), 2), "of the true [4, -3]")
