"""An ordinary ITK registration of two contrasts. Only the optimizer's line is new."""

import itk
import numpy as np
from scipy import ndimage

Image = itk.Image[itk.F, 2]

scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 5)
fixed = itk.image_from_array(scene.astype(np.float32))
moving = itk.image_from_array(-ndimage.shift(scene, (-3, 4), mode="nearest").astype(np.float32))

optimizer = itk.MarquardtLevenbergOptimizerv4.New()

transform = itk.Euler2DTransform[itk.D].New(Center=[64.0, 64.0])
metric = itk.MattesMutualInformationImageToImageMetricv4[Image, Image].New(NumberOfHistogramBins=32)
registration = itk.ImageRegistrationMethodv4[Image, Image].New(
    FixedImage=fixed,
    MovingImage=moving,
    Metric=metric,
    Optimizer=optimizer,
    InitialTransform=transform,
)
optimizer.AddObserver(itk.EndEvent(), lambda: print(optimizer.GetStopConditionDescription()))
registration.Update()

print("Evaluated by", optimizer.GetEvaluationDescription())
print("Translation", np.round(transform.GetTranslation(), 2), "of the true [4, -3]")
