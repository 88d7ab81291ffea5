"""Which of the gradient stages suit a detector."""

from torch.nn.parameter import is_lazy

from unfold.detectors.apsm.soft.detector import ApsmSoft
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.runs.config import Config
from unfold.training.optimizers import check_optimizer
from unfold.training.settings import Training


def check_stages(training: Config, settings: Training, detector: Unfolded) -> None:
    """Refuse a stage that cannot run, and leave out the smoothed one where it cannot help."""
    for name, stage in settings.stages.items():
        check_optimizer(name, stage)
    if soft := isinstance(detector, ApsmSoft):
        if settings.backprop.loss in ("mse", "log_mse"):
            raise UnfoldError(f"{detector.algorithm} needs training.backprop.loss=bce.")
        if settings.judge == "auto" and not settings.by_information:
            training["judge"] = "information"
    if not settings.smoothed.steps:
        return
    own = detector.layer_parameters()
    weights = sum(
        x.numel()
        for name, x in detector.named_parameters()
        if name not in own and not is_lazy(x) and x.requires_grad
    )
    if soft or (settings.by_information and settings.backprop.steps):
        print("Leaving out the smoothed stage, which counts symbol errors and cannot train LLRs.")
        training["smoothed"]["steps"] = 0
    elif not own and not settings.backprop.steps:
        raise UnfoldError(
            f"The smoothed stage cannot train the weights of {detector.algorithm}; "
            "use training=backprop."
        )
    elif not own:
        print("Leaving out the smoothed stage, which cannot train the weights of a network.")
        training["smoothed"]["steps"] = 0
    elif weights:
        print(f"The smoothed stage trains the sequences, and leaves {weights:,} weights alone.")
