"""Writing structures as an RTSTRUCT on the slices of a scan (DICOM PS3.3 A.19)."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from itk_regopt import __version__
from itk_regopt.errors import InputError
from itk_regopt.images.contours import outlines
from itk_regopt.images.geometry import Grid
from itk_regopt.images.segmentation import Segmentation
from itk_regopt.inputs import FilePath
from itk_regopt.io.dicom.rtstruct import KIND_TAG
from itk_regopt.io.dicom.slices import Slice, parsing, save
from itk_regopt.io.files import atomic_path

# These must be present, even if empty.
_COPIED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "PositionReferenceIndicator"),
)
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"


def _item(**attributes: object) -> Any:
    from pydicom import Dataset

    made = Dataset()
    for key, value in attributes.items():
        setattr(made, key, value)
    return made


def _reference(one: Slice) -> Any:
    frame = {"ReferencedFrameNumber": one.number + 1} if one.file.enhanced else {}
    uids = {f"Referenced{key}": one.file.uid(key) for key in ("SOPClassUID", "SOPInstanceUID")}
    return _item(**uids, **frame)


def _contours(mask: np.ndarray, grid: Grid, slices: Sequence[Slice]) -> Iterator[Any]:
    digits = 3 - min(int(np.floor(np.log10(grid.spacing.min()))), 0)
    for z in np.flatnonzero(mask.any(axis=(1, 2))).tolist():
        for outline in outlines(mask[z]):
            points = slices[z].position + outline @ grid.to_physical[:3, :2].T
            yield _item(
                ContourImageSequence=[_reference(slices[z])],
                ContourGeometricType="CLOSED_PLANAR",
                NumberOfContourPoints=len(points),
                ContourData=[f"{value:.{digits + 1}f}" for value in points.ravel().tolist()],
            )


def check_scan(slices: Sequence[Slice]) -> None:
    """Refuse slices that an RTSTRUCT cannot refer to."""
    keys = "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID", "FrameOfReferenceUID"
    if lacking := [key for key in keys if not slices[0].file.uid(key)]:
        raise InputError(
            f"'{slices[0].file.path}' lacks {' and '.join(lacking)}, which an RTSTRUCT must refer "
            "to. Export the scan again."
        )


def _header(slices: Sequence[Slice], label: str) -> Any:
    from pydicom.uid import RTStructureSetStorage, generate_uid

    first, now = slices[0], datetime.now()
    day, time = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    frame, study = map(first.file.uid, ("FrameOfReferenceUID", "StudyInstanceUID"))
    series = [
        _item(
            SeriesInstanceUID=uid,
            ContourImageSequence=[_reference(one) for one in slices if one.series == uid],
        )
        for uid in dict.fromkeys(one.series for one in slices)
    ]
    referred = _item(
        ReferencedSOPClassUID=_STUDY_CLASS,
        ReferencedSOPInstanceUID=study,
        RTReferencedSeriesSequence=series,
    )
    with parsing(first.file.path):
        copied = {key: str(first.get(key) or "") for key in _COPIED}
    return _item(
        **copied,
        SOPClassUID=RTStructureSetStorage,
        SOPInstanceUID=generate_uid(None),
        InstanceCreationDate=day,
        InstanceCreationTime=time,
        StudyInstanceUID=study,
        SeriesInstanceUID=generate_uid(None),
        SeriesNumber=None,
        SeriesDescription=label,
        Modality="RTSTRUCT",
        OperatorsName="",
        Manufacturer="itk-regopt",
        SoftwareVersions=__version__,
        FrameOfReferenceUID=frame,
        StructureSetLabel=label[:16],
        StructureSetName=label,
        StructureSetDate=day,
        StructureSetTime=time,
        ApprovalStatus="UNAPPROVED",
        ReferencedFrameOfReferenceSequence=[
            _item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[referred])
        ],
    )


def _long_string(text: str) -> str:
    return "".join(c if c.isprintable() and c != "\\" else "_" for c in text)[:64]


def write_rtstruct(
    labels: Segmentation, slices: Sequence[Slice], path: FilePath, label: str
) -> None:
    """Write the labels, which must lie on the grid of the slices, as contours on those."""
    from pydicom.uid import ImplicitVRLittleEndian

    check_scan(slices)
    made = _header(slices, _long_string(label))
    made.StructureSetROISequence = []
    made.ROIContourSequence = []
    made.RTROIObservationsSequence = []
    for one in labels.segments:
        made.StructureSetROISequence.append(
            _item(
                ROINumber=one.number,
                ReferencedFrameOfReferenceUID=made.FrameOfReferenceUID,
                ROIName=_long_string(one.name),
                ROIGenerationAlgorithm="AUTOMATIC",
            )
        )
        contours = list(_contours(labels.mask(one), labels.grid, slices))
        made.ROIContourSequence.append(
            _item(
                ReferencedROINumber=one.number,
                ROIDisplayColor=[round(255 * share) for share in one.shown_color],
                **({"ContourSequence": contours} if contours else {}),
            )
        )
        made.RTROIObservationsSequence.append(
            _item(
                ObservationNumber=one.number,
                ReferencedROINumber=one.number,
                RTROIInterpretedType=one.tags.get(KIND_TAG, ""),
                ROIInterpreter="",
            )
        )
    texts = [label, *(one.name for one in labels.segments), *(made.get(key) for key in _COPIED)]
    if (highest := max(map(ord, "".join(map(str, texts))))) > 127:
        made.SpecificCharacterSet = "ISO_IR 100" if highest < 256 else "ISO_IR 192"
    with atomic_path(path) as temporary:
        save(made, temporary, ImplicitVRLittleEndian)  # an explicit VR holds only short contours
