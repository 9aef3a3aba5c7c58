"""Make the first point list of a 3D Slicer scene follow the motion of its first sequence.

Add the RegOpt module (docs/slicer.md), load a 4D scan as a sequence, place points on its first
frame, and paste this into Slicer's Python console. Then play the sequence.
"""

import slicer
from RegOpt import progress_dialog, register_volume_sequence

sequence = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLSequenceNode")
points = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLMarkupsFiducialNode")

with progress_dialog() as callback:
    transforms = register_volume_sequence(sequence, cyclic=True, reference=0, callback=callback)

if transforms and points:
    browser = slicer.modules.sequences.logic().GetFirstBrowserNodeForSequenceNode(transforms)
    slicer.modules.sequences.logic().UpdateProxyNodesFromSequences(browser)
    points.SetAndObserveTransformNodeID(browser.GetProxyNode(transforms).GetID())
