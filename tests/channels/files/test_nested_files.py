"""Structs and cells, in the files of MATLAB and Octave. fixtures/octave/make.m wrote Octave's."""

import re
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from commands import ROOT
from test_channel_files import compound, whole

from unfold import UnfoldError
from unfold.channels.files.formats.octave_text import parse
from unfold.channels.files.nested import flattened
from unfold.channels.files.source import Files

OCTAVE = ROOT / "tests/fixtures/octave"
NUMBERS = np.arange(1.0, 121).reshape(6, 4, 5, order="F")
H = np.sin(NUMBERS**2) + 1j * np.cos(NUMBERS**3)
KEYS = ["H", "ch.H", "ch", "C", "S.H", "deep.a.b", "mixed"]


def read(path, **changes):
    settings = {"antennas": 6, "users": 4, "normalize": "none", "test_fraction": 1} | changes
    return whole(Files(path=str(path), **settings).open("test"))


def assert_is_h(h):
    np.testing.assert_allclose(h, H.transpose(2, 0, 1)[:, None], atol=1e-6)


def save_v73(path, **variables):
    """Lay them out as MATLAB does: reversed axes, and a cell as references into #refs#."""

    def store(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                store(item, field, inner)
        elif isinstance(value, list):
            refs = file.require_group("#refs#")
            links = [[store(refs, f"{id(value)}-{name}-{n}", x).ref] for n, x in enumerate(value)]
            item, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
        else:
            item, kind = group.create_dataset(name, data=compound(value.T, "f8")), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("form", ["text", "hdf5", "v7", "v7.3"])
def test_fields_and_cells_give_the_right_matrices(form, key, tmp_path, caplog):
    path, cell = OCTAVE / f"{form}.mat", list(H.transpose(2, 0, 1))
    if form == "v7.3":
        mixed, deep = [*cell[:2], H[:3, :2, 0], *cell[2:]], {"a": [{"b": list(cell)}]}
        save_v73(
            path := tmp_path / "h.mat",
            H=H,
            ch={"H": H},
            C=cell,
            S={"H": cell},
            deep=deep,
            mixed=mixed,
        )
    with caplog.at_level("INFO", "unfold"):
        assert_is_h(read(path, key=key))
    assert ("Took the 5 of" in caplog.text) == (key == "mixed")


@pytest.mark.parametrize("name", ["text-parts", "hdf5-parts", "v7-parts", "zipped", "text", "hdf5"])
def test_without_a_key_the_plain_array_or_its_parts_are_taken(name):
    assert_is_h(read(OCTAVE / f"{name}.mat"))


@pytest.mark.parametrize(
    ("name", "key", "axes"),
    [
        ("hdf5", "H", "antenna user drop"),
        ("hdf5", "H/value", "drop user antenna"),
        ("hdf5", "H", "drop user antenna"),
        ("text", "H", "antenna user drop time"),
        ("text", "C", "antenna user"),
        ("text", "C", "drop antenna user"),
        ("text", "C", "antenna user drop"),
    ],
)
def test_axes_can_be_named_as_either_program_shows_them(name, key, axes):
    assert_is_h(read(OCTAVE / f"{name}.mat", key=key, axes=axes.split()))


def test_a_cell_of_two_axes_is_drops_by_matrices_and_mixed_sizes_need_one_to_pick(tmp_path):
    cell = np.empty((5, 2), object)
    for drop, column in np.ndindex(5, 2):
        cell[drop, column] = H[..., drop] * (1 + column)
    scipy.io.savemat(tmp_path / "h.mat", {"C": cell})
    assert_is_h(read(tmp_path / "h.mat")[:, 1:] / 2)
    with pytest.raises(UnfoldError, match=r"mixed sizes \(5 of \[6, 4\].*data.antennas"):
        read(OCTAVE / "v7.mat", key="mixed", antennas=9)


def v5_cells(depth, size):
    """Cells within cells, each of which claims `size` entries."""
    element = b""
    for level in range(depth):
        name = struct.pack("<HH4s", 1, 1, b"C") if level == depth - 1 else struct.pack("<II", 1, 0)
        body = (
            struct.pack("<8I", 6, 8, 1, 0, 5, 8, 1, size if level < depth - 1 else 1)
            + name
            + element
        )
        element = struct.pack("<II", 14, len(body)) + body
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + element


def text_cells(depth, size):
    return (
        b"# Created by Octave\n"
        + b"# name: C\n# type: cell\n# rows: 1\n# columns: %d\n" % size * depth
    )


@pytest.mark.parametrize("write", [v5_cells, text_cells])
@pytest.mark.parametrize(
    ("depth", "size", "limit"), [(3000, 1, "32 levels"), (2, 10**9, "200,000 entries")]
)
def test_deep_and_huge_cells_are_refused_before_they_are_built(write, depth, size, limit, tmp_path):
    (tmp_path / "h.mat").write_bytes(write(depth, size))
    with pytest.raises(UnfoldError, match=f"limit of {limit}"):
        read(tmp_path / "h.mat")


def test_a_cell_that_holds_itself_is_refused_and_leaves_the_other_variables(tmp_path):
    save_v73(tmp_path / "h.mat", H=H)
    with h5py.File(tmp_path / "h.mat", "r+") as file:
        loop = file.create_dataset("C", (1, 1), h5py.ref_dtype)
        loop[0, 0] = loop.ref
        file.create_dataset("D", (5_000_000, 1), h5py.ref_dtype)
    assert_is_h(read(tmp_path / "h.mat"))
    for key in "CD":
        with pytest.raises(UnfoldError, match=f"{key} .* limit"):
            read(tmp_path / "h.mat", key=key)


def as_text(name, x, rng):
    """Octave's two ways to write a matrix."""
    kind = "complex matrix" if x.dtype.kind == "c" else "matrix"
    words = np.vectorize(
        lambda z: f"({z.real!r},{z.imag!r})" if "x m" in kind else repr(z), [object]
    )(x.astype(object))
    if x.ndim == 2 and rng.random() < 0.7:
        body = [
            f"# rows: {len(x)}",
            f"# columns: {x.shape[1]}",
            *(" " + " ".join(row) for row in words),
        ]
    else:
        body = [f"# ndims: {x.ndim}", " " + " ".join(map(str, x.shape)), *words.ravel("F")]
    return "\n".join([f"# name: {name}", f"# type: {kind}", *body, "", ""]).replace("inf", "Inf")


@pytest.mark.parametrize("seed", range(30))
def test_any_matrices_come_back_from_text(seed, monkeypatch):
    monkeypatch.setattr("unfold.channels.files.formats.octave_text.PIECE", 50)
    rng, arrays = np.random.default_rng(seed), {}
    for name in "abc":
        x = rng.normal(size=(*rng.integers(1, 5, rng.integers(2, 5)), 2)) * 10.0 ** rng.integers(
            -300, 300
        )
        x.flat[0] = rng.choice([np.inf, -np.inf, np.nan, 0])
        arrays[name] = x.view(complex)[..., 0] if rng.random() < 0.5 else x[..., 0]
    text = "".join(as_text(name, x, rng) for name, x in arrays.items())
    variables = parse(text.replace("\n", "\r\n" if seed % 2 else "\n").encode())
    for name, x in arrays.items():
        np.testing.assert_array_equal(variables[name].read(()), x, strict=True)


@pytest.mark.parametrize("seed", range(5))
def test_damaged_text_is_read_or_refused_and_never_crashes(seed):
    rng, text, refused = np.random.default_rng(seed), (OCTAVE / "text.mat").read_bytes(), 0
    for _ in range(60):
        lines = text.split(b"\n")
        at = rng.integers(len(lines))
        lines[at : at + rng.choice([1, 3, 10**6])] = [
            rng.choice([b"", b"# rows: -1", b"\xff", lines[at][:9]])
        ]
        try:
            for variable in flattened(parse(b"\n".join(lines)), lambda _: True).values():
                assert (
                    variable.fault
                    or variable.read((slice(None),) * len(variable.shape)).shape == variable.shape
                )
        except UnfoldError:
            refused += 1
    assert refused > 20


def test_the_text_readers_memory_grows_linearly(monkeypatch):
    monkeypatch.setattr("unfold.channels.files.formats.octave_text.PIECE", 2**12)
    peaks = []
    for count in (10_000, 40_000):
        text = (
            b"# name: H\n# type: complex matrix\n# rows: 1\n# columns: %d\n" % count
            + b" (0.25,1)" * count
        )
        tracemalloc.start()
        assert parse(text)["H"].read(()).sum() == count * (0.25 + 1j)
        peaks.append(tracemalloc.get_traced_memory()[1] / count)
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0] < 64


@pytest.mark.parametrize("kind", ["list", "tuple", "in a dictionary", "of dictionaries"])
def test_a_torch_file_may_hold_a_list_of_matrices(kind, tmp_path):
    each = list(torch.tensor(H).unbind(2))
    content = {
        "list": each,
        "tuple": tuple(each),
        "in a dictionary": {"H": each, "note": "text"},
        "of dictionaries": [{"H": x, "snr": 3} for x in each],
    }
    torch.save(content[kind], tmp_path / "H.pt")
    assert_is_h(read(tmp_path / "H.pt"))


@pytest.mark.parametrize("shape", [(100, 1, 64), (64, 1, 100), (100, 1, 1, 64), (100, 64)])
def test_the_advice_for_a_pool_of_users_reads_it(shape, tmp_path):
    pool = np.random.default_rng(0).normal(size=(100, 128)).view(complex)
    np.save(tmp_path / "pool.npy", (pool if shape[0] == 100 else pool.T).reshape(shape))
    with pytest.raises(UnfoldError, match="pick_users=16") as refusal:
        read(tmp_path / "pool.npy", antennas=64, users=None)
    axes = re.search(r"data.axes=\[(.*?)\]", str(refusal.value))[1].split(",")
    h = read(tmp_path / "pool.npy", antennas=64, users=None, axes=axes, pick_users=16)
    assert h.shape[-2:] == (64, 16)
    assert all(np.isclose(pool, column, atol=1e-5).all(1).any() for column in h[0, 0].T)
