import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from unfold import UnfoldError
from unfold.channels.files import containers, source
from unfold.channels.files.source import Files

rng = np.random.default_rng(0)
SHAPE = (10, 3, 2, 7, 4)  # drop, subcarrier, time, antenna, user
H = (1e-9 * (rng.normal(size=SHAPE) + 1j * rng.normal(size=SHAPE))).astype(np.complex64)
FLAT = H.reshape(10, 6, 7, 4)
MMNET = H.transpose(0, 4, 3, 1, 2)


def hdf5(path, matlab=False, **arrays):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, array in arrays.items():
            file[name] = array.T if matlab else array
    if matlab:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")


def compound(h, kind):
    return np.rec.fromarrays([h.real, h.imag], dtype=[("real", kind), ("imag", kind)])


def one_file_a_drop(path):
    for drop in range(10):  # 8.npy comes before 10.npy
        np.save(path.with_name(f"{drop + 3}.npy"), FLAT[drop])


FORMS = {
    "complex.npy": (lambda p: np.save(p, H), {}),
    "double.npy": (lambda p: np.save(p, np.asfortranarray(FLAT.astype(">c16"))), {}),
    "trailing.npy": (lambda p: np.save(p, np.stack([H.real, H.imag], -1)), {}),
    "transposed.npy": (lambda p: np.save(p, FLAT.mT), {}),
    "named.npy": (
        lambda p: np.save(p, np.stack([H.real, H.imag]).transpose(0, 5, 3, 4, 2, 1)),
        {"axes": ("complex", "Users", "time", "rx", "subcarrier", "drop")},
    ),
    "pair.npz": (lambda p: np.savez(p, H_real=H.real, H_imag=H.imag, snr=[1, 2]), {}),
    "keyed.npz": (lambda p: np.savez_compressed(p, a=H, b=2 * H.conj()), {"key": "a"}),
    "parts.npz": (lambda p: np.savez(p, x=H.real, y=H.imag), {"key": ("x", "y")}),
    "v5.mat": (lambda p: scipy.io.savemat(p, {"H": H, "note": "text", "size": [6, 4]}), {}),
    "v5 mmnet.mat": (lambda p: scipy.io.savemat(p, {"H_r": MMNET.real, "H_i": MMNET.imag}), {}),
    "v73.mat": (lambda p: hdf5(p, True, H=compound(H, "f4")), {}),
    "v73 double.mat": (
        lambda p: hdf5(p, True, H=compound(FLAT, "f8")),
        {"axes": ("drop", "subcarrier", "antenna", "user")},
    ),
    "plain.h5": (lambda p: hdf5(p, **{"group/H": H}), {}),
    "parts.h5": (lambda p: hdf5(p, **{"H/real": H.real, "H/imag": H.imag}), {"key": "H"}),
    "mmnet.hdf5": (
        lambda p: hdf5(p, H_r=MMNET.real.T, H_i=MMNET.imag.T),
        {"antennas": None, "users": None},
    ),
    "mmnet named.hdf5": (
        lambda p: hdf5(p, H_r=MMNET.real.T, H_i=MMNET.imag.T),
        {"axes": ("time", "subcarrier", "antenna", "user", "drop")},
    ),
    "tensor.pt": (lambda p: torch.save(torch.tensor(H.conj()).conj(), p), {}),
    "dictionary.pt": (
        lambda p: torch.save({"h": torch.view_as_real(torch.tensor(H)), "n": 3}, p),
        {},
    ),
    "*.npy": (one_file_a_drop, {"axes": ("subcarrier", "antenna", "user")}),
}


def files(path, **changes):
    return Files(**{"path": str(path), "antennas": 7, "users": 4, "normalize": "none"} | changes)


def whole(channels):
    drop, within = np.divmod(np.arange(len(channels)), channels.per_drop)
    return channels.read(drop, within).reshape(
        channels.drops, channels.per_drop, *channels.read(drop, within).shape[1:]
    )


@pytest.mark.parametrize("in_parts", [False, True])
@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_channels_split_by_drop(name, in_parts, tmp_path, monkeypatch):
    if in_parts:
        monkeypatch.setattr(source, "IN_MEMORY_BYTES", 0)
        monkeypatch.setattr(source, "PART_BYTES", 500)
        monkeypatch.setattr(containers, "MAP_ABOVE", 0)
    write, settings = FORMS[name]
    write(tmp_path / name)
    for split, expected in (("train", FLAT[:7]), ("val", FLAT[7:8]), ("test", FLAT[8:])):
        np.testing.assert_array_equal(
            whole(files(tmp_path / name, **settings).open(split)), expected
        )


def test_gains_below_float32_are_normalised(tmp_path):
    np.save(tmp_path / "h.npy", FLAT.astype(complex) * 1e-150)
    h = whole(files(tmp_path / "h.npy", normalize="column", test_fraction=1).open("test"))
    unit = [x / np.linalg.norm(x.astype(complex), axis=2, keepdims=True) for x in (h, FLAT)]
    np.testing.assert_allclose(*unit, atol=1e-6)


@pytest.mark.parametrize(
    ("value", "fault"), [(np.nan, "holds NaN"), (np.inf, "is infinite"), (0, "is all zero")]
)
def test_a_bad_column_is_named(value, fault, tmp_path):
    h = FLAT.copy()
    h[9, 4, :, 2] = value
    np.save(tmp_path / "h.npy", h)
    with pytest.raises(UnfoldError, match=f"user 2 in drop 9, matrix 4, {fault}"):
        files(tmp_path / "h.npy").open("test")


@pytest.mark.parametrize(
    ("arrays", "settings", "message"),
    [
        (
            {"h": H[:, 0, 0, :4]},
            {"antennas": 4},
            r"data.axes=\[drop,antenna,user\].*data.axes=\[drop,user,antenna\]",
        ),
        ({"h": FLAT[:7]}, {}, "several readings"),
        ({"h": H.T}, {}, "several readings"),
        ({"h": H}, {"users": 5}, r"set data.antennas.*h \[10, 3, 2, 7, 4\] complex"),
        ({"a": H, "b": H}, {}, "data.key=a or data.key=b"),
        ({"chan": H}, {"key": "chann"}, "Did you mean chan"),
        ({"h": FLAT.real}, {}, "No variable is complex"),
        ({"h": H}, {"axes": ("drop", "antenna", "user")}, "3 names"),
        ({"h": H[:, 0, 0]}, {"axes": ("drop", "user", "antenna")}, "contradicts"),
        ({"h": H[0, 0, 0]}, {}, "left for train"),
    ],
)
def test_what_is_unclear_is_refused_with_the_remedy(arrays, settings, message, tmp_path):
    np.savez(tmp_path / "h.npz", **arrays)
    with pytest.raises(UnfoldError, match=message):
        files(tmp_path / "h.npz", **settings).open("train")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
@pytest.mark.parametrize("name", ["h.npy", "h.npz", "h.pt", "raw.pt", "h.mat", "h.h5"])
def test_pickles_are_refused_and_never_run(name, tmp_path):
    trap, path = Trap(tmp_path / "ran"), tmp_path / name
    writers = {"h.npy": lambda: np.save(path, [trap]), "h.npz": lambda: np.savez(path, h=[trap])}
    (writers | {"h.pt": lambda: torch.save(trap, path)}).get(
        name, lambda: path.write_bytes(pickle.dumps(trap))
    )()
    with pytest.raises(UnfoldError):
        files(path).size()
    assert not trap.path.exists()


@pytest.mark.parametrize("name", ["h.h5", "h.mat"])
def test_entries_that_numpy_or_unicode_cannot_hold_do_not_hide_the_channels(name, tmp_path):
    h = np.random.default_rng(0).normal(size=(10, 4, 4)).view(complex)
    with h5py.File(tmp_path / name, "w") as file:
        file["H"] = h.T if name.endswith(".mat") else h
        file["température".encode("latin-1")] = np.arange(3)
        file.create_group("gé".encode("latin-1"))["é".encode("latin-1")] = np.arange(3)
        three_bytes = h5py.h5t.STD_I32LE.copy()
        three_bytes.set_size(3)
        h5py.h5d.create(file.id, b"audio", three_bytes, h5py.h5s.create_simple((5,)))
    survey = Files(path=str(tmp_path / name), axes=("drop", "antenna", "user")).survey()
    np.testing.assert_array_equal(survey.sample(range(10), 10), h)
