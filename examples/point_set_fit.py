"""Fit one 2D point set rigidly to another, with no known correspondence, by nearest points."""

import numpy as np
from scipy.spatial import KDTree

from itk_regopt.optimizers import minimize


def move(points, pose):
    """Rotate by pose[0] radians and shift by pose[1:]."""
    cos, sin = np.cos(pose[0]), np.sin(pose[0])
    return points @ np.array([[cos, sin], [-sin, cos]]) + pose[1:]


def fit(model, data):
    """Minimize the mean squared distance from each moved model point to its nearest datum."""
    tree = KDTree(data)

    def cost(pose):
        moved = move(model, pose)
        residual = moved - data[tree.query(moved)[1]]
        arm = moved - pose[1:]
        torque = arm[:, 0] * residual[:, 1] - arm[:, 1] * residual[:, 0]
        return (residual**2).sum(axis=1).mean(), 2 * np.r_[torque.mean(), residual.mean(axis=0)]

    start = np.r_[0.0, data.mean(axis=0) - model.mean(axis=0)]
    return minimize(cost, start, jac=True, method="bfgs", options={"first_step": 0.1})


def outline(angles):
    radius = 1 + 0.3 * np.cos(2 * angles) + 0.2 * np.sin(3 * angles)
    return radius[:, None] * np.c_[np.cos(angles), np.sin(angles)]


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    truth = np.array([0.4, 2.0, -1.0])
    data = move(outline(rng.uniform(0, 2 * np.pi, 800)), truth) + rng.normal(0, 0.005, (800, 2))
    result = fit(outline(np.linspace(0, 2 * np.pi, 60, endpoint=False)), data)
    print(f"true angle and shift:  {truth}\nfound in {result.nit} iterations: {result.x.round(3)}")
