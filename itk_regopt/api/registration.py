"""Registering two images."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from itk_regopt.api.arguments import all_overrides, load_pair
from itk_regopt.elastix.transform_maps import Start, read_start, start_of
from itk_regopt.errors import InputError
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.io.transforms import from_itk_transform
from itk_regopt.plan.progress import Callback
from itk_regopt.run.chain import run_chain
from itk_regopt.run.result import RegistrationResult
from itk_regopt.run.running import running
from itk_regopt.settings.planning import routes, warn_of
from itk_regopt.settings.presets import FOR_PAIRS, Preset, listed, load
from itk_regopt.settings.reader import Settings
from itk_regopt.settings.routing import Setup
from itk_regopt.settings.translate import is_for_series


def start_from(source: Any) -> Start:
    """The initial chain, from a result, a file, an ITK transform or elastix's transform maps."""
    if source is None:
        return Start()
    if isinstance(source, RegistrationResult):
        return Start(source._map, source._links)
    if isinstance(source, str | os.PathLike):
        return read_start(source)
    if hasattr(source, "GetInputSpaceDimension"):
        return Start.of(from_itk_transform(source))
    if not (hasattr(source, "GetNumberOfParameterMaps") and source.GetNumberOfParameterMaps()):
        raise InputError(
            f"This {type(source).__name__} holds no initial transform. Give an ITK transform, a "
            "transform file, an earlier result, or the itk.ParameterObject that elastix returned."
        )
    return start_of([load(one) for one in listed(source)])


def register(
    fixed: Any,
    moving: Any,
    preset: Preset | Sequence[Preset] = FOR_PAIRS,
    *,
    fixed_mask: Any = None,
    moving_mask: Any = None,
    optimizer: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    pyramid: Any = None,
    initial_transform: Any = None,
    fixed_points: Any = None,
    moving_points: Any = None,
    seed: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> RegistrationResult:
    """Find the map from the fixed image's points to the moving image's.

    Args:
        fixed, moving: 2D or 3D images: paths, `itk.Image`s, SimpleITK images or NumPy arrays.
        preset: A preset's name, a parameter file, a parameter map, or a list of them to run in
            turn. A map that needs what the engine lacks runs in stock elastix.
        fixed_mask, moving_mask: Only their non-zero voxels count. They may lie on any grid.
        optimizer: Short for an override of `Optimizer`.
        overrides: Keys that replace the preset's, such as `{"MaximumNumberOfIterations": 500}`.
        pyramid: An ITK pyramid filter. The levels are then the images that it gives.
        initial_transform: An ITK transform, its file, an elastix TransformParameters file, or an
            earlier result. The result includes it.
        fixed_points, moving_points: Partners for `CorrespondingPointsEuclideanDistanceMetric`.
        seed: Replaces the presets' `RandomSeed`.
        threads: By default, ITK's global number. The result does not depend on it.
        callback: Gets a `Progress` after each iteration, and cancels the run by returning True.
        progress: Whether a long run reports on standard error.
    """
    pair = load_pair(fixed, moving, (fixed_mask, moving_mask), (fixed_points, moving_points))
    dim = pair.fixed.grid.dim
    levels = None if pyramid is None else Pyramid.of(pyramid, dim)
    found = routes(preset, all_overrides(overrides, optimizer, levels), Setup(dim), seed, levels)
    maps = [one.parameters for one in found]
    if any(is_for_series(Settings(one)) for one in maps):
        raise InputError(
            "This preset is for a series. Use register_sequence, or `itk-regopt motion`."
        )
    warn_of(found)
    start = start_from(initial_transform)
    with running(threads, callback, progress) as monitor:
        *_, last = run_chain(pair, found, start, monitor, threads)
    assert last.transform is not None
    grids = pair.fixed.grid, pair.moving.grid
    result = RegistrationResult(last.transform, grids, monitor, maps, last.links)
    result.notes = [*dict.fromkeys(note for one in found for note in one.notes), *monitor.notes]
    if last.from_stock and result.finished:
        result.stop_reason = last.from_stock.stop_reason
    return result
