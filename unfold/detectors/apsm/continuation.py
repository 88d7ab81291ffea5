"""Layers past the learned ones, with values for which the paper proves convergence.

Its Remark 1 allows any finite prefix. After that, its proof asks for μ within (0, 2), a
summable β, and a ρ that ends above the residual of the maximum-likelihood solution.
"""

from dataclasses import replace
from itertools import pairwise

from unfold.apsm.sequences import LARGEST
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.plus import ApsmPlus
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.errors import MAX_LAYERS, UnfoldError, whole_number

CONTINUABLE = ("apsm", "apsm_plus")
DECAY = 0.9  # of β, as for the paper's APSM-L2
GROWTH = 1.06  # of ρ, as in the paper
TAIL = 10  # the last layers, which tell how a schedule would go on


def continued(schedule: Schedule, extra_layers: int) -> Schedule:
    """Return `schedule` with `extra_layers` more layers."""
    if not whole_number("extra_layers", extra_layers, 0, max(MAX_LAYERS - schedule.layers, 0)):
        return schedule
    kind = algorithm_class(schedule.algorithm)
    if not issubclass(kind, Apsm) or kind.real_estimate is not Apsm.real_estimate:
        raise UnfoldError(
            f"extra_layers needs the layer of {' or '.join(CONTINUABLE)}, with or without hooks, "
            f"and {schedule.algorithm} has another; leave it out."
        )
    last = {name: values[-1] for name, values in schedule.values.items()}
    least_rho = 0.5 if schedule.options["rho_unit"] == "noise" else 5e-5
    rho = [min(max(last["rho"], least_rho) * GROWTH, LARGEST)]
    while len(rho) < extra_layers:
        rho.append(min(rho[-1] * GROWTH, LARGEST))
    constant = last | {"mu": 0.7}
    constant |= {"gamma": 0.0, "cap": LARGEST} if issubclass(kind, ApsmPlus) else {}
    tail = {name: [constant[name]] * extra_layers for name in last}
    tail |= {
        "beta": [min(last["beta"], 1) * DECAY**n for n in range(1, extra_layers + 1)],
        "rho": rho,
    }
    longer = replace(schedule, values={x: [*schedule.values[x], *tail[x]] for x in last})
    is_stock = schedule.algorithm in CONTINUABLE
    return longer if is_stock else longer.with_tail_from(schedule.learned_layers)


def unmet_conditions(schedule: Schedule) -> list[str]:
    """Return what the proof lacks, if the values go on as in the last layers."""
    tail = {name: values[-TAIL:] for name, values in schedule.values.items()}
    model, has_trend = algorithm_class(schedule.algorithm), schedule.layers > 1
    assert issubclass(model, Apsm)
    kind = schedule.options["perturbation"] if model.perturb is Apsm.perturb else "own"
    plus, has_tail = issubclass(model, ApsmPlus), schedule.learned_layers < schedule.layers
    unperturbed = kind == "none" or not any(tail["beta"]) or (kind == "l1" and not any(tail["tau"]))
    falls = has_trend and all(b <= 0.99995 * a for a, b in pairwise(tail["beta"]))
    grows = has_trend and all(b > 1.00005 * a or b >= LARGEST for a, b in pairwise(tail["rho"]))
    conditions = {
        "β does not fall towards zero": unperturbed or falls,
        "ρ does not keep growing": grows,
        "γ adds inertia": not (plus and any(tail["gamma"])),
        "the step is capped": not plus or min(tail["cap"]) >= LARGEST,
        "adapt may replace any value": model.adapt is Apsm.adapt or has_tail,
    }
    return [text for text, is_met in conditions.items() if not is_met]
