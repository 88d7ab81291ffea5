"""The base of every detector that `train.py` can train and export."""

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor, nn

from unfold.apsm.sequences import Domain, Given, LayerSequence, LearnedArray
from unfold.detectors import weights
from unfold.detectors.base import Detector
from unfold.detectors.dispatch import FLOAT64
from unfold.detectors.schedule import Schedule
from unfold.errors import MAX_LAYERS, UnfoldError, one_of, warn, whole_number
from unfold.llr import stage

REGISTERED: dict[str, type["Unfolded"]] = {}


@dataclass(frozen=True)
class Stabilisers:
    """Changes, in training only, that let backprop pass a chaotic iteration.

    `signal_clip` cuts each vector's backward signal, at every layer, to that many times the batch's
    mean norm; zero turns it off. `taper` takes the perturbation to zero at decision boundaries.
    """

    signal_clip: float = 3.0
    taper: bool = True


class Unfolded(Detector):
    """A detector that is trained: a few numbers for each layer, and any other weights.

    A subclass sets `algorithm`, its name in a schedule file; `domains`, the name and range of each
    sequence; and `option_names`, the constructor arguments that it keeps as attributes and that
    a schedule must hold. Its other parameters and buffers are stored as weights.
    `provenance` tells how a loaded detector was trained.

    Args:
        modulation: bpsk, qpsk, 16qam, 64qam or 256qam.
        layers: how many there are, from 1 to 100,000.
        cycles: the layers are so many repeats of one schedule.
        **sequences: for each name in `domains`, a `Spec`, its fields as a dictionary, or a list
            of fixed values, `[layers]`.
    """

    algorithm: ClassVar[str]
    domains: ClassVar[Mapping[str, Domain]] = {}
    option_names: ClassVar[tuple[str, ...]] = ()
    array_names: ClassVar[tuple[str, ...]] = ()  # attributes that are a `LearnedArray`
    plain_options: ClassVar[tuple[str, ...]] = ()  # words and numbers that may be set again
    run_options: ClassVar[tuple[str, ...]] = ()  # constructor arguments that no schedule holds
    any_modulation: ClassVar[bool] = False  # whether the same values serve every modulation
    trains_llrs: ClassVar[bool] = False  # whether it must be trained on its LLRs
    reads_paths: ClassVar[bool] = False  # whether it has `readout_inputs`, and an array `readout`
    _tables: ClassVar[tuple[str, ...]] = ("sequences",)  # attributes that are `Sequences`

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "algorithm" in vars(cls):
            REGISTERED[cls.algorithm] = cls

    def __init__(self, modulation: str, layers: int, cycles: int = 1, **sequences: Given) -> None:
        super().__init__(modulation)
        self.layers = whole_number("layers", layers, 1, MAX_LAYERS)
        if layers % whole_number("cycles", cycles, 1, layers):
            raise UnfoldError(f"{cycles} cycles do not divide {layers} layers; change one of them.")
        self.period = layers // cycles
        self.register_load_state_dict_post_hook(_after_loading)  # type: ignore[no-untyped-call]
        self.provenance: Mapping[str, Any] = {}
        self._own_calibration: Sequence[float] | None = None
        self._frozen_weights: list[str] = []
        self.llr_stabilisers = Stabilisers()  # for a gradient of the LLRs that passes the iterates
        for name in sequences:
            one_of(
                f"setting of {self.algorithm}", name, [*self.domains, *self.option_names, "layers"]
            )
        if missing := [name for name in self.domains if name not in sequences]:
            raise UnfoldError(f"{self.algorithm} needs values for {', '.join(missing)}; add them.")
        self.sequences = Sequences(
            {
                name: LayerSequence(name, sequences[name], domain, layers, cycles)
                for name, domain in self.domains.items()
            }
        )

    def table(self, like: Tensor) -> Tensor:
        """Return the values, `[layers, sequences]`, with the columns in the order of `domains`.

        Args:
            like: a real tensor of any shape, whose type and device the result gets.
        """
        table: Tensor = self.sequences(like) if self.domains else like.new_empty(self.layers, 0)
        return table[: self.layers]

    def training_estimate(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: Stabilisers
    ) -> Tensor:
        """Return the estimate that backprop differentiates, `[B, V, K]`; by default, the exact one.

        Args:
            y: the received vectors, complex `[B, V, N]`.
            h: the channels, complex `[B, N, K]`.
            noise_var: the variance of one complex noise sample, `[B]`, in the units of |y|².
            stabilisers: the run's `signal_clip`, in mean norms, and whether to `taper`.
        """
        return self.estimate(y, h, noise_var)

    def population_estimate(
        self, parameters: Mapping[str, Tensor], y: Tensor, h: Tensor, noise_var: Tensor
    ) -> Tensor:
        """Return the exact estimates, `[P, B, V, K]`, under P stacked sets of parameters."""
        members = zip(*parameters.values(), strict=True)
        return torch.stack(
            [
                torch.func.functional_call(
                    self, dict(zip(parameters, one, strict=True)), (y, h, noise_var)
                )
                for one in members
            ]
        )

    def population_counted(
        self, parameters: Mapping[str, Tensor], y: Tensor, h: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return those estimates, and the counts of `counted` with the same leading axis."""
        return self.population_estimate(parameters, y, h, noise_var), {}

    def untrained(self, layers: int) -> Detector | None:
        """Return the published detector that this one unfolds, to compare with, if there is one.

        Args:
            layers: the number of iterations that it should run.
        """
        return None

    @classmethod
    def serves_any_channel(cls, schedule: Schedule) -> bool:
        """Tell whether these values also suit channels unlike those of their training."""
        return False

    def schedule(self) -> Schedule:
        """Return the values and the weights that the layers use now."""
        schedule, tensors = self._values_only(), self._tensors()
        if not tensors:
            return schedule
        content = weights.packed(tensors)
        learned = self._frozen_weights or any(x.requires_grad for x in tensors.values())
        if learned or content != self._fresh_weights(schedule, 1, {}):
            return replace(schedule, weights=content)
        return schedule  # constants, which the constructor makes again

    def layer_parameters(self) -> dict[str, nn.Parameter]:
        """Return the parameters of the sequences and the arrays, without the weights."""
        others = self._tensors()
        return {name: x for name, x in self.named_parameters() if name not in others}

    def at_start(self) -> Self:
        """Return a frozen copy whose sequences and arrays are as before their training."""
        detector = copy.deepcopy(self).requires_grad_(False)
        for parameter in detector.layer_parameters().values():
            parameter.zero_()
        return detector

    def make_trainable(self, specs: Mapping[str, Any] | None = None, cycles: int = 1) -> Self:
        """Make the values of a loaded detector parameters again. It detects as before.

        Args:
            specs: by name, how a sequence is learned, as in a model's config. By default each layer
                has a parameter.
            cycles: the number of repeats of the schedule, which then share their parameters.
        """
        for table in self._tables:
            for name, sequence in getattr(self, table).items():
                sequence.thaw(name, (specs or {}).get(name), cycles if table == "sequences" else 1)
        for name in self.array_names:
            array: LearnedArray = getattr(self, name)
            array.thaw()
        for name in self._frozen_weights:
            self.get_parameter(name).requires_grad_()
        self.period = self.layers // cycles
        self._freeze()
        return self.train()

    @classmethod
    def from_schedule(cls, schedule: Schedule, **arguments: Any) -> Self:
        """Return the detector with these values, frozen."""
        if schedule.llr is not None:
            raise UnfoldError(f"{cls.algorithm} has no llr calibration; remove it.")
        detector = cls._constructed(schedule, 0, arguments)
        if schedule.weights is not None:
            weights.restore(detector, (*cls._tables, *cls.array_names), schedule.weights)
        elif detector._tensors() and not detector._is_whole(schedule, arguments):
            raise weights.MissingWeights(
                f"The schedule lacks the weights of {cls.algorithm}; load its run's best.ckpt."
            )
        learned = {name: x for name, x in detector._tensors().items() if x.requires_grad}
        detector._frozen_weights = list(learned)
        for parameter in learned.values():
            parameter.requires_grad = False
        detector.provenance, detector._own_calibration = schedule.provenance, schedule.calibration
        if schedule.calibration is not None:
            if not cls.calibrates_llrs:
                raise UnfoldError(f"{cls.algorithm} has no calibration; remove it.")
            detector._stage().network = stage.checked(schedule.calibration)
        return detector.eval()

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        """Beside the values and the weights, a state holds the options and the calibration."""
        super()._save_to_state_dict(state, prefix, keep_vars)
        options = json.dumps({name: getattr(self, name) for name in self.plain_options})
        state[f"{prefix}options_as_text"] = torch.tensor(list(options.encode()))
        if self.calibrates_llrs:
            network = self._stage().network
            state[f"{prefix}llr_stage_network"] = FLOAT64 if network is None else network.clone()

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        text, missing = state.pop(f"{prefix}options_as_text", None), arguments[2]
        values = [key for key in self.state_dict(prefix=prefix) if key.endswith(".values")]
        if text is not None:
            missing += [key for key in values if key not in state]
            for name, value in json.loads(bytes(text.round().long().tolist())).items():
                if name in self.plain_options:
                    setattr(self, name, value)
        elif values and not any(f"{key.removesuffix('values')}raw" in state for key in values):
            warn(f"The state lacks the values of {self.algorithm}; use unfold.load for those.")
        if self.calibrates_llrs and f"{prefix}llr_stage_network" in state:
            network, own = state.pop(f"{prefix}llr_stage_network").tolist(), self._stage().network
            if network != ([] if own is None else own.tolist()):
                self._own_calibration = network or None
                self._stage().network = stage.checked(network) if network else None
        super()._load_from_state_dict(state, prefix, *arguments)

    def _refresh(self) -> None:
        """Work out again all that follows from the options and the values."""
        self._freeze()

    @contextmanager
    def _shortened(self, depth: int) -> Iterator[None]:
        """Run only the first layers for a while."""
        before, self.layers, self.period = (self.layers, self.period), depth, depth
        try:
            yield
        finally:
            self.layers, self.period = before

    def _stage(self) -> stage.LlrStage:
        return cast(stage.LlrStage, self.llr_stage)

    def _tensors(self) -> dict[str, Tensor]:
        return weights.tensors_of(self, (*self._tables, *self.array_names))

    def _values_only(self) -> Schedule:
        schedule = Schedule(
            self.algorithm,
            self.constellation.name,
            {name: getattr(self, name) for name in self.option_names},
            dict(zip(self.domains, self.table(FLOAT64).T.tolist(), strict=True)),
            provenance=self.provenance,
            calibration=self._own_calibration,
            arrays={name: getattr(self, name)(FLOAT64).tolist() for name in self.array_names},
            depth=0 if self.domains else self.layers,
        )
        if (cycles := self.layers // self.period) > schedule.cycles:
            return replace(schedule, provenance={**self.provenance, "cycles": cycles})
        return schedule

    def _is_whole(self, schedule: Schedule, arguments: Mapping[str, Any]) -> bool:
        """Tell whether the constructor alone has given the tensors their values.

        They must not be random, and each learned one must show among the schedule's fields.
        """
        if weights.packed(self._tensors()) != self._fresh_weights(schedule, 1, arguments):
            return False
        for name in (name for name, x in self._tensors().items() if x.requires_grad):
            moved = copy.deepcopy(self).requires_grad_(False)
            moved.get_parameter(name).add_(0.01)
            if moved._values_only() == self._values_only():
                return False
        return True

    @classmethod
    def _fresh_weights(cls, schedule: Schedule, seed: int, arguments: Mapping[str, Any]) -> bytes:
        return weights.packed(cls._constructed(schedule, seed, arguments)._tensors())

    @classmethod
    def _constructed(cls, schedule: Schedule, seed: int, arguments: Mapping[str, Any]) -> Self:
        given = {**arguments, **schedule.options, **schedule.values, **schedule.arrays}
        with torch.random.fork_rng(devices=[]):  # the caller's random numbers stay as they are
            torch.default_generator.manual_seed(0x9E3779B9 + seed)  # unlike a run's seed
            try:
                return cls(schedule.modulation, schedule.layers, **given)
            except TypeError as error:
                raise UnfoldError(
                    f"{cls.algorithm} cannot be built from its schedule ({error}); "
                    f"{weights.UNLISTED}."
                ) from None


def _after_loading(detector: Unfolded, _: object) -> None:
    detector._refresh()


class Sequences(nn.ModuleDict):
    """The sequences of a detector, as the columns of one table."""

    def forward(self, like: Tensor) -> Tensor:
        return torch.stack(
            [sequence().to(like.device, like.dtype) for sequence in self.values()], 1
        )
