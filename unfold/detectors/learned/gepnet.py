"""GEPNet (Kosasih et al., "Graph Neural Network Aided MU-MIMO Detectors", IEEE JSAC, 2022)."""

from collections import deque
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfold.apsm.sequences import POSITIVE, Domain, Given
from unfold.detectors.base import Output
from unfold.detectors.baselines.ep import moved_factors
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.unfolded import Unfolded
from unfold.errors import check_memory
from unfold.system.linear import Linear, gaussian_prior
from unfold.system.problem import Problem

STATE, WIDE, NARROW, ROUNDS = 8, 64, 32, 2
FIRST = 0.2  # of the prior's precision, for the first factors
TAIL = 2  # a logit d below the greatest is put out as TAIL · ln(1 + d / TAIL) below it
PAIRS = 2**14  # of entries, whose messages are worked out together; more would leave the cache


class GepNet(Unfolded, ProblemDetector):
    """Real-valued EP, in which a graph network over the entries gives the levels' posterior.

    A layer keeps the share `damping` of the old natural parameters. All layers share the weights.
    To train in under an hour, it departs from the paper so that it starts as a good EP:

    - the readout scales EP's own logits, beyond each layer's `sharpness`, and adds to them;
    - the first factors are wider than the prior, as in `Ep`, and the damping may be learned;
    - the network sees variances as logarithms;
    - the output's logits get a heavy tail, so that vectors on which EP fails do not rule the loss.

    With `bfloat16`, training passes the messages in that type.
    """

    algorithm = "gepnet"
    takes_any_system = True
    domains: ClassVar[dict[str, Domain]] = {"damping": Domain(0, 1), "sharpness": POSITIVE}

    def __init__(
        self, modulation: str, layers: int, *, bfloat16: bool = False, **sequences: Given
    ) -> None:
        super().__init__(modulation, layers, 1, **sequences)
        self.graph = Graph(self.constellation.size + 1, bfloat16)

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return deque(self.iterate(problem), maxlen=1)[0]

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        return (output.estimate for output in self.layer_outputs(y, h, noise_var))

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Output]:
        for x, logits in self.iterate(self._problem_of(y, h, noise_var)):
            yield Output(self.constellation.to_complex(x), self.constellation.llr(logits), logits)

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        if self.llr_stage.network is not None:
            return super().bit_llrs(y, h, noise_var)
        return self.constellation.llr(self.level_logits(self._problem_of(y, h, noise_var))[1])

    def iterate(self, shared: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each layer's likeliest levels, with the gradient of their mean, and its logits."""
        # For each pair of entries: four matrices, and what backprop keeps of every round's message.
        taped = torch.is_grad_enabled() and (
            shared.b.requires_grad or self.graph.pair.weight.requires_grad
        )
        numbers = 4 + taped * self.layers * ROUNDS * (WIDE + NARROW + 2 * STATE)
        size = numbers * shared.b.numel() * shared.b.shape[-1] * shared.b.element_size()
        check_memory("GEPNet's messages", size, "Use a smaller batch, or fewer users or layers.")
        problem, levels = shared.one_channel_per_vector(), self.constellation.levels(shared.b)
        loading, natural_mean = (FIRST * each for each in gaussian_prior(problem))
        state, memory = self.graph.start(problem), None
        for damping, sharpness in self.table(problem.b):
            linear = Linear.of(problem, (problem.clamp_to_rounding(loading), natural_mean))
            change, state, memory = self.graph(linear, state, memory)
            gain = sharpness * change[..., -1:].clamp(-4, 4).exp()
            logits = gain * _below_top(linear.logits(self.constellation)) + change[..., :-1]
            p = logits.softmax(-1)
            mean = p @ levels
            x = levels[logits.argmax(-1)] + (mean - mean.detach())
            tailed = -TAIL * (_below_top(logits) / -TAIL).log1p()
            yield x.view_as(shared.b), tailed.view(*shared.b.shape, -1)
            loading, natural_mean = moved_factors(linear, p, levels, 1 - damping, 1e-9)


class Graph(nn.Module):
    """The network: a state for each real entry, and a message for each ordered pair of them."""

    def __init__(self, outputs: int, bfloat16: bool) -> None:
        super().__init__()
        self.low_precision = bfloat16
        self.first = nn.Linear(3, STATE)
        self.pair = nn.Linear(2 * STATE + 2, WIDE)
        self.message = _after_wide(STATE).append(nn.ReLU(inplace=True))
        self.memory = nn.GRUCell(STATE + 2, WIDE)
        self.update = nn.Linear(WIDE, STATE)
        self.readout = nn.Sequential(nn.Linear(STATE, WIDE), *_after_wide(outputs))
        for parameter in self.readout[-1].parameters():
            nn.init.zeros_(parameter)

    def start(self, problem: Problem) -> Tensor:
        """Return the first states, `[B, D, STATE]`."""
        state: Tensor = self.first(self._stacked(problem.b, -problem.diagonal, _log(problem.noise)))
        return state

    def forward(
        self, linear: Linear, state: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the readout, the new states, and the GRU's memory."""
        problem, precision = linear.problem, linear.precision.clamp_min(1e-6)
        mean = (linear.likelihood_slope / precision).clamp(-3, 3)
        cavity = self._stacked(2 * mean, _log(problem.noise / precision))
        size = max(1, PAIRS // state.shape[1] ** 2)
        edges, noise = (-4 * problem.gram).to(state), _log(problem.noise).to(state)
        for _ in range(ROUNDS):
            parts = zip(state.split(size), edges.split(size), noise.split(size), strict=True)
            received = torch.cat([self._received(*part) for part in parts])
            memory = self.memory(torch.cat([received, cavity], -1).flatten(0, 1), memory)
            state = self.update(memory).view_as(state)
        return 2 * self.readout(state)[:, None].to(mean), state, memory

    def _received(self, state: Tensor, edges: Tensor, noise: Tensor) -> Tensor:
        """Sum each entry's messages. Their first layer is linear, so it is taken in its parts."""
        weight, low = self.pair.weight, self.low_precision and self.training
        own = state @ weight[:, :STATE].T + noise * weight[:, -1] + self.pair.bias
        other = state @ weight[:, STATE:-2].T
        own, other, edges, gain = (
            x.bfloat16() if low else x for x in (own, other, edges, weight[:, -2].contiguous())
        )
        with torch.autocast(state.device.type, torch.bfloat16, enabled=low):
            messages = self.message(
                (edges[..., None] * gain).add_(own[:, :, None]).add_(other[:, None])
            )
        others = 1 - torch.eye(state.shape[1], dtype=state.dtype, device=state.device)
        summed: Tensor = (messages * others[..., None]).sum(2)
        return summed

    def _stacked(self, *features: Tensor) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*features), -1)[:, 0].to(self.first.weight)


def cross_entropy(output: Output, batch: Any, detector: Unfolded) -> Tensor:
    """Return the paper's loss: the cross-entropy of the levels."""
    assert output.logits is not None
    sent = detector.constellation.index(detector.constellation.to_real(batch.s)).long()
    return nn.functional.cross_entropy(output.logits.flatten(0, -2), sent.flatten())


def _after_wide(outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.ReLU(inplace=True),
        nn.Linear(WIDE, NARROW),
        nn.ReLU(inplace=True),
        nn.Linear(NARROW, outputs),
    )


def _below_top(logits: Tensor) -> Tensor:
    return logits - logits.amax(-1, keepdim=True)


def _log(variance: Tensor) -> Tensor:
    """Return an input of about unit size. Past the clamp, EP's own logits decide."""
    return (variance.log() / 2 + 2).clamp(-1.3, 2)
