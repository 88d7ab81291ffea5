"""The base of every detector that `train.py` can train and export."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from unfold.apsm.sequences import Domain, Given, LayerSequence
from unfold.detectors.base import Detector
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.schedule import Schedule
from unfold.errors import MAX_LAYERS, UnfoldError, one_of, whole_number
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
    """A detector whose layers differ only in a few numbers.

    A subclass sets `algorithm`, its name in a schedule file; `domains`, the name and range of each
    sequence; and `option_names`, the constructor arguments that it keeps as attributes and that
    a schedule must hold. `provenance` tells how a loaded detector was trained.
    """

    algorithm: ClassVar[str]
    domains: ClassVar[Mapping[str, Domain]]
    option_names: ClassVar[tuple[str, ...]] = ()
    array_names: ClassVar[tuple[str, ...]] = ()  # attributes that are a `LearnedArray`
    any_modulation: ClassVar[bool] = False  # whether the same values serve every modulation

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
        self.provenance: Mapping[str, Any] = {}
        self._own_calibration: Sequence[float] | None = None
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
        """Return the values, `[layers, sequences]`, with the type and device of the real `like`."""
        table: Tensor = self.sequences(like)
        return table

    def training_estimate(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: Stabilisers
    ) -> Tensor:
        """Return the estimate that backprop differentiates; by default, the exact one."""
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
        """Return the published detector that this one unfolds, to compare with, if there is one."""
        return None

    def schedule(self) -> Schedule:
        """Return the values that the layers use now."""
        like = torch.empty(0, dtype=torch.float64)
        columns = self.table(like).T.tolist()
        options = {name: getattr(self, name) for name in self.option_names}
        values = dict(zip(self.domains, columns, strict=True))
        arrays = {name: getattr(self, name)(like).tolist() for name in self.array_names}
        return Schedule(
            self.algorithm,
            self.constellation.name,
            options,
            values,
            calibration=self._own_calibration,
            arrays=arrays,
        )

    def at_start(self) -> Self:
        """Return a frozen copy with the values from which this detector's training started."""
        detector = copy.deepcopy(self).requires_grad_(False)
        for parameter in detector.parameters():
            parameter.zero_()
        return detector

    @classmethod
    def from_schedule(cls, schedule: Schedule, **arguments: Any) -> Self:
        """Return the detector with these values, frozen."""
        if schedule.llr is not None:
            raise UnfoldError(f"{cls.algorithm} has no llr calibration; remove it.")
        arguments |= {**schedule.options, **schedule.values, **schedule.arrays}
        detector = cls(schedule.modulation, schedule.layers, **arguments)
        detector.provenance, detector._own_calibration = schedule.provenance, schedule.calibration
        if schedule.calibration is not None:
            if not isinstance(detector, ProblemDetector):
                raise UnfoldError(f"{cls.algorithm} has no calibration; remove it.")
            detector.llr_stage.network = stage.checked(schedule.calibration)
        return detector


class Sequences(nn.ModuleDict):
    """The sequences of a detector, as the columns of one table."""

    def forward(self, like: Tensor) -> Tensor:
        return torch.stack(
            [sequence().to(like.device, like.dtype) for sequence in self.values()], 1
        )
