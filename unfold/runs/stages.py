"""Which of the gradient stages suit a detector."""

from torch.nn.parameter import is_lazy

from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.runs.config import Config
from unfold.training.optimizers import check_optimizer
from unfold.training.settings import Training


def stage_changes(settings: Training, detector: Unfolded) -> Config:
    """Refuse a stage that cannot run, and return the keys that suit the rest to the detector."""
    for name, stage in settings.stages.items():
        check_optimizer(name, stage, detector.parameters())
    changes: Config = {}
    if soft := detector.trains_llrs:
        if settings.backprop.loss in ("mse", "log_mse"):
            raise UnfoldError(f"{detector.algorithm} needs training.backprop.loss=bce.")
        if settings.judge == "auto" and not settings.by_information:
            changes["training.judge"] = "information"
    if not settings.smoothed.steps:
        return changes
    own = detector.layer_parameters()
    others = (x for name, x in detector.named_parameters() if name not in own)
    weights = sum(x.numel() for x in others if not is_lazy(x) and x.requires_grad)
    if soft or (settings.by_information and settings.backprop.steps):
        print("Leaving out the smoothed stage: its evolution strategies cannot train LLRs.")
        changes["training.smoothed.steps"] = 0
    elif not own and not settings.backprop.steps:
        raise UnfoldError(
            f"The smoothed stage cannot train the weights of {detector.algorithm}; "
            "use training=backprop."
        )
    elif not own:
        print("Leaving out the smoothed stage: its evolution strategies cannot train a network.")
        changes["training.smoothed.steps"] = 0
    elif weights:
        print(f"The smoothed stage trains the sequences, and leaves {weights:,} weights alone.")
    if "training.smoothed.steps" in changes and not settings.backprop.steps:
        raise UnfoldError("That leaves no steps; use training=backprop.")
    return changes
