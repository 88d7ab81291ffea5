"""Axes as other tools write them, pools of users, bad matrices, and unfold-inspect."""

import re
import shlex
import struct
import sys
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from test_channel_files import hdf5, whole

from unfold import UnfoldError
from unfold.channels.files import source
from unfold.channels.files.source import Files
from unfold.channels.source import SPLITS
from unfold.cli import inspect
from unfold.runs.config import named_source

MMNET = ("drop", "user", "antenna", "subcarrier", "time")


def normal(*shape):
    return (
        np.random.default_rng(0)
        .normal(size=(*shape, 2))
        .astype(np.float32)
        .view(np.complex64)[..., 0]
    )


def saved(folder, h, form="npy"):
    path = folder / f"h.{form.removesuffix('2')}"
    {
        "npy": lambda: np.save(path, h),
        "mat": lambda: scipy.io.savemat(path, {"H": h}),
        "npz2": lambda: np.savez(path, H_r=h.real, H_i=h.imag),
        "h52": lambda: hdf5(path, H_r=h.real, H_i=h.imag),
    }[form]()
    return path


def files(path, **changes):
    return Files(**{"path": str(path), "normalize": "none", "test_fraction": 1} | changes)


@pytest.mark.parametrize(
    ("shape", "form", "settings", "order", "size", "said"),
    [
        ((5, 4, 8, 3, 2), "h52", {"axes": MMNET}, (0, 3, 4, 2, 1), (5, 6, 8, 4), "5 drop"),
        ((2, 9, 8, 4, 5), "h52", {"axes": MMNET}, (4, 1, 0, 2, 3), (5, 18, 8, 4), "reversed"),
        (
            (2, 3, 8, 4, 5),
            "h52",
            {"axes": MMNET, "users": 4},
            (4, 1, 0, 2, 3),
            (5, 6, 8, 4),
            "reversed",
        ),
        ((5, 3, 2, 64, 16), "npz2", {}, (0, 1, 2, 3, 4), (5, 6, 64, 16), "64 antenna, 16 user"),
        ((1, 16, 64, 32, 3), "h52", {}, (4, 1, 0, 2, 3), (3, 16, 64, 32), "MMNet"),
        ((3, 1, 64, 8, 1, 2, 16), "npy", {}, (0, 1, 5, 6, 2, 3, 4), (3, 32, 64, 8), "Sionna"),
        ((3, 1, 64, 8, 2, 2, 16), "npy", {}, (0, 1, 5, 6, 2, 3, 4), (3, 32, 64, 16), "Sionna"),
        ((3, 16, 1, 1, 64, 2, 5), "npy", {}, (0, 3, 5, 6, 4, 1, 2), (3, 10, 64, 16), "downlink"),
        ((12, 14, 32, 4), "mat", {}, (0, 1, 2, 3), (12, 14, 32, 4), "5G Toolbox"),
        ((12, 14, 64, 16, 3), "mat", {}, (4, 0, 1, 2, 3), (3, 168, 64, 16), "5G Toolbox"),
        ((64, 16, 3, 5), "mat", {}, (3, 2, 0, 1), (5, 3, 64, 16), "QuaDRiGa"),
        (
            (5, 8, 2, 64),
            "npy",
            {"axes": ("drop", "user", "user", "antenna")},
            (0, 3, 1, 2),
            (5, 1, 64, 16),
            "",
        ),
        (
            (5, 2, 4, 3),
            "npy",
            {"axes": ("drop", "antenna", "user", "antenna")},
            (0, 1, 3, 2),
            (5, 1, 6, 4),
            "",
        ),
    ],
)
def test_each_layout_gives_the_right_matrices(shape, form, settings, order, size, said, tmp_path):
    found = files(saved(tmp_path, normal(*shape), form), **settings)
    np.testing.assert_array_equal(
        whole(found.open("test")), normal(*shape).transpose(order).reshape(size)
    )
    assert said in found.survey().said
    assert not found.caveats()


def suggestions(path, **settings):
    with pytest.raises(UnfoldError) as refusal:
        files(path, **settings).size()
    pattern = r"'data.axes=\[(\S+)\]'((?: data\.\w+=\d+)*) \([\d,]+ drops? of (\d+) × (\d+)"
    for axes, more, antennas, users in re.findall(pattern, str(refusal.value)):
        keys = {key: int(value) for key, value in re.findall(r"data\.(\w+)=(\d+)", more)}
        yield {"axes": axes.split(","), **keys}, (int(antennas), int(users))


@pytest.mark.parametrize(
    ("shape", "form", "settings", "first"),
    [
        ((16, 16, 100), "npy", {}, (16, 16)),
        ((16, 16, 100), "mat", {"antennas": 8}, (16, 16)),
        ((5, 3, 2, 8, 4), "npz2", {}, (8, 4)),
        ((5, 64, 32), "npy", {}, (64, 16)),
        ((5, 64, 8, 2), "npy", {}, (64, 16)),
        ((300, 64), "npy", {}, (64, 16)),
        ((300, 1, 64, 4), "npy", {}, (64, 16)),
    ],
)
def test_every_suggestion_is_plausible_and_gives_the_size_that_it_names(
    shape, form, settings, first, tmp_path
):
    path = saved(tmp_path, normal(*shape), form)
    offered = list(suggestions(path, **settings))
    assert first in [size for _, size in offered[:3]]
    for keys, (antennas, users) in offered:
        assert files(path, **settings | keys).size() == (antennas, users)
        assert users <= antennas


def test_a_matlab_array_with_one_reading_is_read_unless_its_users_are_subcarriers(tmp_path):
    found = files(saved(tmp_path, normal(64, 40, 16), "mat"))
    assert (found.size(), found.open("test").drops) == ((64, 16), 40)
    assert "QuaDRiGa" in found.caveats()[0]
    path = saved(tmp_path, normal(64, 8, 1) + 0.1 * normal(64, 8, 16), "mat")
    assert (64, 8) in [size for _, size in list(suggestions(path))[:3]]


@pytest.mark.parametrize("originals", [1, 4])
@pytest.mark.parametrize("size", [(3, 2), (2, 1), (1, 3), (8, 4)])
def test_noisy_copies_with_similar_users_are_warned_of(size, originals, tmp_path):
    h = normal(originals, size[0], 1) + 0.05 * normal(originals + 1, *size)[1:]
    path = saved(tmp_path, np.tile(h, (500 // originals, 1, 1)) + 0.06 * normal(500, *size))
    found = files(path, axes=("drop", "antenna", "user"), test_fraction=0.2)
    assert "strongly correlated" in found.caveats()[-1]


def test_a_file_of_only_bad_matrices_is_not_advised_to_skip_them(tmp_path):
    path = saved(tmp_path, normal(9, 64, 16) * (np.arange(16) > 0))
    with pytest.raises(UnfoldError, match=r"is all zero.*Every matrix") as refusal:
        files(path).open("test")
    assert "skip_bad" not in str(refusal.value)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_string_beside_the_channels_is_passed_over(compressed, tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(form):
        return element(6, struct.pack("<II", form, 0))

    # An opaque variable is three names and an array, which points into a nameless one at the end.
    ids = [flags(13), element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, bytes(24))]
    names = [element(1, text) for text in (b"label", b"MCOS", b"string")]
    opaque = element(14, b"".join([flags(17), *names, element(14, b"".join(ids))]))
    store = [flags(9), element(5, struct.pack("<ii", 1, 8)), element(1, b""), element(2, bytes(8))]
    if compressed:
        opaque = struct.pack("<II", 15, len(packed := zlib.compress(opaque))) + packed
    path = saved(tmp_path, h := normal(5, 64, 16), "mat")
    plain = path.read_bytes()
    path.write_bytes(plain[:128] + opaque + plain[128:] + element(14, b"".join(store)))
    np.testing.assert_array_equal(whole(files(path).open("test"))[:, 0], h)


@pytest.mark.parametrize("mode", ["r", "r+", "w"])
@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_an_hdf5_file_may_be_open_in_h5py_before_and_after(mode, libver, tmp_path):
    h, path = normal(5, 64, 16), tmp_path / "h.h5"
    with h5py.File(path, "w", libver=libver) as file:
        file["H"] = h
    with h5py.File(path, mode, libver=libver) as file:
        if mode == "w":
            file["H"] = h = 2 * h
        np.testing.assert_array_equal(whole(files(path).open("test"))[:, 0], h)
    with h5py.File(path, mode, libver=libver) as file:
        assert ("H" in file) == (mode != "w")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("suffix", [".mat", ".txt"])
def test_octave_text_may_be_in_utf_16(encoding, suffix, tmp_path):
    text = "# name: H\n# type: complex matrix\n# rows: 2\n# columns: 1\n (1,2)\n (3,-4)\n"
    (tmp_path / f"h{suffix}").write_text(text, encoding)
    found = files(tmp_path / f"h{suffix}", axes=("antenna", "user")).open("test")
    assert whole(found).ravel().tolist() == [1 + 2j, 3 - 4j]


def test_subcarriers_are_not_taken_for_users(tmp_path):
    path = saved(tmp_path, normal(100, 1, 64, 1) + 0.1 * normal(100, 1, 64, 16))
    assert next(suggestions(path)) == (
        {"axes": ["user", "user", "antenna", "subcarrier"], "pick_users": 16},
        (64, 16),
    )
    assert "DeepMIMO" in files(path, pick_users=16).survey().said


def test_deepmimos_cells_are_a_pool(tmp_path):
    h, users = normal(40, 1, 64, 16), np.empty((1, 40), object)
    users[0] = [{"channel": each, "loc": np.ones(3)} for each in h]
    stations = np.array([[{"user": users}]], object)
    scipy.io.savemat(tmp_path / "h.mat", {"DeepMIMO_dataset": stations})
    got = whole(files(tmp_path / "h.mat", pick_users=40).open("test"))
    np.testing.assert_array_equal(got[0], h[:, 0].T)


def test_too_many_users_and_splits_that_share_a_slot_are_warned_of(tmp_path):
    path = saved(tmp_path, normal(16, 16, 100))
    assert "100 users on 16 antennas" in files(path, axes=("drop", "antenna", "user")).caveats()[0]
    slot = np.fft.fft(normal(3, 1, 64, 16) * np.array([1, 0.5, 0.3])[:, None, None, None], 100, 0)
    path = saved(tmp_path, slot.repeat(2, 1))
    assert "strongly correlated" in files(path, test_fraction=0.2).caveats()[0]


@pytest.mark.parametrize("shape", [(5, 2, 4, 2), (10, 1, 4, 4), (200, 1, 2, 2), (30, 3, 64, 16)])
def test_independent_drops_are_not_warned_of(shape, tmp_path):
    path = saved(tmp_path, normal(*shape))
    assert not files(path, axes=("drop", "sample", "antenna", "user"), test_fraction=0.2).caveats()


def columns(h):
    return {column.tobytes() for column in h.mT.reshape(-1, h.shape[-2])}


@pytest.mark.parametrize("on_disk", [False, True])
def test_users_are_drawn_within_each_drop_and_stay_over_its_subcarriers(
    on_disk, tmp_path, monkeypatch
):
    monkeypatch.setattr(source, "IN_MEMORY_BYTES", 0 if on_disk else 2**20)
    h = normal(5, 3, 64, 32)
    found = files(saved(tmp_path, h), pick_users=16)
    drawn = whole(found.open("test")).reshape(5, -1, 3, 64, 16)
    np.testing.assert_array_equal(whole(found.open("test")).reshape(drawn.shape), drawn)
    for drop, draws in enumerate(drawn):
        chosen = [(draw[0, 0][:, None] == h[drop, 0, 0]).argmax(1) for draw in draws]
        assert len({tuple(users) for users in chosen}) == len(draws) > 1
        for users, draw in zip(chosen, draws, strict=True):
            assert len(set(users)) == 16
            np.testing.assert_array_equal(draw, h[drop][..., users])


def test_without_drops_the_splits_share_no_user_and_no_blocked_one(tmp_path):
    h = normal(2000, 64)
    h[::7] = 0
    found = files(saved(tmp_path, h), pick_users=16, skip_bad=True, test_fraction=0.2)
    train, val, test = (columns(whole(found.open(split))) for split in SPLITS)
    assert len(train | val | test) == len(train) + len(val) + len(test) > 1700
    assert train | val | test <= columns(h[h.any(1)].T)
    with pytest.raises(UnfoldError, match=r"too few to draw 200.*share_drops"):
        files(found.path, pick_users=200, skip_bad=True, test_fraction=0.2).open("val")


def test_bad_matrices_are_left_out_and_counted(tmp_path, caplog):
    h = normal(6, 4, 64, 16)
    h[:, 0], h[2, :, :, 5] = 0, np.nan  # a guard subcarrier, and a blocked user
    path = saved(tmp_path, h)
    with pytest.raises(UnfoldError, match=r"data.skip_bad=true"):
        files(path).open("test")
    np.testing.assert_array_equal(
        whole(files(path, skip_bad=True).open("test")), np.delete(h, 2, 0)[:, 1:]
    )
    assert "left out 9 of 24" in caplog.text


def test_one_channel_serves_all_splits_if_asked(tmp_path):
    path = saved(tmp_path, normal(64, 16))
    with pytest.raises(UnfoldError, match=r"data.share_drops=true"):
        files(path, test_fraction=0.2).open("train")
    shared = files(path, test_fraction=0.2, share_drops=True)
    for split in SPLITS:
        np.testing.assert_array_equal(whole(shared.open(split))[0, 0], normal(64, 16))
    assert "not on unseen channels" in shared.caveats()[0]


@pytest.mark.parametrize("case", ["plain", "one channel", "bad", "unclear"])
def test_inspect_ends_with_a_command_whose_channels_open(case, tmp_path, monkeypatch, capsys):
    h = np.linalg.qr(normal(10, 64, 16))[0] * np.geomspace(1, 10, 16)
    h = {
        "one channel": h[0],
        "bad": h * (np.arange(10) != 1)[:, None, None],
        "unclear": normal(16, 16, 20),
    }.get(case, h)
    (folder := tmp_path / "un été").mkdir()
    monkeypatch.setattr(
        sys, "argv", ["unfold-inspect", str(saved(folder, h)), "data.normalize=none"]
    )
    inspect.main()
    printed = capsys.readouterr().out
    assert f"array {list(h.shape)} complex" in printed
    if case == "plain":
        assert "7 train, 1 val, 2 test" in printed
        assert "spread of 20.0 dB" in printed
        assert "median 10," in printed
    words = shlex.split(printed.splitlines()[-1])
    assert words[1].endswith("train.py")
    keys = dict(word[5:].split("=") for word in words if word.startswith("data."))
    keys |= {"axes": keys["axes"][1:-1].split(",")} if "axes" in keys else {}
    assert all(len(named_source("file", keys).open(split)) for split in SPLITS)
