"""An impossible plan cannot be written."""

import pytest

from itk_regopt import InputError
from itk_regopt.images.samplers import Sampling
from itk_regopt.metrics import terms
from itk_regopt.optimizers import METHODS
from itk_regopt.plan.levels import (
    DenseLevel,
    LinearLevel,
    LinearSeriesLevel,
    SeriesLevel,
    SplineLevel,
    SplineSeriesLevel,
)
from itk_regopt.plan.stages import DenseStage, SplineSeriesStage, SplineStage

USUAL = {"similarities": (terms.SquaresTerm(),), "options": METHODS["ascg"].defaults}


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (LinearLevel, {"penalties": (terms.BendingTerm(),)}),
        (LinearLevel, {"grid_factor": (2.0,)}),
        (SplineLevel, {"penalties": (terms.ConsistencyTerm(),)}),
        (SplineLevel, {"similarities": ()}),
        (SplineLevel, {"similarities": (terms.GradientsTerm(), terms.LocalCorrelationTerm())}),
        (DenseLevel, {"sampling": Sampling()}),
        (DenseLevel, {"similarities": (terms.GradientsTerm(),)}),
        (DenseLevel, {"penalties": (terms.BendingTerm(),)}),
        (SeriesLevel, {"similarities": (terms.InformationTerm(),)}),
        (LinearSeriesLevel, {"shifts": 9}),
    ],
)
def test_a_level_holds_only_what_its_kind_uses(kind, settings):
    assert kind(**USUAL).similarities
    with pytest.raises((TypeError, ValueError, InputError)):
        kind(**USUAL | settings)


@pytest.mark.parametrize(
    ("kind", "level", "settings"),
    [
        (SplineStage, SplineLevel, {"levels": ()}),
        (SplineStage, SplineLevel, {"levels": (SeriesLevel(**USUAL),)}),
        (SplineStage, SplineLevel, {"optimizer": "lbfgs"}),
        (SplineStage, SplineLevel, {"rotation_range": 30}),
        (DenseStage, DenseLevel, {"added": False}),
        (SplineSeriesStage, SplineSeriesLevel, {"outside": 0.0}),
    ],
)
def test_a_stage_holds_only_what_its_kind_uses(kind, level, settings):
    usual = {"optimizer": "ascg", "levels": (level(**USUAL),)}
    assert kind(**usual).levels
    with pytest.raises(TypeError):
        kind(**usual | settings)


def test_a_similarity_must_say_how_it_is_built():
    with pytest.raises(TypeError, match="abstract"):
        terms.SimilarityTerm()
