import csv
import io
import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import scipy.io
import torch
from commands import ROOT, run, start
from problems import VARIANTS, problem, random_detector

import unfold
from unfold.export.document import to_document
from unfold.export.reading import read_schedule
from unfold.export.writing import render, write_schedule
from unfold.llr.curve import DEFAULT

NOTE = '=cmd() */ #error "é"; ??/\n, /* \\'
CASES = [
    *((variant, "16qam") for variant in VARIANTS),
    ("l1", "bpsk"),
    ("plus-gram", "bpsk"),
    ("l2", "256qam"),
]


def schedule(variant="l1", modulation="16qam", layers=6):
    plain = random_detector(variant, modulation, layers).schedule()
    return replace(plain, llr=list(DEFAULT), provenance={"note": NOTE})


def close_but_for_ties(got, expected):
    assert np.quantile(np.abs(got - expected.numpy()), 0.9) < 1e-3


@pytest.mark.parametrize("suffix", [".json", ".csv", ".npz", ".mat"])
@pytest.mark.parametrize(("variant", "layers"), [("l1", 6), ("l2", 1), ("plus-gram", 6)])
def test_files_load_back_exactly(variant, layers, suffix, tmp_path):
    write_schedule(schedule(variant, layers=layers), tmp_path / f"s{suffix}")
    assert read_schedule(tmp_path / f"s{suffix}") == schedule(variant, layers=layers)


def test_a_mat_file_hides_no_load_and_refuses_an_edit_to_one_of_two_names(tmp_path):
    write_schedule(read_schedule("uma8x4-16qam"), tmp_path / "s.mat")
    assert read_schedule(tmp_path / "s.mat") == read_schedule("uma8x4-16qam")
    variables = {k: x for k, x in scipy.io.loadmat(tmp_path / "s.mat").items() if k[0] != "_"}
    assert "load" not in variables
    scipy.io.savemat(tmp_path / "s.mat", variables | {"beta": variables["beta"] / 2})
    with pytest.raises(unfold.UnfoldError, match="beta and beta_n differ"):
        unfold.load(tmp_path / "s.mat")


@pytest.mark.parametrize("name", ["soft", "search", "uma-16qam-stop", "uma8x4-16qam"])
def test_the_header_compiles_as_cpp(name, tmp_path):
    write_schedule(read_schedule(name), tmp_path / "schedule.h")
    source = (
        '#include "unfold.h"\n#include "schedule.h"\nint main() { return !unfold_exported.axes; }'
    )
    flags = [
        "-std=c++20",
        "-Wall",
        "-Wextra",
        "-pedantic",
        "-Werror",
        "-fsyntax-only",
        "-xc++",
        "-",
    ]
    folders = [f"-I{tmp_path}", f"-I{next(ROOT.glob('unfold/**/unfold.h')).parent}"]
    subprocess.run(["c++", *folders, *flags], input=source, text=True, check=True)


def test_scipy_reads_the_mat_file(tmp_path):
    write_schedule(schedule(), tmp_path / "s.mat")
    variables = scipy.io.loadmat(tmp_path / "s.mat", squeeze_me=True)
    assert variables["beta"].tolist() == variables["beta_n"].tolist() == schedule().values["beta"]
    assert variables["mu"].tolist() == schedule().values["mu"]
    assert (variables["modulation"], json.loads(variables["provenance"])) == (
        "16qam",
        {"note": NOTE},
    )


@pytest.mark.parametrize(("variant", "modulation"), CASES)
def test_onnxruntime_runs_the_model(variant, modulation):
    session = onnxruntime.InferenceSession(render(schedule(variant, modulation), Path("s.onnx")))
    for sizes in ({}, {"b": 20, "v": 1, "n": 9, "k": 3}):
        y, h, noise_var, _ = problem(modulation, double=False, **sizes)
        feed = {"y": torch.view_as_real(y), "h": torch.view_as_real(h), "noise_var": noise_var}
        (x,) = session.run(None, {name: value.numpy() for name, value in feed.items()})
        close_but_for_ties(
            x[..., 0] + 1j * x[..., 1], random_detector(variant, modulation)(y, h, noise_var)
        )


@pytest.mark.parametrize(("variant", "modulation"), CASES)
def test_the_header_compiles_into_the_example_detector(variant, modulation, tmp_path):
    write_schedule(schedule(variant, modulation), tmp_path / "schedule.h")
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", f"-I{tmp_path}"]
    subprocess.run(
        ["cc", *flags, ROOT / "examples/detector.c", "-o", tmp_path / "detector", "-lm"], check=True
    )
    y, h, noise_var, _ = problem(modulation, b=20, v=1, double=False)
    rows = torch.cat([noise_var[:, None], *(torch.view_as_real(x).flatten(1) for x in (h, y))], 1)
    text = "".join(f"12 4 {' '.join(map(str, row))}\n" for row in rows.tolist())
    x = np.loadtxt(
        io.StringIO(subprocess.check_output(tmp_path / "detector", input=text, text=True))
    )
    close_but_for_ties(x.view(complex), random_detector(variant, modulation)(y[:, 0], h, noise_var))


def as_european(text):
    out = io.StringIO()
    rows = csv.reader(io.StringIO(text))
    csv.writer(out, delimiter=";").writerows(
        [x if "{" in x else x.replace(".", ",") for x in row] for row in rows
    )
    return out.getvalue()


EDITS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf and empty rows": lambda text: text.replace("\n", "\r\n\r\n").encode(),
    "letter case": lambda text: (
        text.replace("mu", "MU")
        .replace("16qam", "16QAM")
        .replace("algorithm", "Algorithm")
        .encode()
    ),
}
CSV_EDITS = {
    "a column of remarks": lambda text: "".join(
        f"{n or 'Remarks'},{row}" for n, row in enumerate(text.splitlines(keepends=True))
    ).encode(),
    "semicolons and decimal commas": lambda text: (
        "sep=;\n" + as_european(text) + ";;;;\n"
    ).encode(),
    "sorted otherwise": lambda text: "\n".join(
        [text.split("\n")[0], *text.split("\n")[:0:-1]]
    ).encode(),
}


@pytest.mark.parametrize(
    ("name", "edit"),
    [*(("s.json", edit) for edit in EDITS), *(("s.CSV", edit) for edit in EDITS | CSV_EDITS)],
)
def test_files_load_after_an_editor_saved_them(name, edit, tmp_path):
    (tmp_path / name).write_bytes((EDITS | CSV_EDITS)[edit](render(schedule(), Path(name))))
    assert read_schedule(tmp_path / name) == schedule()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mu": [1, 1, 2, 1, 1, 1]}, r"mu\[2\] is 2.*\(0, 2\)"),
        ({"tau": [0, -1, 0, 0, 0, 0]}, r"tau\[1\] is -1"),
        ({"rho": [float("nan")] * 6}, r"rho\[0\] is nan"),
        ({"rho": [float("inf")] * 6}, r"rho\[0\] is inf"),
        ({"beta": ["1"] * 6}, r"beta\[0\] is '1'"),
        ({"beta": [1]}, "mu has 6, beta has 1"),
        ({"mu": [], "beta": [], "tau": [], "rho": []}, "layers is 0"),
        ({"format_version": 6}, "format_version 6, newer than 5; upgrade"),
        ({"algorithm": "os.system"}, "Unknown algorithm"),
        ({"perturbation": "l3"}, "Unknown perturbation"),
        ({"gamma": [0] * 6}, "apsm has no gamma"),
        ({"llr": None, "calibration": [1]}, "calibration must be a list of 178"),
        ({"calibration": [0] * 178}, "both llr and calibration"),
        ({"llr": [1]}, "llr must be a list of 8"),
    ],
)
def test_a_bad_value_is_named(changes, message, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(to_document(schedule()) | changes))
    with pytest.raises(unfold.UnfoldError, match=f"s.json: .*{message}"):
        unfold.load(tmp_path / "s.json")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: lines[:-1], "layers is 6, but there are 5 rows"),
        (lambda lines: lines[:3] + lines[4:], "where layer 2 is due"),
        (
            lambda lines: [*lines[:-1], lines[-1].replace("16qam", "qpsk")],
            "both '16qam' and 'qpsk'",
        ),
        (
            lambda lines: [*lines[:-1], lines[-1].replace(".", ",")],
            "format_version is both",
        ),
    ],
)
def test_a_broken_table_is_refused(edit, message, tmp_path):
    (tmp_path / "s.csv").write_text("\n".join(edit(render(schedule(), Path("s.csv")).splitlines())))
    with pytest.raises(unfold.UnfoldError, match=message):
        unfold.load(tmp_path / "s.csv")


@pytest.mark.parametrize("suffix", [".json", ".csv", ".npz", ".mat", ".ckpt", ".doc"])
@pytest.mark.parametrize("content", [b"", b"PK\x03\x04\xff\xfe nonsense"])
def test_a_damaged_file_is_refused(suffix, content, tmp_path):
    (tmp_path / f"s{suffix}").write_bytes(content)
    with pytest.raises(unfold.UnfoldError, match=f"s{suffix}"):
        unfold.load(tmp_path / f"s{suffix}")


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_schedule(schedule(), tmp_path / "s.json")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(unfold.UnfoldError, match="No space left"):
        write_schedule(schedule("l2"), tmp_path / "s.json")
    assert read_schedule(tmp_path / "s.json") == schedule()
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]


@pytest.mark.slow
def test_the_command_writes_files_and_overwrites_only_when_forced(tmp_path):
    command = ["unfold-export", "uma-16qam", tmp_path / "é s.csv"]
    run(*command)
    assert read_schedule(tmp_path / "é s.csv") == read_schedule("uma-16qam")
    again = start(*command, "--extra-layers=5").wait()
    assert (again.returncode, "--force" in again.stderr) == (1, True)
    run(*command, "--extra-layers=5", "--force")
    assert read_schedule(tmp_path / "é s.csv").layers == 105


def test_the_named_tables_of_an_onnx_model_are_those_that_it_runs(tmp_path, capfd):
    import onnx
    import onnxruntime

    detector = random_detector("plus-gram")
    write_schedule(detector.schedule(), tmp_path / "model.onnx")
    model = onnx.load(tmp_path / "model.onnx")
    named = {x.name: x for x in model.graph.initializer}
    for name, values in detector.schedule().values.items():
        np.testing.assert_allclose(onnx.numpy_helper.to_array(named[f"all_{name}"]), values, 1e-6)
    named["all_mu"].CopyFrom(onnx.numpy_helper.from_array(np.full(6, 0.3, np.float32), "all_mu"))
    y, h, noise_var, _ = problem(double=False)
    feed = {"y": torch.view_as_real(y), "h": torch.view_as_real(h), "noise_var": noise_var}
    session = onnxruntime.InferenceSession(model.SerializeToString())
    (x,) = session.run(None, {name: each.numpy() for name, each in feed.items()})
    expected = random_detector("plus-gram", mu=[0.3] * 6)(y, h, noise_var)
    np.testing.assert_allclose(x, torch.view_as_real(expected), atol=1e-3)
    assert not capfd.readouterr().err


@pytest.mark.parametrize(("name", "has_c"), [("search", True), ("uma-16qam-oampnet", False)])
def test_a_refused_onnx_export_advises_a_header_only_if_the_library_runs_it(name, has_c, tmp_path):
    with pytest.raises(unfold.UnfoldError, match="ONNX export covers") as refusal:
        unfold.save(unfold.load(name), tmp_path / "model.onnx")
    unfold.save(unfold.load(name), tmp_path / "model.h")
    assert ("#error The C" not in (tmp_path / "model.h").read_text()) == has_c
    assert (".h file" in str(refusal.value)) == has_c
