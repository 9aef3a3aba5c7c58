"""A user's own similarity: a function of two arrays of sampled intensities."""

from dataclasses import dataclass

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.inputs import MetricFunction
from itk_regopt.metrics.similarity import Match, Similarity

_REACH = 0.1  # of the moving intensities' deviation: the step of a difference of derivatives


@dataclass(frozen=True)
class CustomSimilarity(Similarity):
    """The function times `scale`. It sees the samples that count, without their weights."""

    function: MetricFunction
    scale: float = 1.0

    def _evaluate(self, fixed: np.ndarray, moving: np.ndarray) -> tuple[float, np.ndarray]:
        result = self.function(fixed.copy(), moving.copy())
        paired = isinstance(result, tuple | list) and len(result) == 2
        if not (paired and np.size(result[0]) == 1 and np.shape(result[1]) == moving.shape):
            raise InputError(
                "The metric's function must return its value, and an array of the value's "
                "derivative by each moving intensity."
            )
        return self.scale * np.asarray(result[0], float).item(), self.scale * np.asarray(result[1])

    def __call__(self, fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray) -> Match:
        inside = weights > 0
        f, m = fixed[inside], moving[inside]
        value, slopes = self._evaluate(f, m)

        def spread(values: np.ndarray) -> np.ndarray:
            out = np.zeros_like(weights)
            out[inside] = values
            return out

        def curvature(change: np.ndarray) -> np.ndarray:
            direction = change[inside]
            if not (size := float(np.sqrt(np.mean(np.square(direction, dtype=float))))):
                return np.zeros_like(weights)
            step = _REACH * (float(m.std(dtype=float)) or 1) / size
            return spread((self._evaluate(f, m + step * direction)[1] - slopes) / step)

        return Match(value, lambda: spread(slopes), curvature)

    def normalized(self, fixed: np.ndarray, moving: np.ndarray) -> "CustomSimilarity":
        """Scaled as mean squares over the variance are, so that penalties keep their meaning.

        On unrelated samples those lie 2 above a match, and their derivatives have a root mean
        square of √8 / (count · deviation). Either measure may fall short, so the larger counts.
        """
        count = min(fixed.size, moving.size)
        f, m = (
            np.sort(v, None)[np.linspace(0, v.size - 1, count, dtype=int)] for v in (fixed, moving)
        )
        chance, slopes = self._evaluate(f, np.random.default_rng(0).permutation(m))
        best = min(self._evaluate(f, matched)[0] for matched in (m, m[::-1]))
        by_slopes = (
            np.sqrt(np.mean(np.square(slopes, dtype=float)) / 8) * count * m.std(dtype=float)
        )
        size = max((chance - best) / 2, float(by_slopes))
        return CustomSimilarity(self.function, self.scale / size) if 0 < size < np.inf else self
