"""Error and warm time beside stock elastix, greedy and ITK v4, in one run.

python benchmarks/against_peers.py [pairs] [rigid] [sliding]
"""

from functools import partial

import itk
import numpy as np
import peers
from common import distance, lung_pair, path, popi_pair, row, run_sections, table, timed
from experiments import brain_slices, rigid_trials, rire_error
from hard_phantoms import sliding_phantom

import itk_regopt
from itk_regopt.io.images import to_itk

register = partial(itk_regopt.register, progress=False)
COLUMNS = "Case", "Method", "Error", "Seconds"


def contest(name, images, error, presets, maps, masks=(None, None), affine=False):
    for preset in presets:
        result, seconds = timed(partial(register, *images, preset), repeats=3, warm=True)
        row(name, f"`{preset}`", error(result.map_points), seconds)
    method, seconds = timed(lambda: peers.elastix(*images, maps, masks))
    row(name, "elastix", error(peers.elastix_points(method)), seconds)
    simple = [peers.as_simple(image) for image in images]
    for label, peer in (("greedy", peers.greedy), ("ITK v4", peers.itk_v4)):
        map_points, seconds = timed(partial(peer, *simple, affine))
        row(name, label, error(map_points), seconds)


def pairs():
    table("Deformable pairs (mm)", *COLUMNS)
    presets, case = ("ascg-bspline", "lung-ct"), popi_pair()
    images = peers.read(case.fixed), peers.read(case.moving)
    contest("POPI 10 → 60", images, case.error, presets, [peers.correlation_bspline(3, 20.0)])
    case = lung_pair()
    images = peers.read(case.fixed), peers.read(case.moving)
    maps = [
        peers.elastix_map("affine", AutomaticTransformInitialization="true"),
        peers.correlation_bspline(4, 10.0),
    ]
    masks = peers.read(case.masks[0], itk.UC), None
    contest("lung pair", images, case.error, presets, maps, masks, affine=True)


def sliding():
    table("The sliding phantom (mm)", *COLUMNS)
    phantom = sliding_phantom(seed=7)
    images = [to_itk(phantom.series[i]).astype(itk.F) for i in (0, 1)]

    def error(map_points):
        return distance(map_points(phantom.landmarks[0]), phantom.landmarks[1])

    maps = [peers.localized_bspline()]
    contest("sliding phantom", images, error, ("sliding", "ascg-bspline"), maps)


def rigid():
    table("Rigid, multimodal (px and mm)", *COLUMNS)

    def ours(images, mask):
        result, seconds = timed(
            lambda: register(*images, "mi-ml-rigid", fixed_mask=mask), warm=True
        )
        return result.map_points, seconds

    def stock(images, mask):
        method, seconds = timed(
            lambda: peers.elastix(*images, [peers.elastix_map("rigid")], (mask, None))
        )
        return peers.elastix_points(method), seconds

    for name, run in (("`mi-ml-rigid`", ours), ("elastix", stock)):
        trials = []
        for *arrays, index in rigid_trials(brain_slices(), 12):
            map_points, seconds = run([itk.image_from_array(array) for array in arrays], None)
            trials.append((index(map_points), seconds))
        row("T1 → PD slices", name, np.mean(trials, axis=0)[0], np.median(trials, axis=0)[1])
        for contrast in ("PD", "T2"):
            images = [peers.read(path(f"rire/mr_{c}_rectified.mha")) for c in ("T1", contrast)]
            map_points, seconds = run(images, peers.read(path("rire/T1_head_mask.mha"), itk.UC))
            row(f"RIRE T1 → {contrast}", name, rire_error(contrast, map_points), seconds)


if __name__ == "__main__":
    itk.ElastixRegistrationMethod  # noqa: B018 - loading it is not the peer's work
    run_sections(pairs, sliding, rigid)
