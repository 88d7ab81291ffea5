"""The soft APSM as a detector: its values, its back ends, and the loop over its layers."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.apsm.sequences import NON_NEGATIVE, POSITIVE, REAL, Domain, LearnedArray
from unfold.detectors.apsm.signals import clip_signal
from unfold.detectors.apsm.soft.layer import State, layer
from unfold.detectors.apsm.soft.preconditioner import (
    USER_FEATURES,
    Preconditioner,
    Start,
    learned_loading,
)
from unfold.detectors.apsm.soft.reach import needs_inverse
from unfold.detectors.apsm.soft.readout import Belief, starting_network
from unfold.detectors.base import Output
from unfold.detectors.dispatch import Values
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import MAX_LAYERS, one_of, warn, whole_number
from unfold.native import call
from unfold.system.prior import LARGEST_LLR, level_logits
from unfold.system.problem import Problem
from unfold.system.whitening import is_eager_cpu

FIRST_LOADS = [[1.2, 0, -1, 0, 0, 0, 0], [1.9, 0, -1, 0, 0, 0, 0]]


def with_unit_shares(table: Tensor) -> Tensor:
    """Return the layers' values, with the last column, `share`, scaled to a sum of one."""
    return torch.cat([table[:, :-1], table[:, -1:] / table[:, -1].sum()], 1)


class ApsmSoft(Unfolded):
    """Superiorized APSM layers whose perturbation points to the posterior mean (`layer.py`).

    It borrows the variances, the damping and the loaded inverse from EP, and the Onsager term from
    AMP. Its cost is not one fixed convex function and its perturbations do not die out, so the
    paper's theorem does not cover it.

    With the `metric` "gram" it starts from LMMSE, and factorises twice more for each channel: for
    the layers before `switch`, and for the rest. `loads` has the weights of both stages' loadings.
    With "diagonal" it starts from the matched filter, and factorises nothing. `share` is each
    iterate's weight in the average that `readout.py` turns into LLRs, with the network `readout`.

    Given a prior, an LLR is the posterior less the prior, and is not exactly extrinsic: a bit's own
    prior steers the layers, and part of it comes back. Behind a decoder that loses fewer blocks
    than withholding priors does at twice the time; see docs/reference/results.md.
    """

    algorithm = "apsm_soft"
    any_modulation = takes_prior = mixes_modulations = takes_any_system = trains_llrs = True
    domains: ClassVar[Mapping[str, Domain]] = {
        "mu": Domain(0, 2, closed=False),
        "beta": Domain(0, 100),
        "tau": Domain(1e-3, 1e3),
        "rho": Domain(1e-9, 100),
        "delta": REAL,
        "epsilon": Domain(0, 1),
        "omega": REAL,
        "phi": Domain(1e-3, 1e3),
        "share": POSITIVE,
    }
    option_names = plain_options = ("metric", "switch")
    run_options = ("backend", "signal_clip")
    array_names = ("loads", "readout")

    def __init__(
        self,
        modulation: str,
        layers: int,
        *,
        metric: str = "gram",
        switch: int = 3,
        loads: Sequence[float] | None = None,
        readout: Sequence[float] | None = None,
        signal_clip: float = 0,
        backend: str = "auto",
        **sequences: Any,
    ) -> None:
        super().__init__(modulation, layers, **sequences)
        self.metric = one_of("metric", metric, ("gram", "diagonal"))
        self.switch = whole_number("switch", switch, 0, MAX_LAYERS)
        self.signal_clip = NON_NEGATIVE.check("signal_clip", signal_clip)
        self._choose_backend(backend)
        if self.inverse_free:
            self._refuse_mixing("The soft APSM with no inverse")
        first_loads = torch.tensor(FIRST_LOADS, dtype=torch.float64).flatten()
        self.loads = LearnedArray("loads", loads, first_loads, learn=not self.inverse_free)
        self.readout = LearnedArray("readout", readout, starting_network())
        self._freeze()

    @classmethod
    def serves_any_channel(cls, schedule: Schedule) -> bool:
        return bool(schedule.trained_with("training", "mix"))

    def is_inverse_free(self) -> bool:
        return self.metric == "diagonal"

    inverse_free = property(is_inverse_free)

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        self._check_channels(h, noise_var)
        if kernel := self._serving_kernel(y, h, noise_var, *self._learned()):
            return kernel.estimate(y, h, noise_var)
        problem = self._problem_of(y, h, noise_var)
        return self.constellation.to_complex(self._belief(problem).estimate(self.constellation))

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self.extrinsic_llrs(y, h, noise_var, None)

    def extrinsic_llrs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None
    ) -> Tensor:
        self._check_channels(h, noise_var)
        constellation = self.constellation
        if kernel := self._serving_kernel(y, h, noise_var, prior, *self._learned()):
            return kernel.llrs(y, h, noise_var, prior)
        problem = self._problem_of(y, h, noise_var)
        if prior is None:
            return self._belief(problem).llr(constellation, None, 0)
        prior = prior.to(problem.b).clamp(-LARGEST_LLR, LARGEST_LLR)
        logits = level_logits(prior, constellation).movedim(-1, 0).contiguous()
        return self._belief(problem, logits).llr(constellation, logits, prior)

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        """Yield the iterates, and in the place of the last, the estimate."""
        problem = self._problem_of(y, h, noise_var)
        for n, (state, belief) in enumerate(self._beliefs(problem), 1):
            x = state.x * self.constellation.half_distance
            yield self.constellation.to_complex(
                x if n < self.layers else belief().estimate(self.constellation)
            )

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Output]:
        constellation = self.constellation
        for _, read in self._beliefs(self._problem_of(y, h, noise_var)):
            belief = read()
            x = constellation.to_complex(belief.estimate(constellation))
            yield Output(x, belief.llr(constellation, None, 0))

    def untrained(self, layers: int) -> "ApsmSoft":
        return self.at_start()

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> call.Kernel:
        name = "soft_inverse_free" if self.inverse_free else "soft"
        return call.Kernel(name, self.constellation, {}, *self.kernel_arrays(like))

    def kernel_arrays(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the table, with each layer's stage as a last column; and all other weights."""
        table, weights, _ = self._values(like)
        assert weights is not None
        return table, weights

    def _layer_values(self, like: Tensor) -> Values:
        stage = torch.arange(self.layers, device=like.device)[:, None] >= self.switch
        table = torch.cat([with_unit_shares(self.table(like)), stage], 1)
        return Values(table.detach(), torch.cat([self.loads(like), self.readout(like)]).detach())

    def _start(
        self, problem: Problem, prior: Tensor | None = None
    ) -> tuple[Start, Tensor, Preconditioner | None]:
        """Return the linear estimate, the user features, and any one preconditioner for all."""
        if self.inverse_free:
            preconditioner = Preconditioner.diagonal(problem, self.constellation)
        else:
            preconditioner = Preconditioner.loaded(
                problem, self.constellation, problem.uniform_loading
            )
        plain = Start.of(preconditioner, self.constellation)
        start = plain if prior is None else Start.of(preconditioner, self.constellation, prior)
        return (
            start,
            plain.user_features(problem, self.constellation),
            preconditioner if self.inverse_free else None,
        )

    def _beliefs(
        self, problem: Problem, prior: Tensor | None = None
    ) -> Iterator[tuple[State, Callable[[], Belief]]]:
        """Yield each layer's state, and a function that reads out the layers so far."""
        start, user_features, preconditioner = self._start(problem, prior)
        state, loads = State(start.r, start.v), self.loads(problem.b).view(-1, 1 + USER_FEATURES)
        total = problem.propagate_nan(torch.zeros_like(start.r))
        table = with_unit_shares(self.table(problem.b))
        shares, network = table[:, -1].cumsum(0), self.readout(problem.b)

        def read(
            preconditioner: Preconditioner, state: State, total: Tensor, share: Tensor
        ) -> Belief:
            return Belief.of(start, user_features, preconditioner, state, total / share, network)

        for n, values in enumerate(table):
            if preconditioner is None or (n == self.switch and not self.inverse_free):
                weights = loads[int(n >= self.switch)]
                loading = learned_loading(problem, self.constellation, user_features, weights)
                preconditioner = Preconditioner.loaded(problem, self.constellation, loading)
            state = layer(state, values, preconditioner, self.constellation, prior)
            if self.signal_clip:
                state = State(*(clip_signal(x, self.signal_clip) for x in vars(state).values()))
            total = torch.addcmul(total, values[-1], state.x)
            yield state, partial(read, preconditioner, state, total, shares[n])

    def _belief(self, problem: Problem, prior: Tensor | None = None) -> Belief:
        return deque(self._beliefs(problem, prior), maxlen=1)[0][1]()

    def _is_chaotic(self, *, of_llrs: bool) -> bool:
        return self.is_inverse_free()

    def _check_channels(self, h: Tensor, noise_var: Tensor) -> None:
        checkable = self._frozen_values and is_eager_cpu(h)
        if self.inverse_free and checkable and needs_inverse(h, noise_var, self.constellation):
            warn(
                "These users interfere too much for a detector with no inverse, which may then be "
                'worse than LMMSE; use unfold.load("soft").'
            )
