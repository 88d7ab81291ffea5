"""The soft APSM as an ONNX graph. It follows detectors/apsm/soft, with the same names."""

from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.detectors.apsm.soft.detector import ApsmSoft
from unfold.detectors.apsm.soft.preconditioner import MOST_VARIANCE, USER_FEATURES, energy
from unfold.detectors.apsm.soft.readout import FEATURES, HIDDEN, OUTPUTS
from unfold.export.onnx_graph import Value
from unfold.export.onnx_problem import EPS, ProblemGraph
from unfold.system.prior import LARGEST_LLR


class Preconditioner(NamedTuple):
    """The graph's form of the class in detectors/apsm/soft/preconditioner.py."""

    origin: Value
    leak: Value
    squares: Value
    noise: Value


class SoftGraph(ProblemGraph):
    """It takes `prior`, which is zero by default, and gives `x` and `llr`."""

    def __init__(self, detector: ApsmSoft) -> None:
        super().__init__(detector.constellation)
        size, axes = self.constellation.size, self.constellation.axes
        half_distance = self.constellation.half_distance
        self.named("prior", np.zeros((1, 1, 1, self.constellation.bits)))
        self.detector, self.b, self.size = detector, self.b / half_distance, self.size("Cast<to=1>")
        self.level_energy, self.levels = energy(self.constellation), np.arange(1.0 - size, size, 2)
        self.labels = self.constellation.labels(torch.device("cpu")).numpy()
        self.floor = 2 * EPS * self.size
        self.loading = (self.noise_var * (axes / 2))("Max", self.floor)("Min", 1e12)
        self.nu = self.loading / (axes * half_distance**2)
        self.least = (self.nu / (self.diagonal + EPS**2))("Min", MOST_VARIANCE)
        self._detect()

    def _detect(self) -> None:
        arrays = self.detector.kernel_arrays(torch.empty(0, dtype=torch.float64))
        table = arrays[0].tolist()
        (loads, network) = np.split(arrays[1].numpy(), [2 + 2 * USER_FEATURES])
        given, prior = self._prior()
        preconditioner = (
            self._diagonal() if self.detector.inverse_free else self._loaded(self.loading)
        )
        user_features = self._user_features(
            preconditioner.noise + self.level_energy * preconditioner.squares.over("ReduceSum", 1)
        )
        mean, spread = self._moments(prior("Softmax<axis=3>"))
        r = preconditioner.origin + mean @ preconditioner.leak
        v0 = preconditioner.noise + spread @ preconditioner.squares
        x, v, average, stage, z, e = r, v0, 0 * r, None, 0 * r, 0 * r
        for n, (mu, beta, tau, rho, delta, epsilon, omega, phi, share, now) in enumerate(table):
            if now != stage and not self.detector.inverse_free:
                loading = self._learned_loading(user_features, loads.reshape(2, -1)[int(now)])
                preconditioner, stage = self._loaded(loading), now
            delta, epsilon, omega = (each if n else 0.0 for each in (delta, epsilon, omega))
            m, spread = self._posterior(x, tau * v, prior)
            perturbed = m + (beta - 1) / (1 + preconditioner.noise / (4 * self.level_energy)) * (
                m - x
            )
            memory, z = x - z, perturbed + delta * (z - perturbed)
            e = spread + epsilon * (e - spread)
            p, s = preconditioner.origin - z + z @ preconditioner.leak, e @ preconditioner.squares
            theta = (p * p / preconditioner.noise).over("ReduceMean", 2)
            onsager = omega * (s / v)("Min", 2.0) * memory
            moved = z + mu * (1 - rho / theta("Max", rho)) * p + onsager
            bound = 2.0 * self.constellation.size + 2
            x, v = moved("Clip", -bound, bound), phi * preconditioner.noise + s
            average = average + share * x
        unsettled = 4 * (x - average) * (x - average) / preconditioner.noise
        ratios = [
            2 * preconditioner.squares.over("ReduceMax", 1),
            preconditioner.squares.over("ReduceSum", 1),
        ]
        ratios += [theta, 4 * e.over("ReduceMean", 2), unsettled.over("ReduceMean", 2), unsettled]
        ratios += [
            s / preconditioner.noise,
            preconditioner.noise / v0,
            (average - r) * (average - r) / v0,
        ]
        odds, sharpness, softening = _network(
            [*user_features, *(q / (1 + q) for q in ratios)], network
        )
        trust = odds / (1 + odds) * (100 * user_features[0] - 0.01)("Clip", 0.0, 1.0)
        own, linear = trust * sharpness / (preconditioner.noise + s), (1 - trust) / v0
        slope, curve = own * average + linear * r, own + linear
        llr = self._llrs(self._logits(slope, curve) + prior) - given
        llr = llr / (1 + (trust * softening).over("Unsqueeze", 3) * llr("Abs"))
        llr = self.halves(llr)("Transpose<perm=[0, 1, 3, 4, 2]>")
        self.output("llr", llr("Reshape", np.array([0, 0, 0, -1])))
        self.output("x", self.pairs(slope / curve * self.constellation.half_distance))

    def _user_features(self, v: Value) -> list[Value]:
        unsure = v / (v + 1)
        of_user = [(1 - self.least / v)("Relu"), unsure, v / (v + self.level_energy)]
        coarse = 0 * v + 2 / self.constellation.size
        return [*of_user, unsure.over("ReduceMean", 2), coarse, 0 * v + 8 / (8 + self.size)]

    def _learned_loading(self, user_features: list[Value], weights: np.ndarray) -> Value:
        exponent = 0 * self.size + weights[0]
        for feature, weight in zip(user_features, weights[1:], strict=True):
            exponent = exponent + (2 * feature - 1) * weight
        loading: Value = self.nu * exponent("Clip", -10.0, 10.0)("Exp")
        return loading("Max", self.floor)

    def _loaded(self, loading: Value) -> Preconditioner:
        loading = loading + 0 * self.diagonal
        inverse = self.inverse(loading)
        own = (inverse * self.eye).over("ReduceSum", 1)
        gain, others = (1 - loading * own)("Max", EPS), inverse * (1 - self.eye)
        leak = loading.transposed() * others / gain
        passed = (own * gain - loading @ (others * others)) / (gain * gain)
        noise = (self.nu * passed)("Max", self.least)("Min", MOST_VARIANCE)
        return Preconditioner(self.b @ inverse / gain, leak, leak * leak, noise)

    def _diagonal(self) -> Preconditioner:
        gain = self.diagonal + EPS**2
        leak = self.gram * (self.eye - 1) / gain
        return Preconditioner(self.b / gain, leak, leak * leak, self.least)

    def _logits(self, slope: Value, curve: Value) -> Value:
        slope, curve = (each.over("Unsqueeze", 3) for each in (slope, curve))
        logits: Value = slope * self.levels - curve * (self.levels**2 / 2)
        return logits

    def _posterior(self, x: Value, variance: Value, prior: Value) -> tuple[Value, Value]:
        logits = (self._logits(x / variance, 1 / variance) + prior) / 4
        base = (logits - logits.over("ReduceMax", 3) + 1)("Relu")
        square = base * base
        return self._moments(square * square)

    def _moments(self, weights: Value) -> tuple[Value, Value]:
        sums = weights @ (self.levels[:, None] ** np.arange(3))
        mass, first, second = (sums.pick(3, n) for n in range(3))
        mean = first / mass
        return mean, (second / mass - mean * mean)("Relu")

    def _prior(self) -> tuple[Value, Value]:
        """Return the LLRs by entry, `[B, V, D, bits of an axis]`, and the logits of the levels."""
        bits, axes = self.constellation.bits, self.constellation.axes
        vectors, users = Value(self, "y")("Shape<end=2>"), Value(self, "h")("Shape<start=2, end=3>")
        shape = self.node("Concat<axis=0>", vectors, users, np.array([bits]))
        llr = Value(self, "prior")("Expand", shape)("Clip", -LARGEST_LLR, LARGEST_LLR)
        by_axis = (llr.pick(3, range(n, bits, axes)) for n in range(axes))
        given = self.node("Concat<axis=2>", *by_axis)
        ones = self.labels.T.astype(float)
        return given, given("Min", 0.0) @ ones + (0 - given)("Min", 0.0) @ (1 - ones)

    def _llrs(self, logits: Value) -> Value:
        def mass(which: np.ndarray) -> Value:
            chosen = logits.pick(3, np.flatnonzero(which).tolist())
            top = chosen.over("ReduceMax", 3)
            return top + (chosen - top)("Exp").over("ReduceSum", 3)("Log")

        return self.node("Concat<axis=3>", *(mass(ones) - mass(~ones) for ones in self.labels.T))


def _network(features: list[Value], weights: np.ndarray) -> list[Value]:
    units = weights[:-OUTPUTS].reshape(HIDDEN, -1)
    hidden: Any = units[:, FEATURES]
    for feature, column in zip(features, units.T, strict=False):
        hidden = hidden + (2 * feature - 1).over("Unsqueeze", 3) * column
    raw = hidden("Relu") @ units[:, FEATURES + 1 :] + weights[-OUTPUTS:]
    positive = raw("Clip", -12.0, 12.0)("Exp")
    return [positive.pick(3, n) for n in range(OUTPUTS)]
