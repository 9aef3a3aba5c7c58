"""From poses to the nearest peaks of a score."""

import numpy as np

from itk_regopt.search.agreement import Agreement
from itk_regopt.search.score import Score
from itk_regopt.transforms.linear import Kind

_STEPS, _MOMENTUM = 10, 0.6  # a start is within a cell of its peak; momentum follows a ridge
_POINTS = 2000  # of the template; it bounds the time
_SCALES = 0.66, 1.5  # beyond these, the images' blurs differ too much to be compared


def _unit(directions: np.ndarray) -> np.ndarray:
    return directions / (np.sqrt((directions**2).sum(axis=(1, 2), keepdims=True)) + 1e-30)


def _allowed(rates: np.ndarray, kind: Kind, plane: np.ndarray) -> np.ndarray:
    """The part of (n, 3, 3) rates of change that a kind of map can follow within a plane."""
    rates = plane @ rates @ plane
    if kind in ("translation", "affine"):
        return rates * (kind == "affine")
    turning = (rates - rates.swapaxes(1, 2)) / 2
    growth = np.einsum("nii->n", rates)[:, None, None] / np.trace(plane) * plane
    return turning + growth * (kind == "similarity")


def climbed(agreement: Agreement, score: Score, poses: np.ndarray, kind: Kind) -> np.ndarray:
    """The poses after gradient ascent, all at once. Each has a step length of its own."""
    probes, plane, eye = agreement.probes, agreement.plane, np.eye(3)
    center, dim = probes.mean(axis=0), round(np.trace(plane))
    lever = max(agreement.scale * np.sqrt(probes.var(axis=0).sum() / dim), score.cell)
    sliding = plane if min(score.scene.grid.size) == 1 else eye
    poses, lengths = poses.copy(), np.full(len(poses), score.cell / 2)
    heights, slopes = score.with_slopes(poses, _POINTS)
    heading = np.zeros_like(slopes)
    for _ in range(_STEPS):
        forces = slopes[:, :, 3:]
        rates = (slopes[:, :, :3] - forces * center[:3]) @ poses[:, :3, :3].swapaxes(1, 2)
        uphill = np.concatenate([_allowed(rates, kind, plane) / lever, sliding @ forces], axis=2)
        heading = _unit(_unit(uphill) + _MOMENTUM * heading)
        step, tried = heading * lengths[:, None, None], poses.copy()
        half = step[:, :, :3] / (2 * lever)  # Cayley's form keeps a rotation exact
        tried[:, :3, :3] = np.linalg.solve(eye - half, eye + half) @ poses[:, :3, :3]
        tried[:, :3, 3] += ((poses - tried) @ center)[:, :3] + step[:, :, 3]
        new_heights, new_slopes = score.with_slopes(tried, _POINTS)
        scales = np.abs(np.linalg.det(tried)) ** (1 / dim) / agreement.scale
        rose = (new_heights > heights) & (scales > _SCALES[0]) & (scales < _SCALES[1])
        poses[rose], heights[rose], slopes[rose] = tried[rose], new_heights[rose], new_slopes[rose]
        heading[~rose] = 0
        lengths = np.minimum(lengths * np.where(rose, 1.2, 0.4), score.cell)
    return poses


def refined(agreement: Agreement, pose: np.ndarray, kind: Kind) -> np.ndarray:
    """A pose at its nearest peak, through the scales but the coarsest."""
    poses = pose[None]
    for score in agreement.scores[1:]:
        poses = climbed(agreement, score, poses, kind)
    return poses[0]
