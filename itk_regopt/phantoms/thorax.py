"""The anatomy of the breathing phantom, as depths in mm below closed-form surfaces."""

from collections.abc import Sequence

import numpy as np

# Coordinates x, y (, z) in mm, as arrays that broadcast: either open grids or lists of points.
Axes = Sequence[np.ndarray]


def anatomical(axes: Axes) -> Axes:
    """Left, posterior and superior coordinates; the 2D section runs through spine and tumour."""
    return axes if len(axes) == 3 else (axes[0], np.full((), 45, np.float32), -axes[1])


def _ellipsoid(axes: Axes, centre: Sequence[float], radii: Sequence[float]) -> np.ndarray:
    """Roughly the depth in mm below an ellipsoid's surface; negative outside."""
    terms = (((a - c) / r) ** 2 for a, c, r in zip(anatomical(axes), centre, radii, strict=True))
    return (1 - np.sqrt(sum(terms))) * min(radii)


def tumour_depth(axes: Axes) -> np.ndarray:
    return _ellipsoid(axes, (-75, 42, -5), (16, 15, 14))


def heart_depth(axes: Axes) -> np.ndarray:
    return _ellipsoid(axes, (22, -32, -25), (60, 50, 55))


def _chest_depth(axes: Axes) -> np.ndarray:
    """The depth inside the rib cage, which narrows towards the neck."""
    x, y, z = anatomical(axes)
    return (1 - np.sqrt((x / 142) ** 2 + (y / 100) ** 2 + (np.maximum(z + 20, 0) / 165) ** 4)) * 110


def lung_depth(axes: Axes) -> np.ndarray:
    x, y, z = anatomical(axes)
    side = np.abs(x)
    dome = -50 - 6 * np.tanh(x / 30) - ((side - 62) ** 2 / 110 + y**2 / 190)
    mediastinum = side - 20 - 8 * np.exp(-(((y - 60) / 30) ** 2)) - np.maximum(z - 60, 0) ** 2 / 300
    return np.minimum(np.minimum(_chest_depth(axes), 0.8 * (z - dome)), mediastinum)


def paint_thorax(axes: Axes, lung: np.ndarray, grain: np.ndarray, blur: float) -> np.ndarray:
    """Paint the organs in Hounsfield units, each over those before it."""
    x, y, z = anatomical(axes)
    chest = _chest_depth(axes)
    skin = (1 - ((x / 172) ** 4 + (y / 128) ** 4 + (x * y / 21000) ** 2) ** 0.25) * 140
    skin = skin - 5 * np.sin(z / 55 - 1) ** 2 - np.maximum(z - 115, 0) ** 2 / 40
    rib = 6 - np.hypot(chest + 8, 9 * np.sin((z - 0.25 * y) * np.pi / 28))
    spine = 19 - np.hypot(x, y - 58)
    organs = (
        (skin, -100 + 8 * grain),
        (skin - 10, 40 + 12 * grain),
        (np.minimum(chest, -30 - z), -60 + 25 * grain),
        (np.minimum(chest, _ellipsoid(axes, (-50, 0, -85), (100, 100, 70))), 75 + 22 * grain),
        (np.minimum(chest, _ellipsoid(axes, (85, 25, -100), (48, 60, 48))), 55 + 22 * grain),
        (lung_depth(axes), lung),
        (heart_depth(axes), 45 + 12 * grain),
        (_ellipsoid(axes, (0, 0, 120), (9, 9, 90)), -980),
        (tumour_depth(axes), 50 + 10 * grain),
        (np.minimum(rib, np.minimum(z + 110, 135 - z)), 650),
        (
            spine,
            100 + (380 + 40 * grain) * soft_step(np.cos(z * np.pi / 14) + 0.7, 0.15 + blur / 8),
        ),
        (4 - np.abs(np.hypot(x, y - 86) - 11), 550),
    )
    values = np.full(grain.shape, -1000, np.float32)
    for depth, value in organs:
        values += (value - values) * soft_step(depth, blur)
    return values


def soft_step(depth: np.ndarray, blur: float) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(depth / (1.25 * blur))
