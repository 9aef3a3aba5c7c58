"""Test problems of Moré, Garbow and Hillstrom (1981): residuals, the start, and the known minima.

The residuals take complex numbers, so that a complex step gives exact derivatives.
"""

from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    residuals: object
    start: list
    minima: tuple = (0,)

    def value(self, x):
        with np.errstate(all="ignore"):
            return np.sum(np.square(self.residuals(x)))

    def gradient(self, x):
        return np.array([self.value(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))])


def count(n):
    return np.arange(1.0, n + 1)


def helical(x):
    angle = np.arctan(x[1] / x[0]) / (2 * np.pi) + (0.5 if x[0].real < 0 else 0)
    return [10 * (x[2] - 10 * angle), 10 * (np.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


def bard(x):
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u, v = count(15), 16 - count(15)
    return y - x[0] - u / (v * x[1] + np.minimum(u, v) * x[2])


def gaussian(x):
    half = [9, 44, 175, 540, 1295, 2420, 3521]
    y = np.array([*half, 3989, *half[::-1]]) / 1e4
    return x[0] * np.exp(-x[1] * ((8 - count(15)) / 2 - x[2]) ** 2 / 2) - y


def meyer(x):
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427]
    return x[0] * np.exp(x[1] / (45 + 5 * count(16) + x[2])) - [*y, 3820, 3307, 2872]


def box(x):
    t = count(10) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def wood(x):
    a, b, c, d = x
    valleys = 10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def kowalik_osborne(x):
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u * u + u * x[1]) / (u * u + u * x[2] + x[3])


def brown_dennis(x):
    t = count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def biggs(x):
    t = count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - y


def watson(x):
    powers = (count(29)[:, None] / 29) ** np.arange(len(x))
    slopes = powers[:, :-1] @ (count(len(x) - 1) * x[1:])
    return [*(slopes - (powers @ x) ** 2 - 1), x[0], x[1] - x[0] ** 2 - 1]


def variably_dimensioned(x):
    total = count(len(x)) @ (x - 1)
    return [*(x - 1), total, total**2]


def broyden(x):
    padded = np.r_[0, x, 0]
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


PROBLEMS = {
    "rosenbrock": Problem(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
    "freudenstein-roth": Problem(
        lambda x: [
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
        ],
        [0.5, -2],
        (0, 48.9842),
    ),
    "powell-badly-scaled": Problem(
        lambda x: [1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001], [0, 1]
    ),
    "brown-badly-scaled": Problem(lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1]),
    "beale": Problem(lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** np.arange(1, 4)), [1, 1]),
    "jennrich-sampson": Problem(
        lambda x: 2 + 2 * count(10) - np.exp(np.outer(count(10), x)).sum(axis=1),
        [0.3, 0.4],
        (124.362,),
    ),
    "helical-valley": Problem(helical, [-1, 0, 0]),
    "bard": Problem(bard, [1, 1, 1], (8.21487e-3,)),
    "gaussian": Problem(gaussian, [0.4, 1, 0], (1.12793e-8,)),
    "meyer": Problem(meyer, [0.02, 4000, 250], (87.9458,)),
    "box": Problem(box, [0, 10, 20]),
    "powell-singular": Problem(powell_singular, [3, -1, 0, 1]),
    "wood": Problem(wood, [-3, -1, -3, -1]),
    "kowalik-osborne": Problem(kowalik_osborne, [0.25, 0.39, 0.415, 0.39], (3.07505e-4,)),
    "brown-dennis": Problem(brown_dennis, [25, 5, -5, -1], (85822.2,)),
    "biggs": Problem(biggs, [1, 2, 1, 1, 1, 1], (0, 5.65565e-3)),
    "watson": Problem(watson, [0] * 6, (2.28767e-3,)),
    "penalty-1": Problem(lambda x: [*(1e-5**0.5 * (x - 1)), x @ x - 0.25], count(4), (2.24997e-5,)),
    "variably-dimensioned": Problem(variably_dimensioned, 1 - count(10) / 10),
    "broyden-tridiagonal": Problem(broyden, [-1] * 10),
}
