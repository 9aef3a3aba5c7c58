"""How much of two images' structure a map matches, whatever their contrasts and their overlap.

A similarity over the whole overlap favours a small one, and a compromise between organs that move
differently. This counts the small windows of the fixed image that correlate well with the moving
image, in either sign. A window outside the overlap counts as unmatched.
"""

import numpy as np

from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.samplers import Sampler, Sampling
from itk_regopt.metrics.similarity import window_stencil
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.levels import shared_extent
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fitting import nearest_matrix

CLEAR = 1.25
"""The factor by which evidence must grow to overturn a start."""
_SCALE = Scale(2, 0.5, max_voxels=200_000, max_pixels=20_000, masked=True)
_WINDOWS, _NOISE = 1500, 0.3


class Evidence:
    def __init__(self, pair: Pair, initial: Transform | None) -> None:
        shared, axes = shared_extent(pair, initial)
        masks = pair.fixed_mask, pair.moving_mask
        fixed, moving = (
            _SCALE.like(shared, image.grid, own).image(image, mask)
            for image, mask, own in zip((pair.fixed, pair.moving), masks, axes, strict=True)
        )
        self._grid = fixed.grid
        stencil = window_stencil(_SCALE.grid(shared), 2)
        # A small moving image meets few of the windows.
        more = np.clip(fixed.grid.extent.prod() / moving.grid.extent.prod(), 1, 20)
        self._in_moving = more > 1.5
        sampling = Sampling(count=int(_WINDOWS * more) * len(stencil), fresh=False)
        sampler = Sampler(sampling, fixed, masks[0], np.random.default_rng(0), stencil)
        self._cloud, self._size = sampler.draw(sampling.count), len(stencil)
        self._moving = ImageModel([moving.array], moving.grid, mask=masks[1])
        self._fixed = self._windows(ImageModel([fixed.array], fixed.grid, mask=masks[0]), None)

    def _windows(
        self, model: ImageModel, transform: Transform | None
    ) -> tuple[np.ndarray, np.ndarray]:
        cloud = self._cloud if transform is None else transform.move(self._cloud)
        values, weights = (one.reshape(-1, self._size) for one in model.sample(cloud)[:2])
        return values, weights > 0

    def __call__(self, transform: Transform | None) -> float:
        """The mean of the windows' correlations to the sixth power."""
        (f, in_fixed), (m, in_moving) = self._fixed, self._windows(self._moving, transform)
        inside = in_fixed & in_moving
        counts = np.count_nonzero(inside, axis=1)
        if not (whole := counts >= np.maximum(0.6 * in_fixed.sum(axis=1), 4)).any():
            return 0.0
        inside, counts = inside[whole], counts[whole]
        f, m = (
            (v - (v * inside).sum(1, keepdims=True, dtype=float) / counts[:, None]) * inside
            for v in (f[whole], m[whole])
        )
        ff, fm, mm = (np.einsum("ij,ij->i", *two) / counts for two in ((f, f), (f, m), (m, m)))
        ff, mm = (v + max((_NOISE * np.sqrt(v).mean()) ** 2, 1e-150) for v in (ff, mm))
        share = float(np.sum((fm * fm / (ff * mm)) ** 3) / len(whole))
        if self._in_moving:  # stretching it over more windows must gain nothing
            share *= abs(np.linalg.det(nearest_matrix(transform, self._grid)))
        return share
