"""Write the tutorials' data to the folder `tutorial`: a breathing phantom with known motion."""

from pathlib import Path

import numpy as np
import pydicom
import SimpleITK as sitk
from scipy import ndimage

import itk_regopt

folder, scan = Path("tutorial"), itk_regopt.breathing_phantom((72, 72, 60), frames=6, amplitude=25)
grid = scan.series.grid
folder.mkdir(exist_ok=True)


def write(array, name):
    image = sitk.GetImageFromArray(array)
    image.SetSpacing(grid.spacing)
    image.SetOrigin(grid.origin)
    sitk.WriteImage(image, folder / name)


# Two phases as files, with landmarks and the tumour's label.
for name, frame in (("exhale", 0), ("inhale", 3)):
    write(scan.series.frames[frame], f"{name}.mha")
    itk_regopt.write_points(scan.landmarks[frame], folder / f"{name}.csv")
write(scan.tumour.array, "tumour.mha")


def write_dicom(volume, name, number, description):
    """One series, with the header of a sample that pydicom ships."""
    (folder / name).mkdir(exist_ok=True)
    ct = pydicom.dcmread(Path(pydicom.__file__).parent / "data" / "test_files" / "CT_small.dcm")
    ct.PixelSpacing, ct.RescaleIntercept = list(grid.spacing[:2]), 0
    ct.Rows, ct.Columns = grid.shape[1:]
    ct.SeriesInstanceUID, ct.SeriesNumber = pydicom.uid.generate_uid(), number + 1
    ct.SeriesDescription = description
    for z, pixels in enumerate(volume):
        ct.SOPInstanceUID = ct.file_meta.MediaStorageSOPInstanceUID = pydicom.uid.generate_uid()
        ct.ImagePositionPatient = np.round(grid.physical([0, 0, z]), 3).tolist()
        ct.PixelData = pixels.tobytes()
        ct.save_as(folder / name / f"{number}_{z}.dcm")


def write_rtstruct(labels, names, scan, name):
    """The structures of a label file, on the first phase of a scan."""
    itk_regopt.read_labels(folder / labels).save(path := folder / name, folder / scan, 0)
    structures = pydicom.dcmread(path)
    for roi, own in zip(structures.StructureSetROISequence, names, strict=True):
        roi.ROIName = own
    structures.save_as(path)


# All phases as DICOM, with the tumour as an RTSTRUCT on the first.
for frame, volume in enumerate(scan.series.frames):
    write_dicom(volume, "ct4d", frame, f"Gated, {100 * frame / 6:.1f}%")
write_rtstruct("tumour.mha", ["GTV"], "ct4d", "rs.dcm")

# A planning CT, and a later one: the patient lies elsewhere, and the tumour has shrunk and sunk.
planning, tumour = scan.series.frames[0], scan.tumour.array > 0
lungs = ndimage.binary_fill_holes(planning[len(planning) // 2] > -500) & (planning < -500)
labels = np.select([tumour, planning > 250, ndimage.binary_opening(lungs)], [1, 2, 3]).astype("u1")
index = np.indices(grid.shape) + np.reshape([1.2, -1.6, 2.1], (3, 1, 1, 1))
offsets = index - np.reshape(ndimage.center_of_mass(tumour), (3, 1, 1, 1))
index += (0.25 * offsets + np.reshape([1.5, 0, 0], (3, 1, 1, 1))) * np.exp(
    -(offsets**2).sum(0) / 40
)
later = ndimage.map_coordinates(planning, index, mode="nearest")
moved = ndimage.map_coordinates(labels, index, order=0, mode="nearest")
for name, volume, own in (("planning", planning, labels), ("later", later, moved)):
    write_dicom(volume, name, 0, name)
    write(own, f"{name}_labels.mha")
    write_rtstruct(f"{name}_labels.mha", ["GTV", "Bones", "Lungs"], name, f"{name}_rs.dcm")
print(f"Wrote the folder {folder}.")
