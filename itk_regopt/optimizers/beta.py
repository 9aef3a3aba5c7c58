"""The β rules of conjugate gradients, from a point and the one before it."""

from itk_regopt.optimizers.problem import Point


def fletcher_reeves(point: Point, before: Point) -> float:
    """‖g‖² / ‖g₋‖²."""
    return (point.gradient_norm / before.gradient_norm) ** 2 if before.gradient_norm else 0.0


def polak_ribiere(point: Point, before: Point) -> float:
    """g·(g − g₋) / ‖g₋‖²."""
    if not before.gradient_norm:
        return 0.0
    overlap = point.slope(before.gradient) / before.gradient_norm**2
    return fletcher_reeves(point, before) - overlap


BETAS = {"polak-ribiere": polak_ribiere, "fletcher-reeves": fletcher_reeves}
