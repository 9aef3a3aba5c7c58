"""Write the tutorials' data to the folder `tutorial`: a breathing phantom with known motion."""

from pathlib import Path

import numpy as np
import pydicom
import SimpleITK as sitk

import itk_regopt

folder, scan = Path("tutorial"), itk_regopt.breathing_phantom((72, 72, 60), frames=6, amplitude=25)
grid = scan.series.grid
(folder / "ct4d").mkdir(parents=True, exist_ok=True)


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

# All phases as DICOM, with the header of a sample that pydicom ships.
ct = pydicom.dcmread(Path(pydicom.__file__).parent / "data" / "test_files" / "CT_small.dcm")
ct.PixelSpacing, ct.RescaleIntercept = list(grid.spacing[:2]), 0
ct.Rows, ct.Columns = grid.shape[1:]
for frame, volume in enumerate(scan.series.frames):
    ct.SeriesInstanceUID, ct.SeriesNumber = pydicom.uid.generate_uid(), frame + 1
    ct.SeriesDescription = f"Gated, {100 * frame / 6:.1f}%"
    for z, pixels in enumerate(volume):
        ct.SOPInstanceUID = ct.file_meta.MediaStorageSOPInstanceUID = pydicom.uid.generate_uid()
        ct.ImagePositionPatient = np.round(grid.physical([0, 0, z]), 3).tolist()
        ct.PixelData = pixels.tobytes()
        ct.save_as(folder / "ct4d" / f"{frame}_{z}.dcm")

# The tumour as an RTSTRUCT on the first phase.
itk_regopt.read_labels(folder / "tumour.mha").save(path := folder / "rs.dcm", folder / "ct4d", 0)
structures = pydicom.dcmread(path)
structures.StructureSetROISequence[0].ROIName = "GTV"
structures.save_as(path)
print(f"Wrote the folder {folder}.")
