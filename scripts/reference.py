"""Write the reference of the config keys, the Python API and the C API, from the code."""

import inspect
import json
import pkgutil
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).parents[1]
GENERATED = "<!-- Written by scripts/reference.py. Edit {} instead. -->"
PYTHON = {
    "Detecting": [
        "unfold:load",
        "unfold:detector",
        "unfold:save",
        "unfold.detectors.base:Detector forward llr",
        "unfold:SionnaAdapter forward for_pusch",
        "unfold:UnfoldError",
    ],
    "Training and evaluating": [
        "unfold:train",
        "unfold.runs.training:Run score",
        "unfold:evaluate",
        "unfold.evaluation.report:Report rows figures",
    ],
    "Changing the layer": [
        "unfold.detectors.apsm.detector:Apsm perturb adapt",
        "unfold.detectors.apsm.hooks:Layer",
    ],
    "Writing a detector": [
        "unfold.detectors.unfolded:Unfolded table estimate bit_llrs extrinsic_llrs trace "
        "layer_outputs training_estimate check_size untrained make_trainable",
        "unfold.detectors.gaussian:GaussianDetector iterate",
        "unfold.detectors.problem_detector:ProblemDetector level_logits",
        "unfold.system.problem:Problem residual",
        "unfold.constellation:Constellation levels posterior to_real to_complex to_bits from_bits",
        "unfold.apsm.sequences:Domain",
        "unfold.apsm.sequences:Spec",
        "unfold.apsm.sequences:LearnedArray",
    ],
    "Writing a loss": ["unfold.detectors.base:Output", "unfold.channels.link:Batch"],
    "Writing a source of channels": [
        "unfold.channels.source:Source size open model_name mean_energy channel_digest",
        "unfold.channels.source:ChannelSet",
    ],
    "The APSM for any convex problem": [
        "unfold.apsm.method:Iteration",
        "unfold.apsm.method:iterate",
    ],
}
COMMANDS = {"_common": "Both commands", "train": "train.py", "evaluate": "evaluate.py"}
GROUPS = {  # the files in which the others look for a key's meaning come first
    "data": ("_link", "uma", "iid"),
    "model": ("apsm_l1", "apsm_plus", "apsm_soft", "apsm_search"),
    "training": ("two_stage",),
    "trainer": ("cpu",),
    "callbacks": ("early_stopping",),
    "logger": (),
    "hydra/launcher": (),
}
SAME_MEANING = {"test.": "", "training.smoothed.": "training.backprop."}


def pages() -> dict[str, str]:
    """Return the text of each page, by the name of its file."""
    parts = {"config.md": _config(), "python.md": _python(), "c.md": _c()}
    return {name: "\n\n".join(filter(None, blocks)) + "\n" for name, blocks in parts.items()}


def _python() -> Iterator[str]:
    yield from ("# Python API", GENERATED.format("the docstrings"))
    yield (
        "All of this is supported for good. [The glossary](../glossary.md) explains the letters of "
        "the shapes, and [calling a detector](calls.md) the rules that all detectors follow."
    )
    for title, entries in PYTHON.items():
        yield f"## {title}"
        for path, *members in map(str.split, entries):
            found, name = pkgutil.resolve_name(path), path.partition(":")[2]
            yield f"### {name}"
            yield from _described(path.replace(":", "."), found)
            for member in members:
                yield from _described(f"{name}.{member}", getattr(found, member))


def _described(name: str, found: Any) -> Iterator[str]:
    """Yield the signature, the text and the arguments. Refuse a docstring that leaves one out."""
    text, _, arguments = (inspect.getdoc(found) or "").partition("\n\nArgs:\n")
    meanings = dict(re.findall(r"^    \**(\w+): (.*(?:\n {8}.*)*)", arguments, re.MULTILINE))
    has_arguments = callable(found) and not (
        isinstance(found, type) and issubclass(found, Exception)
    )
    given = inspect.signature(found).parameters.values() if has_arguments else ()
    parameters = [x.replace(annotation=x.empty) for x in given if x.name != "self"]
    if not text or [x.name for x in parameters] != list(meanings):
        raise ValueError(f"The docstring of {name} must give {[x.name for x in parameters]}.")
    yield f"**`{name}{inspect.Signature(parameters) if has_arguments else ''}`**"
    yield text
    yield "\n".join(f"- `{key}`: {' '.join(x.split())}" for key, x in meanings.items())


def _c() -> Iterator[str]:
    yield from ("# C API", GENERATED.format("unfold/native/unfold.h"))
    yield "These are the declarations of `unfold.h`. [The guide](../guides/receiver.md) uses them."
    header = (ROOT / "unfold/native/unfold.h").read_text("utf-8").replace("UNFOLD_API ", "")
    body = header[header.index("typedef enum") : header.rindex("#ifdef __cplusplus")]
    yield header[header.index("unfold_slot_llrs") : header.index("\n */")].replace("\n * ", "\n")
    for part in f"Status.\n */\n{body}".split("/* ---- "):
        comment, _, code = part.partition("\n */\n")
        title, *lines = comment.splitlines()
        text = "\n".join(line[3:] for line in lines).strip("\n")
        yield from (f"## {title[:-1]}", text, f"```c\n{code.strip()}\n```")


def _config() -> Iterator[str]:
    yield from ("# Config keys", GENERATED.format("the comments in conf/"))
    yield (
        "Set a key as `key=value`, and choose an option of a group as `group=option`. The "
        "defaults are `data=uma model=apsm_l1 training=two_stage trainer=cpu`. A row of the form "
        "`{init: …}` is a [sequence](python.md#spec), whose parts are keys too, as `model.mu.init`."
    )
    files = [(ROOT / f"conf/{name}.yaml", "") for name in COMMANDS]
    for group, first in GROUPS.items():
        paths = [ROOT / f"conf/{group}/{name}.yaml" for name in first]
        paths += sorted(set(ROOT.glob(f"conf/{group}/*.yaml")) - set(paths))
        files += [(path, group) for path in paths]
    comments = {
        path: {k: x for k, (_, x) in _keys(path, group).items() if x} for path, group in files
    }
    for n, (path, group) in enumerate(files):
        if not group or group != files[n - 1][1]:
            yield f"## {group or COMMANDS[path.stem]}"
        if group:
            yield f"### {group}={path.stem}" if path.stem[0] != "_" else "### Every source"
            yield _summary(path)
        # A key without a comment means what it does in the files that this one names, or else
        # in the first that explains it.
        named = [
            x for x in comments if re.search(rf"\b{x.stem}(\.yaml|,)", path.read_text("utf-8"))
        ]
        known = ChainMap(*(comments[x] for x in (path, *named, *comments)))
        rows = (
            f"| `{key}` | `{default}` | {_meaning(key, known, path)} |"
            for key, (default, _) in _keys(path, group).items()
        )
        yield "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows])
    for group in ("mix", "experiment"):
        yield f"## {group}"
        paths = sorted(ROOT.glob(f"conf/{group}/*.yaml"))
        yield "\n".join(
            f"- [`{x.stem}`](../../conf/{group}/{x.name}): {_summary(x)}" for x in paths
        )


def _summary(path: Path) -> str:
    """Return a file's opening comment, and the options whose keys it takes over."""
    text = path.read_text("utf-8").removeprefix("# @package _global_\n")
    opening = re.findall(r"# (.*)", re.split(r"^[^#]", text, maxsplit=1, flags=re.MULTILINE)[0])
    bases = [x for x in yaml.safe_load(text).get("defaults", ()) if str(x)[0].isalpha()]
    summary = re.sub(r" \w+\.yaml describes [^.]*\.", "", " ".join(opening))
    return summary + "".join(f" Its other keys are those of `{name}`." for name in bases)


def _keys(path: Path, group: str) -> dict[str, tuple[str, str]]:
    """Return each key's default and the comment at the end of its line, by its dotted name."""
    text = path.read_text("utf-8")
    prefix = "" if "@package _global_" in text or not group else f"{group.replace('/', '.')}."
    comments: dict[str, str] = {}
    parents: list[str] = []
    for indent, name, rest in re.findall(r"^( *)(\w+):(.*)", text, re.MULTILINE):
        parents[len(indent) // 2 :] = [name]
        comments[prefix + ".".join(parents)] = rest.partition(" # ")[2]
    tree = {key: x for key, x in yaml.safe_load(text).items() if key not in ("defaults", "hydra")}
    return {key: (x, comments.get(key, "")) for key, x in _defaults(tree, prefix)}


def _defaults(tree: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for name, value in tree.items():
        is_one_key = prefix == "model." or name == "optimizer"
        if isinstance(value, dict) and not is_one_key:
            yield from _defaults(value, f"{prefix}{name}.")
        else:
            yield prefix + name, json.dumps(value).replace('"', "")


def _meaning(key: str, known: Mapping[str, str], path: Path) -> str:
    if key.endswith("._target_"):
        return "the class"
    for name in (key, *(key.replace(*pair) for pair in SAME_MEANING.items())):
        if name in known:
            return known[name]
    raise ValueError(f"{path.name} needs a comment that explains {key}.")


if __name__ == "__main__":
    for file, page in pages().items():
        (ROOT / "docs/reference" / file).write_text(page, "utf-8")
