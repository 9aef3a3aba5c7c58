"""The motion of a breathing phantom, as ITK transforms between its frames."""

import itk
import numpy as np

from itk_regopt import breathing_phantom

phantom = breathing_phantom((40, 40, 32), frames=4)
frames = phantom.series  # or a list of itk.Images, or one with a time axis

method = itk.SymmetricGroupwiseRegistrationMethod.New(Input=frames, Cyclic=True)
method.SetOverrides({"NumberOfSpatialSamples": 2000})
method.Update()

exhale, inhale = phantom.landmarks[0], phantom.landmarks[2]
transform = method.GetTransform(0, 2)
mapped = np.array([transform.TransformPoint(point) for point in exhale.tolist()])
before, after = (np.linalg.norm(points - inhale, axis=1).mean() for points in (exhale, mapped))
print(f"Landmark error from exhale to inhale: {before:.1f} mm before, {after:.1f} mm after")
