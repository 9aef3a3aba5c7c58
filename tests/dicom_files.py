"""Small DICOM files, built tag by tag as the standard lays them out."""

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, generate_uid

from itk_regopt.images.geometry import Grid

AXIAL = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [1, 1]}
STUDY = {"StudyInstanceUID": "1.2.7", "FrameOfReferenceUID": "1.2.8", "PatientID": "A"}
EMPTY = "PatientName PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber"


def item(**tags):
    made = Dataset()
    made.update(tags)
    return made


def save(path, kind, pixels=None, **tags):
    made = item(SOPClassUID=f"1.2.840.10008.5.1.4.1.1.{kind}", SOPInstanceUID=generate_uid())
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    if pixels is not None:
        made.set_pixel_data(pixels.astype("u2"), "MONOCHROME2", 16, generate_instance_uid=False)
    made.update(dict.fromkeys(EMPTY.split(), "") | STUDY | tags)
    path.parent.mkdir(parents=True, exist_ok=True)
    made.save_as(path, enforce_file_format=True)
    return path


def decimals(values):
    return [f"{value:.8g}" for value in np.ravel(values)]


def ct(folder, array, number=1, grid=None, **tags):
    """One series, or a part of one. A tag may be a function of the slice's index."""
    grid = grid or Grid.of(array.shape[::-1], (1, 1, 3))
    for z, pixels in enumerate(array):
        own = {
            "Modality": "CT",
            "SeriesInstanceUID": f"1.2.3.{number}",
            "SeriesNumber": number,
            "ImageOrientationPatient": decimals(grid.direction.T[:2]),
            "PixelSpacing": decimals(grid.spacing[1::-1]),
            "SliceThickness": decimals(grid.spacing[2]),
            "ImagePositionPatient": decimals(grid.physical([0, 0, z])),
        } | {key: value(z) if callable(value) else value for key, value in tags.items()}
        save(folder / f"{generate_uid()[-12:]}.dcm", "2", pixels, **own)
    return folder


def enhanced(path, frames, groups=None, first=0, **tags):
    """(phases, z, y, x) values, stored in a shuffled order. `groups(t, z)` adds to a frame."""
    places = [(t, z) for t in range(len(frames)) for z in range(frames.shape[1])]
    places = [places[k] for k in np.random.default_rng(0).permutation(len(places))]
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL["ImageOrientationPatient"])],
        PixelMeasuresSequence=[item(PixelSpacing=[2, 1], SliceThickness=3)],
    )
    each = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 3 * z])],
            **groups(t, z)
            if groups
            else {"FrameContentSequence": [item(TemporalPositionIndex=first + t + 1)]},
        )
        for t, z in places
    ]
    tags = {"Modality": "CT", "SeriesInstanceUID": "1.2.3"} | tags
    tags |= {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": each}
    return save(path, "2.1", np.array([frames[place] for place in places]), **tags)


def rtdose(path, gray, offsets, z=0):
    tags = {"Modality": "RTDOSE", "DoseUnits": "GY", "DoseGridScaling": "0.002"}
    tags |= {"ImagePositionPatient": [0, 0, z], "GridFrameOffsetVector": offsets}
    return save(path, "481.2", np.rint(gray / 0.002), **AXIAL, **tags)


def square(low, high, z):
    return np.array([[low, low, z], [high, low, z], [high, high, z], [low, high, z]], float)


def rtstruct(path, structures, kind="CLOSED_PLANAR", **tags):
    def contour(points):
        return item(
            ContourGeometricType=kind if len(points) > 1 else "POINT",
            NumberOfContourPoints=len(points),
            ContourData=decimals(points),
        )

    names = [item(ROINumber=n, ROIName=name) for n, name in enumerate(structures, 1)]
    contours = [
        item(
            ReferencedROINumber=n,
            ROIDisplayColor=[255, 51 * n, 0],
            ContourSequence=list(map(contour, own)),
        )
        for n, own in enumerate(structures.values(), 1)
    ]
    tags |= {"StructureSetROISequence": names, "ROIContourSequence": contours[::-1]}
    return save(path, "481.3", Modality="RTSTRUCT", **tags)
