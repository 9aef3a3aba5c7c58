"""The output folder of a run, with the files that elastix writes."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from itk_regopt.elastix.starts import InitialTransform
from itk_regopt.elastix.transform_maps import field_path, last_link, link_map, numbered, write_chain
from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import prepare_output_folder, protect_inputs, write_text
from itk_regopt.io.image_files import check_keeps_shear
from itk_regopt.io.images import write_image
from itk_regopt.io.transform_files import write_in_any_format
from itk_regopt.plan.progress import Progress
from itk_regopt.run.chain import Step
from itk_regopt.run.names import LOG_LEVELS, UNFINISHED
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import write_parameter_file
from itk_regopt.transforms.base import Parametric
from itk_regopt.transforms.fields import is_low_degree


class Log:
    """Lines for the console and for a file, at or above a level."""

    def __init__(self, level: str, console: bool, path: Path | None) -> None:
        self._least, self._console, self.path = LOG_LEVELS.index(level), console, path
        self._lines: list[str] = []

    def add(self, text: str, level: str = "info", console: bool = True) -> None:
        if LOG_LEVELS.index(level) >= self._least:
            self._lines.append(text if level == "info" else f"{level.upper()}: {text}")
            if self._console and console and level == "info":  # Python shows the other kinds
                print(text, flush=True)

    def save(self) -> None:
        if self.path is not None and self._least < LOG_LEVELS.index("off"):
            write_text(self.path, "".join(f"{line}\n" for line in self._lines))


def iteration_tables(history: Sequence[Progress], levels: int) -> list[str]:
    """The text of an IterationInfo file for each level of one stage."""
    tables = []
    for level in range(levels):
        rows = [row for row in history if row.level == level]
        times = 1000 * np.diff([row.seconds for row in rows[:1] + rows])
        lines = (
            f"{number}\t{row.value:.9g}\t{row.step:.6g}\t{row.gradient_norm:.6g}\t{time:.2f}\n"
            for number, (row, time) in enumerate(zip(rows, times, strict=True))
        )
        tables.append("1:ItNr\t2:Metric\t3:StepSize\t4:||Gradient||\tTime[ms]\n" + "".join(lines))
    return tables


def _check_format(output: Output, dim: int) -> None:
    blank = Image(output.cast(np.zeros((2,) * dim)), Grid.of((2,) * dim))
    with tempfile.TemporaryDirectory(prefix="itk-regopt-") as folder:
        try:
            write_image(blank, Path(folder, f"probe.{output.suffix}"))
        except InputError:
            raise InputError(
                f'(ResultImageFormat "{output.suffix}") cannot hold a {dim}D {blank.array.dtype} '
                "image. Choose mha, nrrd or nii.gz, or another ResultImagePixelType."
            ) from None


class Folder:
    """Writes each stage's files when it ends. From the first of them until `finish`, a file marks
    the run as unfinished."""

    def __init__(
        self, path: FilePath, outputs: Sequence[Output], start: InitialTransform, grid: Grid
    ) -> None:
        self.path, self._outputs, self._grid = prepare_output_folder(path), outputs, grid
        self._start = start
        # As in elastix, a file stays where it is.
        copies = 0 if start.last_file else len(start.links)
        self._initial = numbered(self.path, "InitialTransformParameters", copies)
        self._transforms = [
            self.path / f"TransformParameters.{number}.{output.transform_suffix}"
            for number, output in enumerate(outputs)
        ]

    def _image_path(self, number: int) -> Path:
        output = self._outputs[number]
        return self.path / f"{output.name}.{number}.{output.suffix}"

    def _itk_paths(self, number: int) -> list[Path]:
        """The ITK files that a stage's map asks for: its own transform's, then the chain's."""
        output = self._outputs[number]
        ends = [""] * bool(output.itk_suffix and output.transform)
        ends += ["-Composite"] * (len(ends) * output.composite)
        return [
            self.path / f"TransformParameters.{number}{end}.{output.itk_suffix}" for end in ends
        ]

    def previous(self, number: int) -> Path | None:
        """The file that a stage's TransformParameters file names as its initial transform."""
        return [self._start.last_file, *self._initial, *self._transforms[:number]][-1]

    def _add_for_itk(self, number: int, step: Step) -> Path | None:
        """Write a stage's ITK files, and return the path of its own transform's."""
        paths, source = self._itk_paths(number), step.links[-1].source
        for path in paths:
            path.unlink(missing_ok=True)  # it would describe an earlier result
        if not paths:
            return None
        if not isinstance(source, Parametric) or is_low_degree(source):
            warn(f"ITK has no transform of this kind, so '{paths[0]}' is not written.")
            return None
        write_in_any_format(source, self._grid, paths[0])
        if paths[1:] and step.transform and not (self._outputs[number].added and step.links[1:]):
            write_in_any_format(step.transform, self._grid, paths[1], composite=True)
        return paths[0]

    def check(self, inputs: Iterable[object], others: Iterable[Path | None]) -> None:
        """Refuse, before the work, a format that cannot be written or overwriting an input."""
        transforms = [*self._initial, *self._transforms]
        files = [*others, *transforms, *map(field_path, transforms), self.path / UNFINISHED]
        files += self.path.glob("IterationInfo.*.txt")
        for number, output in enumerate(self._outputs):
            files += self._itk_paths(number)
            if output.image:
                files.append(self._image_path(number))
                _check_format(output, self._grid.dim)
                check_keeps_shear(self._image_path(number), self._grid)
        protect_inputs([*inputs, *self._start.files], files)

    def add_stage(self, number: int, step: Step, tables: Sequence[str]) -> None:
        output, path = self._outputs[number], self._transforms[number]
        write_text(
            self.path / UNFINISHED,
            f"This run has not finished. {path.name} holds the best transform so far.\n",
        )
        if any(later.transform for later in self._outputs[number:]):
            if number == 0:
                write_chain(self._start.links, self._grid, self._initial, output)
            files = self.previous(number), self._add_for_itk(number, step)
            write_parameter_file(
                link_map(last_link(step.links, output), self._grid, output, path, *files), path
            )
        for level, table in enumerate(tables if output.iterations else ()):
            write_text(self.path / f"IterationInfo.{number}.R{level}.txt", table)

    def add_image(self, number: int, image: Image) -> None:
        write_image(image, self._image_path(number), self._outputs[number].compress)

    def finish(self) -> None:
        (self.path / UNFINISHED).unlink(missing_ok=True)
