"""The energy of the symmetric 4D model (Xu 2013): E = T_I + Ẽ_I + α E_F + λ E_S + ρ E_C.

T(x, t) takes the common domain to frame t, and H(x, t) takes frame t back. As means over samples:

    T_I  I_t(T(x, t)) against its mean over t
    Ẽ_I  I_j(T(H(x, i), j)) against I_i(x), with a random j for each x and i
    E_F  ‖p_t − T(p̄, t)‖² + ‖H(p_t, t) − its mean over t‖², for features p
    E_S  the penalties of T and of H
    E_C  ‖T(H(x, t), t) − x‖² + ‖H(T(x, t), t) − x‖²

Without H, only the terms of T remain. A groupwise similarity stands for T_I, and has no Ẽ_I.
"""

from typing import Literal

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import AxisFilter
from itk_regopt.images.geometry import apply_affine
from itk_regopt.kernels.arithmetic import clear, combine
from itk_regopt.kernels.series import frame_mean, pull
from itk_regopt.metrics.similarity import MeanSquares, weighted_sum
from itk_regopt.metrics.threaded_algebra import THREADED
from itk_regopt.motion.level import EnergyTerms
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator, Objective
from itk_regopt.transforms.base import Stack
from itk_regopt.transforms.spacetime import Mixing, mixed


class _Map:
    """One map at the frames' times, and the gradient that gathers on it if it is free."""

    def __init__(self, stack: Stack, free: bool) -> None:
        self.stack, self.free = stack, free
        self.gradient = np.empty_like(stack.field if free else stack.field[:0])

    def move(self, cloud: Cloud) -> Cloud:
        return self.stack.move(cloud, drop_outside=True)

    def scatter(self, cloud: Cloud, vectors: np.ndarray, scales: np.ndarray) -> None:
        if self.free:
            self.stack.scatter(cloud, vectors, scales, self.gradient)


def _squared_distance(
    moved: Cloud, goal: np.ndarray, weight: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """weight · the mean squared distance to a goal in the cloud's frame, and its forces."""
    errors, sums = np.empty_like(moved.array), np.zeros((len(moved.array), 4))
    scales = np.empty(errors.shape[:2], np.float32)
    pull(moved.array, goal, moved.frame, errors, scales, sums)
    gain = weight / (float(sums[:, 3].sum()) or 1)
    combine(2 * gain, scales.ravel(), out=scales.ravel())
    return gain * float(sums[:, :3].sum()), errors, scales


class SymmetricEnergy(Objective):
    """E as a function of the knots of T, of H, or of both (T first).

    Terms that do not depend on the free map are left out.
    """

    has_curvature = True
    round_trips = 0.0
    """ρ E_C at the last evaluation."""
    _algebra = THREADED

    def __init__(
        self,
        terms: EnergyTerms,
        forward: Stack,
        inverse: Stack | None = None,
        free: Literal["forward", "inverse", "both"] = "forward",
    ) -> None:
        self.terms, self.stochastic = terms, terms.sampler.stochastic
        self._knots = [forward] if inverse is None else [forward, inverse]
        self._free = {"forward": [0], "inverse": [1], "both": [0, 1]}[free]
        # Without a zero mean of T, all frames could drift together.
        self._mixings = [
            Mixing(terms.basis, len(terms.frames), c) for c in (terms.zero_mean, False)
        ]
        self._maps = [
            _Map(self._mixings[i].at_frames(knots), i in self._free)
            for i, knots in enumerate(self._knots)
        ]
        self.use(terms.sampler.draw())

    @property
    def parameters(self) -> np.ndarray:
        """The free knots that the energy was made with."""
        return np.concatenate([self._knots[i].parameters for i in self._free])

    def maps(self, x: np.ndarray) -> list[Stack]:
        """The knots of T, and of H if there is one."""
        knots = list(self._knots)
        for i, part in zip(self._free, x.reshape(len(self._free), -1), strict=True):
            knots[i] = knots[i].with_parameters(part)
        return knots

    def use(self, cloud: Cloud) -> None:
        """Evaluate on these points from now on."""
        self._points = cloud
        if len(self._knots) == 2 and self.terms.similarities:
            frames, window = len(self.terms.frames), self.terms.sampler.window
            lags = np.repeat(self.terms.rng.integers(1, frames, cloud.count // window), window)
            own, n = np.arange(frames)[:, None], np.arange(cloud.count)
            behind, ahead = ((own + sign * own.T) % frames * cloud.count for sign in (-1, 1))
            self._sources, self._targets = behind.take(lags, 1) + n, ahead.take(lags, 1) + n
            values, weights, _ = self.terms.frames.sample(cloud)
            self._source_values = values.take(self._sources)
            self._source_seen = None if weights.all() else weights.take(self._sources) > 0

    def resample(self) -> None:
        if self.stochastic:
            self.use(self.terms.sampler.draw())

    def _enlarge(self) -> bool:
        if larger := self.terms.sampler.enlarge():
            self.resample()
        return larger

    def _too_few(self, weights: np.ndarray) -> bool:
        few = weights.ravel()[:: 1 + weights.size // 2000]
        return bool(np.count_nonzero(few) < max(self.terms.least_overlap * few.size, 1))

    def _compare(
        self, fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray]:
        if self._too_few(weights):
            return np.inf, np.zeros_like(weights)
        flat = fixed.ravel(), moving.ravel(), weights.ravel()
        matches = [(weight, term(*flat)) for weight, term in self.terms.similarities]
        forces = weighted_sum([(weight, match.forces()) for weight, match in matches])
        return sum(weight * match.value for weight, match in matches), forces.reshape(weights.shape)

    def _against_mean(self, values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        mean = np.empty_like(values)
        frame_mean(values, weights, mean)
        value, forces = self._compare(mean, values, weights)
        # The mean moves too. Under mean squares, the forces on it cancel.
        if not all(isinstance(term, MeanSquares) for _, term in self.terms.similarities):
            shares = weights / np.maximum(weights.sum(axis=0), 1e-30)
            forces += shares * self._compare(values, mean, weights)[1].sum(axis=0)
        return value, forces

    def _groupwise(self, values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        shared = weights.min(axis=0)
        if self._too_few(shared):
            return np.inf, np.zeros_like(weights)
        found = [(weight, *term(values, shared)) for weight, term in self.terms.groupwise]
        return sum(w * value for w, value, _ in found), weighted_sum([(w, f) for w, _, f in found])

    def _in_common_domain(self, forward: _Map, moved: Cloud) -> float:
        terms, total = self.terms, 0.0
        values, weights, gradients = terms.frames.sample(moved, gradients=True)
        ways = (self._against_mean, terms.similarities), (self._groupwise, terms.groupwise)
        for value, forces in (way(values, weights) for way, present in ways if present):
            forward.scatter(self._points, gradients, forces)
            total += value
        self._on_sampled(gradients, weights)
        return total

    def _on_sampled(self, gradients: np.ndarray, weights: np.ndarray) -> None:
        """Called with the frames' samples under T."""

    def _between_frames(self, forward: _Map, inverse: _Map, common: Cloud) -> float:
        paired = Cloud(common.array.reshape(-1, 4).take(self._sources, axis=0), common.frame)
        values, weights, gradients = self.terms.frames.sample(forward.move(paired), gradients=True)
        if self._source_seen is not None:
            weights *= self._source_seen
        value, forces = self._compare(self._source_values, values, weights)
        forward.scatter(paired, gradients, forces)
        if inverse.free:
            pulled = forward.stack.pull_back(paired, gradients).reshape(-1, 4)
            inverse.scatter(
                self._points, pulled.take(self._targets, axis=0), forces.take(self._targets)
            )
        return value

    def _round_trip(self, first: _Map, halfway: Cloud, second: _Map) -> float:
        value, errors, scales = _squared_distance(
            second.move(halfway), self._points.array, self.terms.consistency
        )
        second.scatter(halfway, errors, scales)
        if first.free:
            first.scatter(self._points, second.stack.pull_back(halfway, errors), scales)
        return value

    def _features(self, maps: list[_Map], features: np.ndarray) -> float:
        seen, total = Cloud.of(features, self.terms.frames.grid), 0.0
        for which in self._free:
            start = (
                Cloud(seen.array.mean(axis=0, keepdims=True), seen.frame) if which == 0 else seen
            )
            moved = maps[which].stack.move(start)
            goal = seen.array if which == 0 else moved.array.mean(axis=0, keepdims=True)
            value, errors, scales = _squared_distance(moved, goal, self.terms.feature_weight)
            maps[which].scatter(start, errors, scales)
            total += value
        return total

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        terms, knots = self.terms, self.maps(x)
        maps = self._maps  # their arrays are used again: fresh ones cost the time of page faults
        for i in self._free:
            self._mixings[i].at_frames(knots[i], maps[i].stack.field)
            clear(maps[i].gradient)
        forward = maps[0]
        moved = forward.move(self._points)
        value = self._in_common_domain(forward, moved) if forward.free else 0.0
        if len(maps) == 2:
            inverse = maps[1]
            common = inverse.move(self._points)
            if terms.similarities:
                value += self._between_frames(forward, inverse, common)
            if terms.consistency:
                self.round_trips = self._round_trip(inverse, common, forward)
                self.round_trips += self._round_trip(forward, moved, inverse)
                value += self.round_trips
        if terms.features is not None and terms.feature_weight:
            value += self._features(maps, terms.features)
        gradient = np.empty(x.shape, np.float32)
        for i, part in zip(self._free, gradient.reshape(len(self._free), -1), strict=True):
            self._mixings[i].to_knots(maps[i].gradient, part)
            value += sum(penalty.add(knots[i], part) for penalty in terms.penalties)
        return value, gradient

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        """The curvature is the gradient's change over half a voxel, which smooths image noise.

        It may be flat or negative, so a floor is added that keeps a step within a few voxels.
        """
        value, gradient = self.value_and_gradient(x)
        here, slope, floor = x.copy(), gradient.copy(), self.step_length(gradient) / 2

        def product(direction: np.ndarray) -> np.ndarray:
            reach = 0.5 / (self.step_length(direction) or 1)
            change = self.value_and_gradient(here + reach * direction)[1] - slope
            return change / reach + floor * direction

        return value, gradient, CurvatureOperator(product)

    def misfit(self, x: np.ndarray) -> float:
        """The value, counted from that of frames which are all the same."""
        frames, terms = len(self.terms.frames), self.terms
        same = np.linspace(0, 1, 64 * terms.sampler.window, dtype=np.float32) ** 2
        ones = np.ones_like(same)
        least = sum(weight * term(same, same, ones).value for weight, term in terms.similarities)
        least += sum(w * term.law(np.ones((frames, frames)))[0] for w, term in terms.groupwise)
        return self.value(x) - least

    def step_length(self, step: np.ndarray) -> float:
        few, longest = self._points.thinned(500), 0.0
        for part in step.reshape(len(self._free), -1):
            stack = self._mixings[1].at_frames(self._knots[0].with_parameters(part))
            moves = stack.frame_displacements(few)
            longest = max(longest, np.einsum("fnk,fnk->fn", moves, moves, dtype=float).max())
        return float(np.sqrt(longest)) / self.terms.frames.grid.mean_spacing

    def centered(self, forward: Stack) -> Stack:
        """The knots of T without the mean over the frames, which the energy takes off itself."""
        if not self.terms.zero_mean:
            return forward
        basis, count = self.terms.basis, len(forward.field)
        shares = np.full(count, 1 / count) if basis is None else basis.mean(axis=0)
        mean = mixed(forward, AxisFilter.of(shares[None]))
        return forward.with_field(forward.field - mean.field)


class InversionEnergy(SymmetricEnergy):
    """The mean of ‖T(F(x, t), t) − x‖² for given transforms F, plus the penalties."""

    def use(self, cloud: Cloud) -> None:
        assert self.terms.to_invert is not None
        self._weight, given = self.terms.to_invert
        places = np.array([one.move(cloud).physical()[0] for one in given])
        self._points, self._moved = cloud, Cloud(np.repeat(cloud.array, len(given), 0), cloud.frame)
        self._moved.array[..., : cloud.dim] = apply_affine(cloud.to_frame, places)

    def _in_common_domain(self, forward: _Map, moved: Cloud) -> float:
        value, errors, scales = _squared_distance(
            forward.move(self._moved), self._points.array, self._weight
        )
        forward.scatter(self._moved, errors, scales)
        return value
