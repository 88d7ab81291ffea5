"""The fields of a schedule file, whatever its format, and their validation."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from unfold.detectors.catalogue import algorithm_class, algorithms
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.detectors.weights import MissingWeights
from unfold.errors import UnfoldError, check_version, spelled, suggestion
from unfold.export.options import decoded_options
from unfold.llr.curve import CAUTIOUS
from unfold.llr.stage import WEIGHTS
from unfold.mixed_constellation import constellation_of

FORMAT_VERSION = 5
HEAD = ("format_version", "algorithm")
SINCE_2 = ("apsm_search", "apsm_stop")
OPTIONAL = ("llr", "calibration", "provenance")
UNUSED = {"none": ("beta", "tau"), "l2": ("tau",)}  # a file may leave these out
log = logging.getLogger(__name__)


def to_document(schedule: Schedule) -> dict[str, Any]:
    """Return the fields, in the order in which files list them, in the oldest version that can."""
    soft = {"llr": schedule.llr, "calibration": schedule.calibration}
    needs_2 = schedule.calibration or schedule.algorithm in SINCE_2
    needs_3 = schedule.arrays or len(schedule.calibration or ()) > WEIGHTS
    needs_4 = schedule.weights is not None or not schedule.values or "," in schedule.modulation
    return {
        "format_version": 4 if needs_4 else 3 if needs_3 else 2 if needs_2 else 1,
        "algorithm": schedule.algorithm,
        "modulation": schedule.modulation,
        **({} if schedule.values else {"layers": schedule.layers}),
        **schedule.options,
        **{name: list(values) for name, values in {**schedule.values, **schedule.arrays}.items()},
        **({name: list(values) for name, values in soft.items() if values is not None}),
        **({} if schedule.weights is None else {"weights_sha256": digest(schedule.weights)}),
        "provenance": dict(schedule.provenance),
    }


def digest(weights: bytes) -> str:
    """Return what ties a schedule file to the file of its weights."""
    return hashlib.sha256(weights).hexdigest()


def from_document(
    document: object, find_weights: Callable[[str | None], bytes | None] = lambda _: None
) -> Schedule:
    """Return the schedule that the fields describe.

    Case and outer spaces do not matter, except in an option that is not among the plain ones.
    `find_weights` is given the digest that the fields name, if any.
    """
    if not isinstance(document, Mapping):
        raise UnfoldError("This is not a schedule; pass the schedule.json of a training run.")
    fields = unique((spelled(key, HEAD), value) for key, value in document.items())
    check_version("schedule", fields.pop("format_version", None), FORMAT_VERSION)
    model = algorithm_class(fields.pop("algorithm", None))
    fields = unique((field_name(key, model), value) for key, value in fields.items())
    exact = {"option_kinds", *model.option_names} - {*model.plain_options}
    fields = {key: x if key in exact else _tidy(x) for key, x in fields.items()}
    if "option_kinds" in fields:
        fields |= decoded_options(fields, fields.pop("option_kinds"))
    wanted = fields.pop("weights_sha256", None)
    required = ["modulation", *model.option_names, *model.domains, *model.array_names]
    required += [] if model.domains else ["layers"]
    for key in sorted(fields.keys() - {*required, *OPTIONAL}):
        if key in known_fields():  # leaving it out would give another detector than was meant
            raise UnfoldError(f"{model.algorithm} has no {key}; remove it, or correct algorithm.")
        log.warning(
            "Ignoring the unknown field %s.%s", key, suggestion(key, [*required, *OPTIONAL])
        )
    unused = [x for x in UNUSED.get(str(fields.get("perturbation")), ()) if not fields.get(x)]
    if isinstance(fields.get("mu"), list):
        fields |= {name: [0.0] * len(fields["mu"]) for name in unused}
    if missing := [name for name in required if name not in fields]:
        raise UnfoldError(f"The schedule lacks {', '.join(missing)}; add it, or export it again.")
    values = {name: fields[name] for name in model.domains}
    for name, sequence in values.items():
        if not isinstance(sequence, list):
            raise UnfoldError(f"{name} is {sequence!r}; give a list with one value for each layer.")
    if len({len(sequence) for sequence in values.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(sequence)}" for name, sequence in values.items())
        raise UnfoldError(f"The lengths are unequal ({lengths}); give one value for each layer.")
    provenance = fields.get("provenance") or {}
    if not isinstance(provenance, Mapping):
        raise UnfoldError("provenance is not a JSON object; correct it or remove it.")
    options = {name: fields[name] for name in model.option_names}
    schedule = Schedule(
        model.algorithm,
        constellation_of(fields["modulation"]).name,
        options,
        values,
        fields.get("llr"),
        provenance,
        fields.get("calibration"),
        {name: fields[name] or [] for name in model.array_names},
        find_weights(wanted),
        0 if model.domains else fields["layers"],
    )
    if wanted is not None and schedule.weights is None:
        raise MissingWeights(
            f"The weights of {model.algorithm} are missing; put the .safetensors file that was "
            "written with the schedule beside it."
        )
    model.from_schedule(schedule)  # the detector knows the ranges
    return schedule


def exported_curve(schedule: Schedule) -> Sequence[float] | None:
    """Return the curve for programs that read one from an export."""
    if schedule.llr is None and "curve" in algorithm_class(schedule.algorithm).plain_options:
        return CAUTIOUS
    return schedule.llr


def field_name(key: object, model: type[Unfolded]) -> str:
    """Return a file's name of a field as the model spells it, or else in lower case."""
    own = (*model.option_names, *model.domains, *model.array_names)
    return name if (name := spelled(key, own)) in own else name.lower()


def known_fields() -> set[str]:
    """Return the fields that any algorithm has."""
    own = {
        name
        for model in algorithms().values()
        for name in (*model.option_names, *model.domains, *model.array_names)
    }
    return own | {*HEAD, "modulation", "option_kinds", *OPTIONAL}


def unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dictionary, and refuse a name that stands twice."""
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise UnfoldError(f"The field {key} stands twice; remove one.")
        fields[key] = value
    return fields


def _tidy(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value.strip().lower() if isinstance(value, str) else value
