"""A detector that logs, on each rank, the data and the parameters of every training step."""

from pathlib import Path

import torch

from unfold.detectors.apsm.detector import Apsm


class RankSpy(Apsm):
    def _log(self, y):
        values = ",".join(map(repr, torch.cat(list(self.parameters())).tolist()))
        with Path(f"rank{torch.distributed.get_rank()}.log").open("a") as file:
            print(y.real.sum().item(), values, file=file)

    def training_estimate(self, y, *rest):
        self._log(y)
        return super().training_estimate(y, *rest)

    def population_estimate(self, parameters, y, *rest):
        self._log(y)
        return super().population_estimate(parameters, y, *rest)
