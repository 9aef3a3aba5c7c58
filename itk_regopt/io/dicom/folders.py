"""What belongs together in a DICOM folder, or in one enhanced file."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Series
from itk_regopt.inputs import FilePath
from itk_regopt.io.dicom.phases import Phases, phases_of
from itk_regopt.io.dicom.slices import DicomFile, Slice, is_dicom, parsing
from itk_regopt.io.dicom.volumes import frames_of, grid_of_slices, read_dose, same_layout, stacks_of
from itk_regopt.io.files import visible_files
from itk_regopt.io.selection import Selection

_PROJECTION = re.compile(
    r"(?<![a-z])(aver|avg|(ave(ip|ct)?|mean|t?mip|aip)(?![a-z])"
    r"|t?(max|min)[a-z]*[ _-]?(ip|intens))",
    re.I,
)
_RANGE = re.compile(r"\d ?%? ?(-|to) ?\d+(\.\d+)? ?%")
_OTHER_TYPES = {"LOCALIZER", "MIP", "MINIP", "AVERAGE", "MEAN", "MAXIMUM", "MINIMUM"}
_IDENTITIES = {
    "PatientID": "patients",
    "PatientName": "patients",
    "StudyInstanceUID": "studies",
    "FrameOfReferenceUID": "frames of reference",
}


@dataclass(frozen=True, eq=False)
class Scan(Series):
    """A series that knows where its frames came from."""

    names: Sequence[str] = ()
    ordered_by: str = ""
    slices: Sequence[Sequence[Slice]] = ()
    """The DICOM slices of each frame; empty for other sources."""


def _listed(slices: Iterable[Slice]) -> str:
    names = list({one.series: one for one in slices}.values())
    return ", ".join([*(one.series_name for one in names[:30]), *["…"] * (len(names) > 30)])


def _contents(source: FilePath) -> tuple[list[Slice], list[DicomFile], list[str]]:
    """The slices, the DICOM files of other kinds, and the names of all that are no slices."""
    slices, others, strays = dict[object, Slice](), [], []
    last = None
    for path in visible_files(Path(source)) if os.path.isdir(source) else [Path(source)]:
        file = DicomFile(path, last) if is_dicom(path) else None
        last = file or last
        own = file.slices() if file and file.kind not in ("RTDOSE", "SEG") else []
        slices |= {(s.file.uid("SOPInstanceUID") or path, s.number, *s.position): s for s in own}
        if not own and path.name != "DICOMDIR":
            others += [file] if file else []
            strays.append(f"{path.name} ({file.kind})" if file and file.kind else path.name)
    return list(slices.values()), others, strays


def _chosen(slices: list[Slice], words: Sequence[str], source: FilePath) -> dict[str, bool]:
    """The UIDs of the series that the words mean, and whether each was meant by itself."""
    firsts, found = {one.series: one for one in slices}, dict[str, bool]()
    for word in words:
        texts = {uid: one.text("SeriesDescription").casefold() for uid, one in firsts.items()}
        hits = (
            [uid for uid, one in firsts.items() if word in (uid, str(one.get("SeriesNumber")))]
            or [uid for uid, text in texts.items() if word.casefold() == text]
            or [uid for uid, text in texts.items() if word.casefold() in text]
        )
        if not hits:
            raise InputError(f"'{source}' has no series '{word}'. Choose among {_listed(slices)}.")
        found |= dict.fromkeys(hits, len(hits) == 1)
    return found


def _without_projections(slices: list[Slice], kept: dict[str, bool]) -> list[Slice]:
    texts = {s.series: s.text("SeriesDescription") for s in {s.series: s for s in slices}.values()}
    ranges = {uid for uid, text in texts.items() if _RANGE.search(text)}
    summed = {uid for uid, text in texts.items() if _PROJECTION.search(text)}
    summed |= ranges if 2 * len(ranges) < len(texts) else set()

    def is_other(one: Slice) -> bool:
        types = one.get("FrameType") or one.get("ImageType") or ()
        by_name = one.series in summed and not kept.get(one.series)
        return (
            by_name
            or "LOCALIZER" in types
            or (not kept.get(one.series) and not _OTHER_TYPES.isdisjoint(types))
        )

    others = set(filter(is_other, slices))
    if others and len(others) < len(slices):
        names = _listed(one for one in slices if one in others)
        warn(f"Left out the averages, projections or localizers in the series {names}.")
        return [one for one in slices if one not in others]
    return slices


def mixed_identities(slices: Sequence[Slice]) -> str:
    """What the slices have several of: patients, studies or frames of reference."""
    files, alone = {one.file for one in slices}, len({one.series for one in slices}) == 1
    for key, plural in _IDENTITIES.items():
        values = {file.uid(key).rstrip("^") for file in files} - {""}
        scrambled = alone and key.endswith("UID") and len(values) == len(files)  # by an anonymizer
        if len(values) > 1 and not scrambled:
            return f"{len(values)} {plural}"
    return ""


def _in_phases(slices: list[Slice], source: FilePath, order: str, chosen: list[str]) -> Phases:
    count = len({one.series for one in slices})
    remedy = (
        "Choose among them with --series (in Python, `series` of read_image or read_series), or "
        "put each in a folder of its own and list the folders in order."
    )
    if cause := mixed_identities(slices):
        cause = f"they are of {cause}"
    elif any("MOSAIC" in (one.get("ImageType") or ()) for one in slices[:1]):
        raise InputError(f"'{source}' holds Siemens mosaics. Convert them, as with dcm2niix.")
    elif not same_layout(slices) or any(one.get("SamplesPerPixel") != 1 for one in slices):
        cause = "the slices differ in size, spacing or orientation, or are in colour"
    elif len(sizes := set(map(len, stacks := stacks_of(slices)))) > 1:
        cause = f"a slice seems to be missing at {min(stacks, key=len)[0].position.tolist()}"
    elif sizes == {1}:
        if count == 1 or chosen:
            return Phases([[stack[0] for stack in stacks]])
        cause = "they lie at different places"
    elif found := phases_of(stacks, order, chosen):
        return found
    else:
        cause = f"{order} does not tell them apart" if order else "nothing puts them in one order"
        remedy += " Or name an attribute to sort by, as in --order InstanceNumber."
    if count == 1:
        remedy = (
            "Complete the series, or remove what does not belong." + remedy.partition("order.")[2]
        )
    raise InputError(
        f"'{source}' holds {count} DICOM series ({_listed(slices)}), and no whole phases of one "
        f"scan: {cause}. {remedy}"
    )


def _name(volume: Sequence[Slice]) -> str:
    names = dict.fromkeys(one.series_name for one in {s.series: s for s in volume}.values())
    return f"series {next(iter(names))}" + f" and {len(names) - 1} more" * (len(names) > 1)


def read_dicom(source: FilePath, order: str = "") -> Scan:
    """The volumes in a file, or in a folder and its sub-folders: one, or one for each phase."""
    with parsing(source):
        slices, others, strays = _contents(source)
        if not slices and [file.kind for file in others] == ["RTDOSE"]:
            dose = read_dose(others[0])
            return Scan((dose.array,), dose.grid)
        if not slices:
            found = f", but {strays[:5]}" if others else ""
            raise InputError(f"'{source}' holds no DICOM slices{found}. Give an image file.")
        if strays:
            warn(f"Left out {len(strays)} file(s) of '{source}' that are no slices: {strays[:5]}.")
        chosen = _chosen(slices, source.series if isinstance(source, Selection) else (), source)
        slices = [one for one in slices if not chosen or one.series in chosen]
        phases = _in_phases(_without_projections(slices, chosen), source, order, list(chosen))
        first, *grids = (grid_of_slices(volume, source) for volume in phases.volumes)
        if not all(grid.matches(first) for grid in grids):
            raise InputError(
                f"The phases in '{source}' differ in geometry. Resample them to one grid."
            )
        frames, names = frames_of(phases.volumes), list(map(_name, phases.volumes))
        return Scan(frames, first, phases.times, names, phases.ordered_by, phases.volumes)
