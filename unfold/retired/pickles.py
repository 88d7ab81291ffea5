"""Complete the detectors that an earlier release has pickled. Importing this turns that on."""

from typing import Any

from torch import nn

from unfold.apsm.sequences import LayerSequence
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.base import Detector
from unfold.detectors.baselines.kbest import KBest
from unfold.detectors.baselines.sionna_ep import SionnaEp
from unfold.detectors.baselines.sionna_kbest import SionnaKBest
from unfold.detectors.baselines.zf import ZeroForcing
from unfold.detectors.dispatch import FLOAT64
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.search.base import Searching
from unfold.detectors.unfolded import Stabilisers, Unfolded, _after_loading
from unfold.llr import stage


def _restore_sequence(it: Any, state: dict[str, Any]) -> None:
    nn.Module.__setstate__(it, {"thawed": False} | state)
    it._parameters.setdefault("offset", None)


def _restore_detector(it: Any, state: dict[str, Any]) -> None:
    nn.Module.__setstate__(it, state)
    own = vars(it)
    if "_blocks" in own and isinstance(it, ProblemDetector):  # Release 0.1 ran Sionna's.
        it.__class__ = SionnaKBest if isinstance(it, KBest) else SionnaEp  # type: ignore[assignment]
    if isinstance(it, ProblemDetector) and "llr_stage" not in own:
        it.llr_stage = _stage_of(it, own.pop("network", None))
    if isinstance(it, KBest) and "list_readout" not in own:  # It keeps the LLRs that it had.
        it.list_readout, it._first_weights = stage.shipped("kbest"), FLOAT64
    if isinstance(it, Unfolded) and "_own_calibration" not in own:
        own.setdefault("provenance", {})
        own |= {"_own_calibration": own.get("calibration"), "_frozen_weights": []}
        it.llr_stabilisers = Stabilisers()
    if "_frozen_table" in own or (
        isinstance(it, Unfolded) and "_frozen" in own and "backend" in own
    ):
        del own["_frozen_table" if "_frozen_table" in own else "_frozen"]
        it.register_load_state_dict_post_hook(_after_loading)
        it._freeze()


def _stage_of(it: Any, network: Any) -> stage.LlrStage:
    """Until release 0.3, a detector held the network itself, or had none."""
    if isinstance(it, ZeroForcing):
        return ZeroForcing(it.constellation.name).llr_stage
    if isinstance(it, Apsm):
        usual = stage.shipped(it._usual_network)
        return stage.LlrStage(usual if network is None else network, inverse_free=True)
    return stage.LlrStage(network, isinstance(it, Searching) and it.inverse_free)


LayerSequence.__setstate__ = _restore_sequence  # type: ignore[method-assign]
Detector.__setstate__ = _restore_detector  # type: ignore[method-assign]
