"""3D Slicer's segmentation files."""

import re
from collections.abc import Mapping

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.segmentation import Segment, Segmentation, distinct
from itk_regopt.inputs import FilePath
from itk_regopt.io.image_files import read_file
from itk_regopt.io.nrrd import header_of, write_nrrd

_KEPT = "ID", "Tags"


def _numbers_in(header: Mapping[str, str]) -> list[int]:
    found = (re.fullmatch(r"Segment(\d{1,9})_(?:ID|Name)", key) for key in header)
    return sorted({int(one[1]) for one in found if one})


def is_segmentation(header: Mapping[str, str]) -> bool:
    return bool(_numbers_in(header))


def read_seg_nrrd(path: FilePath) -> Segmentation:
    """The segments. Those of one layer keep their values; of several, they count from 1."""
    header, voxels = header_of(path), read_file(path)
    if "Fractional" in header.get("Segmentation_MasterRepresentation", "") or voxels.dim != 3:
        raise InputError(f"'{path}' holds no binary label map. Convert it to one in Slicer.")
    grid = voxels.grid(3)
    layers = np.moveaxis(voxels.array.reshape(*grid.shape, -1), -1, 0)
    segments, places = [], []
    try:
        for count, number in enumerate(_numbers_in(header), 1):
            own = {
                key.partition("_")[2]: text
                for key, text in header.items()
                if key.startswith(f"Segment{number}_")
            }
            # Before Slicer 4.11 each segment had a layer to itself, and these keys were missing.
            layer, value = int(own.get("Layer", number)), int(own.get("LabelValue", 1))
            color = (
                tuple(np.clip(np.array(own["Color"].split(), float).reshape(3), 0, 1).tolist())
                if "Color" in own
                else None
            )
            if not (0 <= layer < len(layers) and 0 < value < 2**31) or (layer, value) in places:
                raise ValueError(f"segment {number} has no label of its own")
            name = own.get("Name") or f"Segment_{count}"
            tags = {key: own[key] for key in _KEPT if key in own}
            segments.append(Segment(value if len(layers) == 1 else count, name, color, tags))
            places.append((layer, value))
    except ValueError as error:
        raise InputError(
            f"Cannot read the segments of '{path}' ({error}). Save it again."
        ) from error
    masks = (layers[layer] == value for layer, value in places)
    found = Segmentation.of_masks(grid, zip(distinct(segments), masks, strict=True))
    return Segmentation(grid, found.layers, found.segments, plain=len(layers) == 1)


def write_seg_nrrd(labels: Segmentation, path: FilePath) -> None:
    if any(one.number < 0 for one in labels.segments):
        raise InputError(f"'{path}' cannot hold negative labels. Renumber them.")
    extent = " ".join(f"0 {n - 1}" for n in [*labels.grid.size, 1][:3])
    pairs: dict[str, object] = {}
    for index, one in enumerate(labels.segments):
        own = {
            "ID": f"Segment_{one.number}",
            "Name": one.name,
            "Color": " ".join(f"{share:.6g}" for share in one.shown_color),
            "Layer": one.layer,
            "LabelValue": one.number,
            "Extent": extent,
        } | {key: one.tags[key] for key in _KEPT if key in one.tags}
        pairs |= {f"Segment{index}_{key}": value for key, value in own.items()}
    pairs |= {
        "Segmentation_MasterRepresentation": "Binary labelmap",
        "Segmentation_ContainedRepresentationNames": "Binary labelmap|",
        "Segmentation_ReferenceImageExtentOffset": "0 0 0",
    }
    kind = np.min_scalar_type(max(one.number for one in labels.segments))
    slices = (np.stack(rows, axis=-1) for rows in zip(*labels.layers, strict=True))
    first = [("list", len(labels.layers))] if labels.layers[1:] else []
    write_nrrd(path, slices, kind, labels.grid, (first, []), [], pairs)
