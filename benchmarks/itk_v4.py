"""The POPI pair inside ImageRegistrationMethodv4: one script, with our optimizer and with ITK's.

python benchmarks/itk_v4.py [--all]; --all adds ITK's L-BFGS-B, which is slower and less accurate.
"""

import sys
from functools import partial

import itk
from common import popi_pair, row, table, through, timed

Image = itk.Image[itk.F, 3]
MESH = [12, 12, 7]  # cells of about 40 mm; ITK's time grows with their number


def script(fixed, moving, make_optimizer):
    transform = itk.BSplineTransform[itk.D, 3, 3].New()
    itk.BSplineTransformInitializer[type(transform), Image].New(
        Transform=transform, Image=fixed, TransformDomainMeshSize=MESH
    ).InitializeTransform()
    metric = itk.MeanSquaresImageToImageMetricv4[Image, Image].New(
        UseFixedImageGradientFilter=False, UseMovingImageGradientFilter=False
    )
    registration = itk.ImageRegistrationMethodv4[Image, Image].New(
        FixedImage=fixed, MovingImage=moving, Metric=metric, InitialTransform=transform
    )
    registration.SetOptimizer(make_optimizer(registration, transform))
    registration.SetNumberOfLevels(2)
    registration.SetShrinkFactorsPerLevel([1, 1])
    registration.SetSmoothingSigmasPerLevel([6, 0])
    registration.SetMetricSamplingStrategy(2)  # random
    registration.SetMetricSamplingPercentage(0.05)
    registration.MetricSamplingReinitializeSeed(1)
    registration.Update()
    return transform


def ascg(*_):
    return itk.AdaptiveStochasticConjugateGradientOptimizerv4.New(NumberOfSamples=10_000)


def lbfgsb(registration, transform):
    optimizer, count = itk.LBFGSBOptimizerv4.New(), transform.GetNumberOfParameters()
    unbounded, zeros = itk.Array[itk.SL](count), itk.Array[itk.D](count)
    unbounded.Fill(0)
    zeros.Fill(0)
    optimizer.SetBoundSelection(unbounded)
    optimizer.SetLowerBound(zeros)
    optimizer.SetUpperBound(zeros)
    optimizer.SetNumberOfIterations(18)
    registration.AddObserver(  # or each level would start again from the identity
        itk.MultiResolutionIterationEvent(),
        lambda: optimizer.SetInitialPosition(transform.GetParameters()),
    )
    return optimizer


def regular_step(*_):
    return itk.RegularStepGradientDescentOptimizerv4[itk.D].New(
        NumberOfIterations=20, LearningRate=20, RelaxationFactor=0.7, MinimumStepLength=1e-3
    )


def main():
    case = popi_pair()
    run = partial(script, itk.imread(case.fixed, itk.F), itk.imread(case.moving, itk.F))
    rivals = {"ITK regular step": regular_step}
    if "--all" in sys.argv:
        rivals["ITK L-BFGS-B"] = lbfgsb
    table("POPI 10 to 60, B-spline", "Optimizer", "Error (mm)", "Time (s)", "Time / ours")
    transform, ours = timed(partial(run, ascg), repeats=3, warm=True)
    row("ASCG", case.error(through(transform)), ours, 1)
    for name, make in rivals.items():
        transform, seconds = timed(partial(run, make))
        row(name, case.error(through(transform)), seconds, seconds / ours)


if __name__ == "__main__":
    main()
