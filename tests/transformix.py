"""Stock transformix as a judge."""

import re
import tempfile
from pathlib import Path

import itk
import numpy as np


def transformix_points(transform, points):
    """The points as mapped by a transform file's chain, or by an `itk.ParameterObject`."""
    blank = itk.image_from_array(np.zeros((4,) * points.shape[1], np.float32))
    with tempfile.TemporaryDirectory() as folder:
        listed = Path(folder, "points.txt")
        np.savetxt(listed, points, header=f"point\n{len(points)}", comments="")
        method = itk.TransformixFilter[type(blank)].New(MovingImage=blank)
        if isinstance(transform, Path):
            method.SetTransformParameterFileName(str(transform))
        else:
            method.SetTransformParameterObject(transform)
        method.SetFixedPointSetFileName(str(listed))
        method.SetOutputDirectory(folder)
        method.Update()
        text = Path(folder, "outputpoints.txt").read_text()
    return np.array([row.split() for row in re.findall(r"OutputPoint = \[(.*?)\]", text)], float)
