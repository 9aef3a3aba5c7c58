"""From a 4D CT to a tumour's path, its volume and all that it covers in a breath.

It runs on a phantom. For your own scan, let `frames` be a list of files, a 4D file or a DICOM
folder, and `tumour` the file of a label image that was drawn on frame 0.
"""

import numpy as np

import itk_regopt
from itk_regopt import breathing_phantom

phantom = breathing_phantom((48, 48, 40), frames=6)
frames, tumour = phantom.series, phantom.tumour

# Fewer iterations than the preset's keep this example short.
model = itk_regopt.register_sequence(
    frames, cyclic=True, overrides={"MaximumNumberOfIterations": 30, "NumberOfAlternations": 0}
)

times = np.arange(0, model.frame_count, 0.5)
track = model.track_labels(tumour, source=0, times=times)[1]
print("frame      L      P      S  (mm)   volume (ml)   error (mm)")
for time, centre, volume in zip(times, track.centres, track.volumes, strict=True):
    error = np.linalg.norm(centre - phantom.map_points(track.centres[0], 0, time))
    place = "".join(f"{value:7.1f}" for value in centre)
    print(f"{time:5.1f}{place}{volume / 1000:20.2f}{error:13.2f}")

print(f"The centre moves {model.amplitudes(track.centres[:1], 0, times)[0, -1]:.1f} mm.")
union = model.union(tumour, source=0)  # an itk.Image, ready for itk.imwrite
covered = np.count_nonzero(union) * np.prod(union.GetSpacing())
print(f"Over the breath, the tumour covers {covered / 1000:.1f} ml.")
