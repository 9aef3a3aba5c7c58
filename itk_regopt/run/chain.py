"""Running routed stages in turn, each on the engine or in stock elastix."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

from itk_regopt.elastix import stock
from itk_regopt.elastix.links import (
    Link,
    dimension_of,
    first_value,
    is_native,
    links_of,
    native_transform,
)
from itk_regopt.elastix.stacks import frame_chains, stage_link
from itk_regopt.elastix.starts import InitialTransform
from itk_regopt.elastix.transform_maps import numbered, write_chain
from itk_regopt.errors import InputError, RegistrationWarning, warn
from itk_regopt.images.geometry import Image
from itk_regopt.images.resampling import resample
from itk_regopt.io.images import as_image
from itk_regopt.io.labels import frame_masks
from itk_regopt.io.series import as_series
from itk_regopt.io.text import as_number
from itk_regopt.metrics.terms import LabelTerm, PointsTerm, RigidityTerm, StrainTerm
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.optimizers import Stop
from itk_regopt.pair.forward_solver import check_stage, run_stage
from itk_regopt.pair.inputs import Pair, checked_pair, without_empty_channels
from itk_regopt.pair.symmetric_solver import run_symmetric
from itk_regopt.plan.progress import Monitor, Progress
from itk_regopt.plan.quality import Quality
from itk_regopt.plan.stages import (
    LinearStage,
    PairStage,
    SeriesStage,
    SplineSeriesStage,
    SymmetricStage,
)
from itk_regopt.run.checks import pair_quality, series_quality
from itk_regopt.run.guidance_checks import guidance_findings
from itk_regopt.settings.reader import Settings
from itk_regopt.settings.routing import Route
from itk_regopt.settings.terms import has_metric_for_each
from itk_regopt.transforms.base import Transform, chained
from itk_regopt.transforms.fitting import of_field

_warn = partial(warn, stacklevel=4)


class Step(NamedTuple):
    """The state after one stage."""

    transform: Transform | None
    """The whole chain; None where time is an axis that the engine does not map."""
    links: list[Link]
    motion: MotionMaps | None = None
    from_stock: stock.StockResult | None = None
    backward: Callable[[], Transform] | None = None
    """The way to the inverse of the chain, if the stage has found that too."""
    quality: Quality | None = None
    """Of the motion."""
    frames: Sequence[Transform] = ()
    """For a series on the engine, the whole chain of each frame."""

    def image(self, pair: Pair, degree: int, fill: float, kind: np.dtype) -> Image:
        """The moving image on the fixed grid, in pixels of a `kind` where that saves a pass."""
        if self.from_stock is not None and self.from_stock.image is not None:
            return self.from_stock.image
        if self.transform is not None:
            values = pair.moving.array if degree or fill == 0 else pair.moving.array.astype(float)
            moving = Image(values, pair.moving.grid)
            return resample(moving, pair.fixed.grid, self.transform.move, degree, fill, kind)
        grid = as_series(pair.moving).grid
        frames = [
            resample(Image(frame.astype("f4"), grid), grid, whole.move, degree, fill).array
            for frame, whole in zip(pair.moving.array, self.frames, strict=True)
        ]
        return Image(np.stack(frames), pair.fixed.grid)


def uses_points(routes: Sequence[Route]) -> bool:
    """Whether corresponding points may enter one of these stages."""
    stages = [one.stage for one in routes]
    return any(s is None or (isinstance(s, PairStage) and s.has(PointsTerm)) for s in stages)


def starts_from_points(routes: Sequence[Route]) -> bool:
    """Whether one of these stages finds its own start, which corresponding points then make."""
    return any(isinstance(r.stage, LinearStage) and r.stage.start == "automatic" for r in routes)


def _check(pair: Pair, routes: Sequence[Route], start: InitialTransform) -> None:
    grids, maps = (pair.fixed.grid, pair.moving.grid), [one.parameters for one in routes]
    for source, _ in start.links:
        dim = source.dim if isinstance(source, Transform) else dimension_of(source)
        if dim != grids[0].dim:
            raise InputError(
                f"The initial transform is {dim}D, but the images are {grids[0].dim}D. "
                "Give one that was made for them."
            )
    turned = any(not np.allclose(grid.direction, np.eye(grid.dim)) for grid in grids)
    if turned and any(first_value(one, "UseDirectionCosines") == "false" for one in maps):
        _warn('(UseDirectionCosines "false") is not followed: the directions of the images count.')
    if pair.points is not None and not (uses_points(routes) or starts_from_points(routes)):
        _warn("The points are not used. Add CorrespondingPointsEuclideanDistanceMetric to Metric.")
    stages = [one.stage for one in routes if one.stage]
    if "labels" in pair.given and not any(stage.has(LabelTerm) for stage in stages):
        _warn("The labels are not used. They need a map for two images, and a LabelWeight.")
    holds = (isinstance(s, LinearStage) or s.has(StrainTerm, RigidityTerm) for s in stages)
    if "rigid masks" in pair.given and not all(holds):
        _warn("The rigid masks are not used. They need a map for two images, and a weight.")


def _with_rigidity_images(pair: Pair, stage: PairStage) -> Pair:
    """The pair with the files that the stage's rigidity penalty names."""
    terms = (t for one in stage.levels for t in one.penalties if isinstance(t, RigidityTerm))
    if not any(files := next(terms, RigidityTerm()).files):
        return pair
    fixed, moving = (as_image(file, "rigidity image") if file else None for file in files)
    for file, image, own in zip(files, (fixed, moving), (pair.fixed, pair.moving), strict=True):
        if image and not (image.grid.dim == own.grid.dim and image.grid.meets(own.grid)):
            raise InputError(
                f"The rigidity image '{file}' ({image.grid}) lies outside its image ({own.grid}). "
                "Give one that was made on that scan."
            )
    return replace(pair, guidance=replace(pair.guidance, rigid=(fixed, moving)))


def _on_channels(stage: PairStage, kept: Sequence[int]) -> PairStage:
    """The stage for these of the channels alone."""
    levels = []
    for level in stage.levels:
        terms = tuple(
            term if term.channel is None else replace(term, channel=kept.index(term.channel))
            for term in level.similarities
            if term.channel in (None, *kept)
        )
        if level.similarities and not terms:
            raise InputError("Metric compares only channels that are constant. Give it others.")
        levels.append(replace(level, similarities=terms))
    return replace(stage, levels=tuple(levels))


def _on_engine(pair: Pair, stage: PairStage, before: Step, monitor: Monitor) -> Step:
    if before.links and before.transform is None:
        raise InputError("A map for two images cannot follow one for a series. Run them apart.")
    if isinstance(stage, SymmetricStage):
        transform, backward = run_symmetric(pair, stage, before.transform, monitor)
    else:
        transform, backward = run_stage(pair, stage, before.transform, monitor), None
    return Step(transform, [*before.links, links_of(transform)[-1]], backward=backward)


def _on_series(pair: Pair, stage: SeriesStage, before: Step, monitor: Monitor) -> Step:
    from itk_regopt.motion.problem import SeriesProblem
    from itk_regopt.motion.screening import SeriesInputs, checked, solve_screened
    from itk_regopt.motion.solver import solve_series

    if not pair.fixed.grid.matches(pair.moving.grid):
        raise InputError("This map is for a series. Give that one image as both fixed and moving.")
    series, mask, own = as_series(pair.moving), pair.fixed_mask, pair.moving_mask
    if mask is not None and mask.grid.dim > series.grid.dim:
        mask = Image((mask.array != 0).max(axis=0), as_series(mask).grid)
    masks = [own] * len(series) if own else []
    if own and own.grid.dim > series.grid.dim:
        masks = frame_masks(own, series)
    inputs = SeriesInputs(series, mask, masks)
    if isinstance(stage, SplineSeriesStage) and stage.inverts:
        to_invert, inputs = (
            frame_chains(before.links, len(series), series.grid),
            checked(inputs, False),
        )
        maps = solve_series(
            SeriesProblem(inputs.series, stage, inputs.mask, to_invert=to_invert), monitor
        )
        links = [*before.links, stage_link(maps, None, pair.fixed.grid)]
        return Step(None, links, frames=frame_chains(links, len(series), series.grid))
    start = before.motion.linear if before.motion else None
    inputs = inputs.without(before.motion.left_out if before.motion else (), "")
    maps, *_ = solved = solve_screened(inputs, [stage], monitor, start)
    return Step(
        None,
        [*before.links, stage_link(maps, start, pair.fixed.grid)],
        maps,
        quality=series_quality(solved, monitor),
        frames=[maps.to_time(t) for t in range(len(series))],
    )


def _record(tables: list[str], name: str, monitor: Monitor) -> None:
    """Add the rows of stock elastix's IterationInfo files to the history."""
    seconds = perf_counter() - monitor.began
    for level, table in enumerate(tables):
        head, *rows = (line.split("\t") for line in table.splitlines() or [""])
        for number, row in enumerate(rows):
            cells = {key.partition(":")[2]: as_number(v) for key, v in zip(head, row, strict=False)}
            value, step, slope = (
                cells.get(k) or 0.0 for k in ("Metric", "StepSize", "||Gradient||")
            )
            monitor.evaluations += 1
            where = monitor.stage, name, level, len(tables), number, len(rows)
            monitor.history.append(
                Progress(*where, value, step, slope, monitor.evaluations, seconds)
            )
    monitor.stops.append(Stop.MAX_ITERATIONS)


def _in_stock(
    pair: Pair, route: Route, before: Step, monitor: Monitor, threads: int | None
) -> Step:
    grid, parameters = pair.fixed.grid, route.parameters | {"UseDirectionCosines": ("true",)}
    if grid.dim != pair.moving.grid.dim or grid.dim < 4:
        pair = checked_pair(pair, False)
    if not has_metric_for_each(Settings(parameters, channels=len(pair.channels))):
        pair = replace(pair, channels=())
    native = is_native(parameters) and (before.transform is not None or not before.links)
    with tempfile.TemporaryDirectory(prefix="itk-regopt-") as folder:
        paths = numbered(Path(folder), "Initial", len(before.links))
        write_chain(before.links, grid, paths)
        initial, with_field = paths[-1] if paths else None, not native and grid.dim < 4
        found = stock.call(stock.elastix_stage, pair, parameters, initial, threads, with_field)
    _record(found.iterations, first_value(parameters, "Transform"), monitor)
    added = first_value(parameters, "HowToCombineTransforms") == "Add"
    if native and grid.dim < 4:
        single = native_transform(found.transform)
        links = [*before.links, Link(single, added)]
        return Step(chained(before.transform, single, added), links, from_stock=found)
    transform = None if found.field is None else of_field(found.field)
    return Step(transform, [*before.links, Link(found.transform, added)], from_stock=found)


class StageLoop:
    """Routed stages on a pair of inputs. Making it checks them all, before any work."""

    def __init__(
        self, pair: Pair, routes: Sequence[Route], start: InitialTransform, threads: int | None
    ) -> None:
        _check(pair, routes, start)
        self.pair, self.routes, self._threads = pair, routes, threads
        self.first = Step(start.transform, list(start.links))
        stages = [one.stage for one in routes if isinstance(one.stage, PairStage)]
        self.usable, self._kept = pair, list(range(len(pair.channels)))
        if stages:
            whole, self._kept = without_empty_channels(pair)
            self.usable = checked_pair(whole, any(stage.padding for stage in stages))
        for stage in stages:
            check_stage(_with_rigidity_images(self.usable, stage), stage)

    def _checked(self) -> Pair:
        if self.usable is not self.pair:
            return self.usable
        with warnings.catch_warnings():  # the stages in stock elastix have given them
            warnings.simplefilter("ignore", RegistrationWarning)
            return checked_pair(self.pair, False)

    def quality(self, last: Step, monitor: Monitor) -> Quality | None:
        """The check of a run that has ended with this step. A halted run has no time for it."""
        if last.transform is None or monitor.halted:
            return last.quality
        pair = self._checked()
        notes, doubts = guidance_findings(pair, last.transform)
        monitor.notes += notes
        return pair_quality(
            pair, last.transform, self.first.transform, backward=last.backward, doubts=doubts
        )

    def steps(
        self, monitor: Monitor, routes: Sequence[Route] | None = None, after: Step | None = None
    ) -> Iterator[Step]:
        """Run each stage from the result of the one before; or run other routes, after a step.

        If the user halts the run, the last step holds the best transform so far.
        """
        step = after or self.first
        monitor.notes += self.pair.guidance.notes
        for route in self.routes if routes is None else routes:
            if isinstance(route.stage, PairStage):
                pair = _with_rigidity_images(self.usable, route.stage)
                step = _on_engine(pair, _on_channels(route.stage, self._kept), step, monitor)
            elif isinstance(route.stage, SeriesStage):
                step = _on_series(self.pair, route.stage, step, monitor)
            else:
                try:
                    step = _in_stock(self.pair, route, step, monitor, self._threads)
                except KeyboardInterrupt:  # stock elastix leaves nothing of an unfinished stage
                    if not monitor.stops:
                        raise
                    monitor.stops.append(Stop.INTERRUPTED)
                    return
            yield step
            if monitor.halted:
                return
            monitor.stage += 1
