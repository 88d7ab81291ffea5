"""The guided search as a detector."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.apsm.sequences import LearnedArray
from unfold.channels.link import Batch
from unfold.detectors.apsm.soft.detector import FIRST_LOADS, ApsmSoft, with_unit_shares
from unfold.detectors.apsm.soft.layer import State, layer
from unfold.detectors.apsm.soft.preconditioner import Preconditioner, Start, learned_loading
from unfold.detectors.dispatch import Values
from unfold.detectors.guided import look_ahead, two_users
from unfold.detectors.guided.loss import searched
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import whole_number
from unfold.llr import stage
from unfold.llr.list_readout import ReadoutInputs
from unfold.native.call import Kernel
from unfold.system.linear import Linear
from unfold.system.prior import Prior
from unfold.system.problem import Problem
from unfold.system.tree import k_best

FEW_USERS = 4  # up to so many, guidance gains nothing; native/weights.h has the same number
MOST_PATHS = 1024


class ApsmGuided(Unfolded):
    """K-best with `paths` paths, whose look-ahead a few soft APSM layers choose for each vector.

    K-best ranks a partial path as if the undecided entries were Gaussian with zero mean. Here the
    layers and the network `guide` give each entry a Gaussian of its own (`look_ahead.py`), and are
    trained to keep the true path alive (`loss.py`). A network gives the LLRs. With up to four
    users the layers are skipped, and another network serves; `readout` has both, that one last.
    With three or four users the search has `paths_of_few` paths. Two users need neither a search
    nor a network (`two_users.py`).

    The LLRs are exactly extrinsic, because the search does not see the prior. The prior weighs the
    paths afterwards, and sharpens the look-ahead with which each entry's interference is cancelled.
    """

    algorithm = "apsm_guided"
    any_modulation = takes_prior = mixes_modulations = takes_any_system = True
    trains_llrs = reads_paths = True
    domains = ApsmSoft.domains
    option_names = plain_options = ("paths", "paths_of_few")
    array_names = ("loads", "guide", "readout")
    run_options = ("backend",)

    def __init__(
        self,
        modulation: str,
        layers: int,
        *,
        paths: int = 16,
        paths_of_few: int = 32,
        loads: Sequence[float] | None = None,
        guide: Sequence[float] | None = None,
        readout: Sequence[float] | None = None,
        backend: str = "auto",
        **sequences: Any,
    ) -> None:
        super().__init__(modulation, layers, **sequences)
        self.paths = whole_number("paths", paths, 1, MOST_PATHS)
        self.paths_of_few = whole_number("paths_of_few", paths_of_few, 1, MOST_PATHS)
        self.loads = LearnedArray("loads", loads, torch.tensor(FIRST_LOADS[0], dtype=torch.float64))
        self.guide = LearnedArray("guide", guide, look_ahead.starting_network())
        self.readout = LearnedArray("readout", readout, stage.shipped("kbest").repeat(2))
        self._choose_backend(backend)
        self._freeze()

    @classmethod
    def serves_any_channel(cls, schedule: Schedule) -> bool:
        return ApsmSoft.serves_any_channel(schedule)

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        if kernel := self._serving_kernel(y, h, noise_var):
            return kernel.estimate(y, h, noise_var)
        with torch.no_grad():
            if self._needs_no_search(h):
                return two_users.estimate(y, h, noise_var, self.constellation)
            problem = self._problem_of(y, h, noise_var)
            found = k_best(self.gaussians(problem)[1], self.constellation, self._paths(h.shape[2]))
        best = found.paths[:, :, 0].view_as(problem.b)
        return self.constellation.to_complex(problem.propagate_nan(best))

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self.extrinsic_llrs(y, h, noise_var, None)

    def extrinsic_llrs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None
    ) -> Tensor:
        if kernel := self._serving_kernel(y, h, noise_var, prior, *self._learned()):
            return kernel.llrs(y, h, noise_var, prior)
        if self._needs_no_search(h):
            llr = two_users.llrs(y, h, noise_var, self.constellation, prior)
        else:
            net_inputs = self.readout_inputs(y, h, noise_var, prior)
            llr = net_inputs.llr(self.readout(net_inputs.plain).chunk(2)[h.shape[2] <= FEW_USERS])
        llr = llr + 0 * sum(x.sum() for x in self._learned())  # few users leave some unused
        return llr.reshape(*y.shape[:2], *llr.shape[2:])

    def readout_inputs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None = None, k: int = 0
    ) -> ReadoutInputs:
        """Return what the readout is given, for `[B · V, 1]` vectors; `k` overrides the paths."""
        constellation, k = self.constellation, k or self._paths(h.shape[2])
        lmmse, ahead, layers = self.gaussians(self._problem_of(y, h, noise_var))
        found, known = k_best(ahead, constellation, k), None
        if prior is not None:
            problem, half_distance = ahead.problem, constellation.half_distance
            known = Prior.of(prior.flatten(0, 1)[:, None].to(problem.b), constellation)
            in_half_distances = (
                ahead.loading * half_distance**2 / problem.noise,
                ahead.natural_mean * half_distance / problem.noise,
            )
            ahead = self._solved(
                problem, *look_ahead.with_prior(*in_half_distances, known.logits, constellation)
            )
        return ReadoutInputs.of(constellation, found, k, (lmmse, ahead, layers), known)

    def gaussians(self, shared: Problem, *, always: bool = False) -> tuple[Linear, Linear, Linear]:
        """Return LMMSE, the look-ahead and the layers' estimate, with each vector on its own.

        For few users all three are LMMSE, unless the layers are `always` to run.
        """
        problem, constellation = shared.one_channel_per_vector(), self.constellation
        lmmse = Linear.of(problem)
        if shared.b.shape[-1] <= FEW_USERS * shared.axes and not always:
            return lmmse, lmmse, lmmse
        start = Start.of(
            Preconditioner.loaded(shared, constellation, shared.uniform_loading), constellation
        )
        user_features = start.user_features(shared, constellation)
        table = with_unit_shares(self.table(shared.b))
        loading = learned_loading(shared, constellation, user_features, self.loads(shared.b))
        preconditioner = Preconditioner.loaded(shared, constellation, loading)
        state = State(start.r, start.v)
        r = v = torch.zeros_like(start.r)
        for values in table:
            state = layer(state, values, preconditioner, constellation, None)
            r, v = r + values[-1] * state.x, v + values[-1] * state.v
        guide = self.guide(shared.b)
        chosen = look_ahead.look_ahead(
            Start(r, v), start, user_features, state, guide, constellation
        )
        r, v, precision, natural_mean = (x.flatten(0, 1)[:, None] for x in (r, v, *chosen))
        own, none = problem.noise / (v * constellation.half_distance**2), torch.zeros_like(r)
        layers = replace(
            lmmse,
            loading=none,
            natural_mean=none,
            mean=r * constellation.half_distance,
            precision=own,
        )
        return lmmse, self._solved(problem, precision, natural_mean), layers

    def untrained(self, layers: int) -> "ApsmGuided":
        return self.at_start()

    @torch.no_grad()
    def diagnostics(self, y: Tensor, h: Tensor, noise_var: Tensor, s: Tensor) -> dict[str, float]:
        loss, ahead = searched(Batch(y, h, noise_var, s), self)
        paths = k_best(ahead, self.constellation, self._paths(h.shape[2])).paths
        sent = self.constellation.to_real(s).flatten(0, 1)[:, None, None]
        kept = ((paths - sent).abs() < self.constellation.half_distance).all(-1).any(-1)
        return {"true_paths_lost": 1 - float(kept.float().mean()), "survival_loss": float(loss)}

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel:
        table, weights, _ = self._values(like)
        settings = {"paths": self.paths, "paths_of_few": self.paths_of_few}
        return Kernel("guided", self.constellation, settings, table, weights)

    def _solved(self, problem: Problem, precision: Tensor, natural_mean: Tensor) -> Linear:
        half_distance = self.constellation.half_distance
        loading = problem.clamp_to_rounding(precision * problem.noise / half_distance**2)
        return Linear.of(problem, (loading, natural_mean * problem.noise / half_distance))

    def _needs_no_search(self, h: Tensor) -> bool:
        """A subclass that replaces a step of the search keeps the search."""
        return h.shape[2] == 2 and self.is_as_declared("takes_any_system")

    def _paths(self, users: int) -> int:
        return self.paths_of_few if 2 < users <= FEW_USERS else self.paths

    def _layer_values(self, like: Tensor) -> Values:
        table = with_unit_shares(self.table(like))
        table = torch.nn.functional.pad(table, (0, 1))  # all are of the first stage
        weights = torch.cat([getattr(self, name)(like) for name in self.array_names])
        return Values(table.detach(), weights.detach())
