"""A user's detector with a network, as docs/guides/extend.md has it, and variants of it."""

import torch
from torch import nn

from unfold.apsm.sequences import POSITIVE
from unfold.detectors.gaussian import GaussianDetector
from unfold.detectors.unfolded import Unfolded


class Denoised(Unfolded, GaussianDetector):
    algorithm = "denoised"
    domains = {"step": POSITIVE}  # noqa: RUF012

    def __init__(self, modulation, layers, **sequences):
        super().__init__(modulation, layers, **sequences)
        self.net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

    def iterate(self, problem):
        x = torch.zeros_like(problem.b)
        for (step,) in self.table(x):
            r = x - step * problem.residual(x)[1]
            yield r, problem.noise_var
            x = r + 0.1 * self.net(r.reshape(-1, 1).float()).view_as(r)


class Awkward(Unfolded, GaussianDetector):
    """No sequences; statistics, dropout, and tensors that are lazy, tied, complex or not kept."""

    algorithm = "awkward"
    option_names = ("width",)

    def __init__(self, modulation, layers, width=4):
        super().__init__(modulation, layers)
        self.width = width
        self.net = nn.Sequential(
            nn.LazyLinear(width), nn.BatchNorm1d(width), nn.Dropout(0.1), nn.Linear(width, 1)
        )
        self.tied = self.net[3].bias
        self.turn = nn.Parameter(torch.randn(1, dtype=torch.complex128))
        self.register_buffer("jitter", torch.randn(1), persistent=False)

    def iterate(self, problem):
        x = torch.zeros_like(problem.b)
        for _ in range(self.layers):
            x = x - (0.5 + 0.02 * (self.jitter + self.turn.abs().float())) * problem.residual(x)[1]
            x = x + 0.02 * (self.net(x.reshape(-1, 1)).view_as(x) + self.tied)
            yield x, problem.noise_var


class Forgetful(Denoised):
    algorithm = "forgetful"

    def __init__(self, modulation, layers, **sequences):
        super().__init__(modulation, layers, **sequences)
        self.gain = 1 + torch.rand(())  # neither a parameter nor a buffer

    def iterate(self, problem):
        return ((r * self.gain, variance) for r, variance in super().iterate(problem))


class Constant(Unfolded, GaussianDetector):
    algorithm = "constant"
    domains = {"step": POSITIVE}  # noqa: RUF012

    def __init__(self, modulation, layers, **sequences):
        super().__init__(modulation, layers, **sequences)
        self.register_buffer("one", torch.ones(1))

    def iterate(self, problem):
        yield self.table(problem.b)[0] * self.one * problem.b, problem.noise_var


def absolute_error(output, batch, detector):
    return (output.estimate - batch.s).abs().mean()


def no_number(output, batch, detector):
    return output.estimate.abs()


class Optioned(Unfolded, GaussianDetector):
    """Capitals in its names, and options of any kind."""

    algorithm = "Optioned"
    domains = {"Step": POSITIVE}  # noqa: RUF012
    option_names = ("Extra", "kind")

    def __init__(self, modulation, layers, Extra=None, kind="ReLU", **sequences):
        super().__init__(modulation, layers, **sequences)
        self.Extra, self.kind = Extra, kind

    def iterate(self, problem):
        x = torch.zeros_like(problem.b)
        for (step,) in self.table(x):
            x = x - step * problem.residual(x)[1]
            yield x, problem.noise_var


class Unstorable(Optioned):
    algorithm = "unstorable"

    def __init__(self, modulation, layers, Extra=torch.float32, **more):
        super().__init__(modulation, layers, Extra, **more)


class Restless(Denoised):
    """Dropout, a spectral norm, and buffers that training changes: one not kept, one None first."""

    algorithm = "restless"

    def __init__(self, modulation, layers, **sequences):
        super().__init__(modulation, layers, **sequences)
        nn.utils.parametrizations.spectral_norm(self.net[0])
        nn.utils.spectral_norm(self.net[2])
        self.net.insert(2, nn.Dropout(0.3))
        self.register_buffer("level", torch.ones(()), persistent=False)
        self.register_buffer("phase", None)

    def iterate(self, problem):
        if self.training:
            self.level = 0.9 * self.level + 0.1 * problem.b.detach().abs().mean()
            self.phase = torch.polar(torch.ones(1), self.level[None])
        gain = 1 if self.phase is None else 1 + 0.01 * self.phase.imag
        return ((r * gain, self.level * variance) for r, variance in super().iterate(problem))


class OnlyEstimate(Unfolded):
    algorithm = "only_estimate"
    domains = {"step": POSITIVE}  # noqa: RUF012

    def estimate(self, y, h, noise_var):
        return self.table(noise_var).mean() * y @ h.conj()

    def bit_llrs(self, y, h, noise_var):
        raise NotImplementedError("none yet")
