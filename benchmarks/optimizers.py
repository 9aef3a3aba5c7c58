"""The studies of the ASCG paper on POPI, and the cases of the Nesterov thesis.

    python benchmarks/optimizers.py [schemes] [alpha] [noise] [equal_time] [thesis]

The POPI studies solve the forward map of `ascg-4d` on a smaller budget. They give the mean error
from phase 10 to the nine others (3.35 mm before), as mean ± deviation over the seeds.
"""

import warnings
from dataclasses import replace
from functools import cache, partial

import numpy as np
from common import OUT, popi_series, row, run_sections, series_errors, table, timed
from experiments import fair_case
from matplotlib.figure import Figure

import itk_regopt
from itk_regopt.io.series import as_series

SEEDS = range(3)
FORWARD_ONLY = {
    "NumberOfAlternations": 0,
    "PreventFolding": False,
    "NumberOfSpatialSamples": 2000,
    "NumberOfFixedSamples": [8000, 20000, 40000],
    "MaximumNumberOfIterations": 100,
    "BSplineInterpolationOrder": 1,
}


@cache
def popi():
    files, points = popi_series()
    return as_series(files), points


def error(variance=0, **overrides):
    (series, points), errors = popi(), []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        frames = tuple(f + rng.normal(0, variance**0.5, f.shape) for f in series.frames)
        try:
            model = itk_regopt.register_sequence(
                replace(series, frames=frames),
                cyclic=True,
                overrides=FORWARD_ONLY | overrides,
                seed=seed,
                progress=False,
            )
        except itk_regopt.RegistrationError:
            return "diverges"
        errors.append(series_errors(model.map_points, points)[0])
    return f"{np.mean(errors):.2f} ± {np.std(errors):.2f}"


def schemes():
    table("ASCG's schemes, at equal iterations", "Scheme", "mm")
    row("safeguarded", error())
    for scheme in ("lipschitz-pr", "lipschitz-fr", "decaying-pr", "decaying-fr", "asgd"):
        row(scheme, error(ASCGScheme=scheme))


def alpha():
    table("The step factor α", "α", "Safeguarded, mm", "The paper's rule, mm")
    for value in (0.5, 1, 3, 5, 8):
        row(
            value,
            *(error(ASCGScheme=scheme, ASCGAlpha=value) for scheme in ("safeguarded", "paper")),
        )


def noise():
    table("Gaussian noise", "Variance, HU²", "ASCG, mm", "ASGD, mm")
    for variance in (0, 1000, 2000, 4000):
        row(variance, error(variance), error(variance, Optimizer="asgd"))


def equal_time():
    budgets = (0.6, 3.0)
    table("Equal time in the optimizer", "Optimizer", *(f"{budget} s, mm" for budget in budgets))
    for optimizer in ("ascg", "asgd", "gradient-descent", "cg", "lbfgs", "nesterov-constant-1"):
        limits = {"Optimizer": optimizer, "MaximumNumberOfIterations": 100_000}
        row(
            optimizer,
            *(error(MaximumNumberOfSeconds=[b / 10, b / 5, 0.7 * b], **limits) for b in budgets),
        )


def thesis():
    table(
        "The Nesterov thesis's cases", "Case", "Optimizer", "J / J₀", "Least determinant", "Seconds"
    )
    cases = {
        "hands, rigid": ("hands", "EulerTransform", None),
        "HNSP, affine": ("hnsp", "AffineTransform", None),
        "hands, elastic": ("hands", "AffineTransform", 1000),
        "HNSP, elastic": ("hnsp", "AffineTransform", 500),
        "brain, elastic": ("brain", "AffineTransform", 1000),
    }
    figure = Figure((15, 6), layout="constrained")
    for axes, (title, (name, *how)) in zip(figure.subplots(2, 5).T, cases.items(), strict=True):
        for axis, optimizer in zip(axes, ("nesterov-constant-1", "gauss-newton"), strict=True):
            (ratio, determinant, image), seconds = timed(partial(fair_case, name, optimizer, *how))
            row(title, optimizer, ratio, determinant, seconds)
            axis.imshow(image if image.ndim == 2 else image[len(image) // 2], cmap="gray")
            axis.set(title=f"{title}, {optimizer}", xticks=[], yticks=[])
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "thesis.png")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "NumberOf.*Samples: no effect")  # each method reads one
    run_sections(schemes, alpha, noise, equal_time, thesis)
