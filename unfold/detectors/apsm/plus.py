"""The APSM detector with inertia, a tapered perturbation, a step cap and a metric."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from unfold.apsm.sequences import LARGEST, POSITIVE, Domain
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.layers import METRICS
from unfold.errors import MAX_LAYERS, one_of, whole_number


class ApsmPlus(Apsm):
    """From x = x₋ = 0, each layer computes

        u  = x + γ (x − x₋),  d = P_S(u) − u
        z  = u + β perturb(u, layer) clip((1 − |d| / a) / w, 0, 1)
        x' = clip(z − μ min(Θ / gᵀMg, c) M g, −a_max, a_max)

    with the hooks, Θ and g as in `Apsm`, a the distance from a level to its boundary, w the `taper`
    and c the `cap`. With G scaled to a mean diagonal of one, M is I, diag(G)⁻¹ or
    (G + `load` diag(G))⁻¹ for the `metric` "identity", "diagonal" or "gram". Only the last needs a
    factorisation.

    If `best_every` is m > 0, every m-th iterate and the last are sliced, and the output is the one
    whose slice has the least residual.
    """

    algorithm = "apsm_plus"
    domains: ClassVar[Mapping[str, Domain]] = {
        **Apsm.domains,
        "gamma": Domain(0, 1.25),
        "cap": POSITIVE,
        "taper": Domain(1e-9),
    }
    option_names = (*Apsm.option_names, "metric", "load", "best_every")
    plain_options = (*option_names, "curve")
    _usual_network = "apsm_plus"

    def __init__(
        self,
        modulation: str,
        layers: int,
        *,
        metric: str = "diagonal",
        load: float = 0.12,
        best_every: int = 1,
        **arguments: Any,
    ) -> None:
        super().__init__(modulation, layers, **arguments)
        self.metric = one_of("metric", metric, METRICS)
        self.load = Domain(1e-3, LARGEST).check("load", load)
        self.best_every = whole_number("best_every", best_every, 0, MAX_LAYERS)
        self.variant = replace(self.variant, plus=True, tapered=True)
        self._refresh()
