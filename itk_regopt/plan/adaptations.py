"""Settings that suit our optimizers to a cost that was written for a slow gradient descent.

Such a cost has few samples and little or no penalty. A method that converges would fit its noise.
"""

from dataclasses import replace

from itk_regopt.images.samplers import Sampling
from itk_regopt.optimizers.method import Method

STEP_BLUR = 1.5
"""The grid cells over which a step is smoothed, so that smooth fields are found first."""
SETTLING = 100
"""The iterations after which ASCG's gain keeps falling on a B-spline, before it fits aliasing."""
INNER_ITERATIONS = 4
"""Of a Newton step on a B-spline: the later ones would fit the sample."""
FIRST_SAMPLES, MOST_SAMPLES = 10_000, 200_000
"""A deterministic method's sample grows from the first to the second, as its gains get small."""


def growing(sampling: Sampling) -> Sampling:
    """The sampling for a deterministic method that takes a few steps on each sample."""
    return replace(
        sampling, count=max(sampling.count, FIRST_SAMPLES), fresh=True, most=MOST_SAMPLES
    )


def round_length(method: Method, linear: bool) -> int:
    """The iterations of a deterministic method on one sample."""
    if method.needs_curvature:
        return 5 if linear else 2
    return 2 if method.by_axis else 10
