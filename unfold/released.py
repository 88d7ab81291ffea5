"""Names of earlier releases that the code no longer uses, and what each stands for now."""

import importlib
import re
import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from unfold.retired.renamed import RENAMED, add_old_names

# Below `unfold`: a module and where it is now; or module:name, and the module that has it now,
# or :name if it has another name there. retired/renamed.py has the names inside classes.
MOVED = {
    "channels.files.variable": "channels.files.stored_array",
    "channels.files.variables": "channels.files.choosing",
    "cli.config": "runs.config",
    "cli.contenders": "runs.contenders",
    "cli.notebook": "notebook",
    "cli.run_folder": "runs.folder",
    "cli.snr": "runs.snr",
    "cli.trained": "runs.trained_channels",
    "detectors.algorithms": "detectors.catalogue",
    "detectors.apsm.branches": "detectors.search.branches",
    "detectors.apsm.calibration": "llr.curve",
    "detectors.apsm.native": "native",
    "detectors.apsm.native.fused": "detectors.apsm.fused",
    "detectors.apsm.native.library": "native.library",
    "detectors.apsm.search": "detectors.search.detector",
    "detectors.apsm.searching": "detectors.search.base",
    "detectors.apsm.stop": "detectors.search.stop",
    "detectors.apsm.walk": "detectors.search.walk",
    "detectors.calibrated": "retired.bases",
    "detectors.candidates": "llr.candidates",
    "detectors.factor": "system.factor",
    "detectors.function": "detectors.adapters.function",
    "detectors.inputs": "system.inputs",
    "detectors.linear": "system.linear",
    "detectors.prior": "system.prior",
    "detectors.problem": "system.problem",
    "detectors.sionna_adapter": "detectors.adapters.sionna",
    "detectors.soft": "llr.stage",
    "detectors.apsm.soft.metric": "detectors.apsm.soft.preconditioner",
    "evaluation.ledger": "evaluation.count_files",
    "evaluation.team": "process_group",
    "native.fused": "detectors.apsm.fused",
    "training.curve": "retired.llr_curve",
    "training.processes": "processes",
    "training.soft": "training.llr_network",
    "channels.files.layout:inferred_layout": "retired.functions",
    "cli.evaluate:Evaluate": "runs.evaluation",
    "cli.evaluate:evaluated": "runs.evaluation",
    "cli.sweeping:sweeps_as_units": "retired.functions",
    "cli.launch:explained": "runs.overrides",
    "cli.launch:named_memory_errors": "cli.messages",
    "cli.launch:one_line_warnings": "cli.messages",
    "processes:launched_machines": "retired.functions",
    "processes:launched_outside": "retired.functions",
    "runs.folder:check_free": "retired.functions",
    "runs.folder:chosen_folder": "runs.place",
    "runs.folder:is_shared": "runs.place",
    "runs.folder:NO_SPACE": "runs.place",
    "runs.sweep:SweepTable": "retired.sweep_callback",
    "runs.sweep:sweep_table": "runs.sweep_table",
    "training.board:HEADLINE": "training.validation",
    "training.board:INFORMATION_HEADLINE": "training.validation",
    "training.fit:LIGHTNING_LOGS": "training.trainer",
    "training.fit:check_machines": "training.trainer",
    "cli.launch:tidied": "runs.overrides",
    "cli.launch:quote_paths": "runs.overrides",
    "cli.train:Train": "runs.training",
    "cli.train:Run": "runs.training",
    "cli.train:trained": "runs.training",
    "detectors.apsm.detector:MOST_SMOOTH_LAYERS": "detectors.apsm.base",
    "detectors.apsm.layers:COLUMNS": "detectors.apsm.steps",
    "detectors.apsm.layers:belief": "retired.functions",
    "detectors.apsm.layers:estimate": "retired.functions",
    "detectors.apsm.layers:logits": "retired.functions",
    "detectors.apsm.layers:trace": "retired.functions",
    "detectors.base:checked_inputs": "retired.functions",
    "detectors.unfolded:algorithms": "detectors.catalogue",
    "detectors.unfolded:algorithm_class": "detectors.catalogue",
    "evaluation.monte_carlo:Meter": "retired.meter",
    "evaluation.monte_carlo:added_by_layer": "evaluation.counts",
    "evaluation.monte_carlo:depth_summary": "evaluation.counts",
    "evaluation.monte_carlo:point_rng": "evaluation.point",
    "evaluation.report:CROWDED": "retired.functions",
    "training.learning_curve:LOOKS": "retired.functions",
    "evaluation.report:run_points": "retired.functions",
    "export.reading:load": "export.loading",
    "native.call:alphabet": "retired.functions",
    "released:ATTRIBUTES": "retired.attributes",
    "released:adopt_hooks": "retired.attributes",
    "released:is_ours": "retired.attributes",
    "runs.config:resolved": "runs.overrides",
    "runs.config:check_experiment": "retired.functions",
    "runs.overrides:check_experiment": "retired.functions",
    "runs.overrides:choice": "retired.functions",
    "runs.overrides:given_keys": "retired.functions",
    "runs.overrides:overrides": "retired.functions",
    "runs.overrides:recomposed": "retired.functions",
    "runs.overrides:sweep_folder": "retired.functions",
    "runs.overrides:typed_keys": "retired.functions",
    "runs.evaluation:Names": "runs.evaluation_plan",
    "runs.folder:run_folder": "retired.functions",
    "runs.merging:DEFAULTS": "runs.identity",
    "runs.merging:SAME_SYSTEM": "runs.identity",
    "runs.merging:schedule_values": "runs.identity",
    "runs.stages:check_stages": "retired.functions",
    "runs.folder:overrides": "retired.functions",
    "training.estimators:ENTROPY_FLOOR": "training.losses",
    "training.estimators:MSE_FLOOR": "training.losses",
    "training.estimators:backprop_loss": "training.losses",
    "training.estimators:cross_entropy_loss": "retired.functions",
    "training.module:one_cycle": "training.optimizers",
    "training.llr_network:fit_curve": "retired.llr_curve",
    "training.llr_network:fit_llr_curve": "retired.llr_curve",
    "detectors.apsm.soft.preconditioner:Metric": ":Preconditioner",
    "detectors.apsm.soft.preconditioner:TRAITS": ":USER_FEATURES",
    "detectors.apsm.soft.preconditioner:learned_load": ":learned_loading",
    "evaluation.count_files:Track": ":DetectorCounts",
    "evaluation.count_files:read_tracks": ":read_counts",
    "evaluation.count_files:write_tracks": ":write_counts",
    "evaluation.styles:readable": ":display_name",
    "export.onnx_soft:Metric": ":Preconditioner",
    "llr.stage:Evidence": ":CalibrationInputs",
    "process_group:Team": ":ProcessGroup",
    "system.precision:strains_float32": ":is_ill_conditioned",
    "system.whitening:readable": ":is_eager_cpu",
    "training.estimators:smoothed_loss": ":evolution_strategies_loss",
    "training.settings:Smoothed": ":EvolutionStrategies",
    "training.settings:Soft": ":LlrCalibration",
}


def current(target: object) -> object:
    """Return a stored `_target_` as today's configs spell it."""
    module, _, name = str(target).removeprefix("unfold.").rpartition(".")
    ours = str(target).startswith("unfold.") and module in MOVED
    return f"unfold.{MOVED[module]}.{name}" if ours else target


class Finder(MetaPathFinder, Loader):
    """Imports an old module as the new one, and lets a module offer the names that have left it."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not fullname.startswith("unfold."):
            return None
        name = fullname.removeprefix("unfold.")
        if name in MOVED:
            return ModuleSpec(fullname, self)
        if name not in RENAMED and not any(name == re.sub(r"[.:]\w+$", "", x) for x in MOVED):
            return None
        spec = PathFinder.find_spec(fullname, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _WithMovedNames(fullname, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED[module.__name__.removeprefix("unfold.")]
        sys.modules[module.__name__] = importlib.import_module(f"unfold.{new}")


class _WithMovedNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        add_old_names(module)
        vars(module)["__getattr__"] = partial(_moved, module.__name__.removeprefix("unfold."))


def _moved(module: str, name: str) -> Any:
    if f"{module}.{name}" in MOVED:
        return importlib.import_module(f"unfold.{module}.{name}")
    if new := MOVED.get(f"{module}:{name}"):
        new, _, renamed = new.partition(":")
        return getattr(importlib.import_module(f"unfold.{new or module}"), renamed or name)
    raise AttributeError(f"module 'unfold.{module}' has no attribute {name!r}")


__getattr__ = partial(_moved, "released")
sys.meta_path.insert(0, Finder())
