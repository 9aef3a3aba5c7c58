"""The structures that `track` and `export` carry, and the files that they end in."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from itk_regopt.api.model import MotionModel
from itk_regopt.cli import model_arguments
from itk_regopt.errors import InputError, warn
from itk_regopt.images.segmentation import Segmentation
from itk_regopt.io.dicom.rtstruct import referenced_uids
from itk_regopt.io.dicom.rtstruct_writer import check_scan
from itk_regopt.io.dicom.slices import DicomFile, is_dicom
from itk_regopt.io.image_files import check_keeps_shear
from itk_regopt.io.labels import as_dicom_scan, write_as_rtstruct, write_labels
from itk_regopt.io.selection import selected
from itk_regopt.motion.maps import Time

Writer = Callable[[Segmentation, Path], None]


def add_options(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--labels", metavar="FILE", help=f"{what}: a label image, .seg.nrrd, RTSTRUCT or DICOM SEG"
    )
    model_arguments.add_structure_option(parser, "of the labels; default: all")
    parser.add_argument(
        "--dicom",
        nargs="+",
        metavar="FOLDER",
        help="the scan's DICOM: also write the structures as an RTSTRUCT on its slices",
    )


class Outputs:
    """The structures of `--labels`, and the formats that the options ask of them."""

    def __init__(self, model: MotionModel, arguments: argparse.Namespace, union: bool) -> None:
        """A `union` always fits one image, and may refer to a scan of one volume."""
        source = selected(arguments.labels, structures=arguments.structure)
        self.labels, self._scan = model._labels(source, arguments.source), None
        self._suffixes = ["seg.nrrd"] * self.labels.named
        if union or self.labels.plain or arguments.image_format:
            self._suffixes.append(arguments.image_format or model_arguments.IMAGE_FORMAT)
            check_keeps_shear(f"labels.{self._suffixes[-1]}", self.labels.grid)
        if arguments.dicom:
            self._scan = scan = as_dicom_scan(model_arguments.frames_of(arguments.dicom, arguments))
            if len(scan) > 1 or not union:
                model._series(scan)
            check_scan(scan.slices[0])
            self._check_source(arguments.labels, arguments.source)

    def _check_source(self, path: str, source: Time) -> None:
        assert self._scan is not None
        spaces, images = referenced_uids(DicomFile(path)) if is_dicom(path) else (set(), set())
        files = [{one.file.uid("SOPInstanceUID") for one in own} for own in self._scan.slices]
        if spaces and self._scan.slices[0][0].file.uid("FrameOfReferenceUID") not in spaces:
            raise InputError(
                f"'{path}' was drawn in another frame of reference than the scan's. Give the "
                "structures of this scan."
            )
        frames = [frame for frame, uids in enumerate(files) if uids & images]
        if frames and files[1:] and source not in frames:
            message = f"'{path}' was drawn on frame {frames[0]}, and --source is {source}."
            warn(f"{message} Check that.", stacklevel=1)

    def writers(self, stem: Path, time: Time) -> dict[Path, Writer]:
        """The files of structures that lie on the frame at `time`."""
        found: dict[Path, Writer] = {Path(f"{stem}.{end}"): write_labels for end in self._suffixes}
        if (scan := self._scan) is not None:
            if len(scan) > 1 and (isinstance(time, str) or time % 1):
                raise InputError(
                    f"An RTSTRUCT refers to one phase's slices, and time {time} has none. Give "
                    "whole frame numbers, or leave out --dicom."
                )
            frame = int(time) % len(scan) if len(scan) > 1 else 0
            found[Path(f"{stem}.dcm")] = partial(write_as_rtstruct, scan=scan, frame=frame)
        return found
