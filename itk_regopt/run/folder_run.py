"""A run of parameter maps that leaves elastix's files and log."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import Any

from itk_regopt import __version__
from itk_regopt.elastix.stacks import are_stacks
from itk_regopt.elastix.starts import InitialTransform
from itk_regopt.errors import InputError, RegistrationError
from itk_regopt.images.geometry import Image
from itk_regopt.inputs import FilePath
from itk_regopt.optimizers import Stop
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.quality import Quality
from itk_regopt.run.chain import StageLoop, Step
from itk_regopt.run.folder import Folder, Log, iteration_tables
from itk_regopt.run.running import running
from itk_regopt.settings.planning import routes, warn_of
from itk_regopt.settings.routing import Setup


class FolderRun:
    """One run of a list of maps. After `execute`, `step` and `image` are its last stage's."""

    loop: StageLoop
    step: Step
    monitor: Monitor
    image: Image | None = None
    quality: Quality | None = None

    def __init__(
        self,
        pair: Pair,
        maps: Any,
        start: InitialTransform,
        overrides: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> None:
        grid = pair.fixed.grid
        setup = Setup(
            grid.dim,
            True,
            float(grid.spacing[-1]),
            bool(start.links),
            stacked=are_stacks(start.links, grid),
            channels=len(pair.channels) or 1,
            given=pair.given,
        )
        self.pair, self.start = pair, start
        self.routes = routes(maps, overrides or {}, setup, seed)
        self.outputs = [one.output.typed(pair.moving.array.dtype) for one in self.routes]
        warn_of(self.routes)

    def folder(
        self, path: FilePath, inputs: Iterable[Any], others: Iterable[Path | None]
    ) -> Folder:
        """The output folder, checked. `others` are the files that the caller will write there."""
        folder = Folder(path, self.outputs, self.start, self.pair.fixed.grid)
        folder.check(inputs, others)
        return folder

    def _log_settings(self, log: Log) -> None:
        log.add(f"itk-regopt {__version__}")
        log.add(f"Fixed image: {self.pair.fixed.grid}", console=False)
        log.add(f"Moving image: {self.pair.moving.grid}", console=False)
        for number, one in enumerate(self.routes):
            log.add(f"Stage {number}: {one}")
            for name, words in one.parameters.items():
                log.add(f"  ({name} {' '.join(words)})", console=False)
            for note in one.notes:
                log.add(f"  {note}")
            for doubt in one.doubts:
                log.add(doubt, "warning")

    def _save_stage(
        self, number: int, folder: Folder | None, log: Log, rows: int, notes: int
    ) -> None:
        step, output, history = self.step, self.outputs[number], self.monitor.history[rows:]
        if step.from_stock:
            log.add(step.from_stock.log, console=False)
        for note in self.monitor.notes[notes:]:
            log.add(f"  {note}")
        if history:
            log.add(f"Stage {number} took {len(history)} iterations.")
            log.add(f"Final metric value  = {history[-1].value:.6f}")
        if folder:
            stage = self.routes[number].stage
            tables = iteration_tables(history, len(stage.levels) if stage else 0)
            tables = step.from_stock.iterations if step.from_stock else tables
            folder.add_stage(number, step, tables)
        log.save()
        if output.image and (folder or number == len(self.routes) - 1) and not self.monitor.halted:
            image = step.image(self.pair, output.degree, output.fill, output.kind)
            self.image = Image(output.cast(image.array), image.grid)
            if folder:
                folder.add_image(number, self.image)

    def execute(self, folder: Folder | None, log: Log, threads: int | None, progress: bool) -> None:
        """Run the stages, and write the files of each as it ends."""
        self._log_settings(log)
        rows = notes = 0
        with running(threads, None, progress) as self.monitor, ExitStack() as stack:
            stack.callback(log.save)
            try:
                self.loop = StageLoop(self.pair, self.routes, self.start, threads)
                for number, step in enumerate(self.loop.steps(self.monitor)):
                    self.step, self.image = step, None
                    self._save_stage(number, folder, log, rows, notes)
                    rows, notes = len(self.monitor.history), len(self.monitor.notes)
                self.quality = self.loop.quality(self.step, self.monitor)
                for note in self.monitor.notes[notes:]:
                    log.add(note)
            except (InputError, RegistrationError) as error:
                log.add(str(error), "error")
                raise
            except KeyboardInterrupt:
                if not hasattr(self, "step"):
                    raise
                self.monitor.stops.append(Stop.INTERRUPTED)
            if self.monitor.halted:
                log.add("Unfinished: the run was interrupted. The best result is kept.", "error")
            if self.quality:
                log.add(str(self.quality))
                for doubt in self.quality.doubts:
                    log.add(doubt, "warning")
            log.add(f"Total time elapsed: {perf_counter() - self.monitor.began:.1f}s.")
