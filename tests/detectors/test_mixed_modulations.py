"""A modulation for each user, against enumeration; and other people's symbols."""

import itertools
import re
import warnings

import numpy as np
import pytest
import torch
from commands import ROOT
from problems import problem
from scipy.special import logsumexp
from sionna.phy.mapping import qam

import unfold
from unfold.errors import UnfoldWarning
from unfold.evaluation.lineup import lineup
from unfold.export.writing import write_schedule

NAMES = ["guided", "soft", "search", "lmmse", "sic", "ep", "kbest"]
BITS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
SMALL, ALL = ["qpsk", "64qam", "16qam"], ["16qam", "qpsk", "256qam", "64qam", "qpsk"]
pytestmark = pytest.mark.usefixtures("_without_plots")


def detector(name, modulation, backend="auto"):
    return lineup({}, [name], modulation, backend)[name]


class System:
    """Sionna's points and labels, and every vector of them."""

    def __init__(self, modulation, antennas, noise_var, count=150, orthogonal=False):
        rng, users = np.random.default_rng(0), len(modulation)
        self.widths, self.noise_var = [BITS[name] for name in modulation], noise_var
        self.points = [np.asarray(qam(bits, precision="double")) for bits in self.widths]
        h, w = (
            rng.standard_normal((count, antennas, n, 2)).view(complex)[..., 0] for n in (users, 1)
        )
        self.h = np.linalg.qr(h)[0] if orthogonal else h / (2 * antennas) ** 0.5
        self.sent = np.stack([rng.integers(len(x), size=count) for x in self.points], 1)
        self.y = (
            np.einsum("bnk,bk->bn", self.h, self.symbols(self.sent))
            + w[..., 0] * (noise_var / 2) ** 0.5
        )
        self.inputs, self.used = (
            (self.y, self.h, noise_var),
            np.arange(max(self.widths)) < np.array(self.widths)[:, None],
        )

    def symbols(self, numbers):
        return np.stack([x[numbers[:, k]] for k, x in enumerate(self.points)], 1)

    def bits(self, numbers):
        shifts = np.array(self.widths)[:, None] - 1 - np.arange(max(self.widths))
        return (numbers[..., None] >> shifts.clip(0) & 1) * self.used

    def enumerated(self, prior=None):
        every = np.array(list(itertools.product(*(range(len(x)) for x in self.points))))
        s, bits = self.symbols(every), self.bits(every)[:, self.used]
        logits = -(abs(self.y[..., None] - self.h @ s.T) ** 2).sum(1) / self.noise_var
        given = 0 if prior is None else prior[:, self.used]
        logits = logits if prior is None else logits + given @ bits.T
        llr = [logsumexp(logits[:, x == 1], 1) - logsumexp(logits[:, x == 0], 1) for x in bits.T]
        return s[logits.argmax(1)], np.stack(llr, 1) - given

    def information(self, llr):
        signs = 2 * self.bits(self.sent)[:, self.used] - 1
        return 1 - np.logaddexp(0, -signs * llr).mean() / np.log(2)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("modulation", [SMALL, ["256qam", "qpsk"], ["64qam", "256qam"]])
def test_users_that_do_not_interfere_get_the_exact_llrs(name, modulation):
    system, each = System(modulation, 4, 0.05, 10, orthogonal=True), detector(name, modulation)
    prior = np.random.default_rng(1).normal(0, 2, (10, *system.used.shape))
    for given in (None, prior) if each.takes_prior else (None,):
        llr = each.llr(*system.inputs, prior=given)
        np.testing.assert_allclose(llr[:, system.used], system.enumerated(given)[1], atol=1e-4)
        assert not llr[:, ~system.used].any()


def test_interfering_users_come_close_to_enumeration():
    system = System(SMALL, 4, 0.02, 400)
    best, exact = system.enumerated()
    np.testing.assert_allclose(
        unfold.detector("kbest", SMALL, k=4096)(*system.inputs), best, atol=1e-9
    )
    assert (abs(detector("search", SMALL)(*system.inputs) - best) > 1e-6).mean() < 0.005
    found = {
        x: system.information(detector(x, SMALL).llr(*system.inputs)[:, system.used]) for x in NAMES
    }
    linear, most = found.pop("lmmse"), system.information(exact)
    assert all(linear + 0.4 * (most - linear) < x < most + 0.005 for x in found.values()), found


@pytest.mark.usefixtures("_instruction_set")
@pytest.mark.parametrize("name", NAMES)
def test_the_kernels_agree_with_torch(name):
    inputs = System(ALL, 7, 0.02, 12).inputs
    native, plain = (detector(name, ALL, backend) for backend in ("native", "torch"))
    if name == "search":  # hundreds of layers would grow the rounding in which they differ
        native, plain = (
            unfold.load(name, modulation=ALL, max_layers=16, backend=x) for x in ("native", "torch")
        )
    single = [x.astype(np.complex64) for x in inputs[:2]]
    prior = np.random.default_rng(1).normal(0, 2, (12, 5, 8))
    np.testing.assert_allclose(native(*inputs), plain(*inputs), atol=1e-8)
    for given in (None, prior) if native.takes_prior else (None,):
        expected = plain.llr(*inputs, prior=given)
        np.testing.assert_allclose(native.llr(*inputs, prior=given), expected, atol=1e-6)
        assert np.isclose(native.llr(*single, 0.02, prior=given), expected, 0.01, 0.01).mean() > 0.9


@pytest.mark.parametrize("name", NAMES)
def test_a_list_of_equal_modulations_is_that_modulation(name):
    inputs = problem("64qam", snr_db=20)[:3]
    listed, one = detector(name, ["64qam"] * 4), detector(name, "64qam")
    torch.testing.assert_close(listed.llr(*inputs), one.llr(*inputs))


def test_what_cannot_mix_refuses(tmp_path):
    for name in ("apsm_l1", "zf", "ml", "oamp", "sionna_ep", "lmmse_biased", "box", "lama"):
        with pytest.raises(unfold.UnfoldError, match="one modulation for all users"):
            unfold.detector(name, SMALL)
    for name in ("uma-16qam", "uma-16qam-stop", "soft-inverse-free"):
        with pytest.raises(unfold.UnfoldError, match="soft"):
            unfold.load(name, modulation=SMALL)
    soft = unfold.load("soft", modulation=SMALL)
    for attempt, message in (
        (lambda: soft(*problem()[:3]), "3 modulations for 4 users"),
        (lambda: unfold.load("soft", modulation=["bpsk", "qpsk"]), "not bpsk"),
        (lambda: unfold.load("soft", modulation="8psk"), "square grid"),
        (lambda: unfold.SionnaAdapter(soft, "symbol"), 'output="bit"'),
        (lambda: write_schedule(soft.schedule(), tmp_path / "a.h"), "one modulation"),
    ):
        with pytest.raises(unfold.UnfoldError, match=message):
            attempt()
    write_schedule(soft.schedule(), tmp_path / "mixed.json")
    assert unfold.load(tmp_path / "mixed.json").constellation == soft.constellation


def test_the_adapter_and_both_links_count_only_the_bits_in_use(tmp_path):
    system, lmmse = System(SMALL, 8, 1e-4, 5), unfold.detector("lmmse", SMALL)
    bits = unfold.SionnaAdapter(lmmse, hard_out=True)(*map(torch.tensor, system.inputs))
    np.testing.assert_array_equal(bits, system.bits(system.sent))

    keys = ["data=iid", "data.antennas=8", "data.users=3", f"modulation=[{','.join(SMALL)}]"]
    keys += ["detectors=[soft]", "snr_db=[-30,30]"]
    lost, clean = unfold.evaluate(*keys, "max_vectors=500", f"run_dir={tmp_path / 'a'}").rows
    assert (lost["bits"], clean["errors"]) == (500 * 12, 0)
    assert (lost["ber"], lost["mutual_information"]) == pytest.approx((0.5, 0), abs=0.03)
    assert clean["ebn0_db"] == pytest.approx(30 - 10 * np.log10(12))
    keys += ["link=coded", "coded.drops=3", "coded.ofdm_symbols=60", "coded.outer_iterations=2"]
    lost, clean = unfold.evaluate(*keys, f"run_dir={tmp_path / 'b'}").rows
    assert (lost["bler"], clean["bler"], clean["blocks"]) == (1, 0, 9)


def recipe(marker, **names):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/reference/calls.md").read_text(), re.DOTALL
    )
    exec(
        next(block for block in blocks if marker in block),
        names := names | {"np": np, "unfold": unfold},
    )
    return names


@pytest.mark.parametrize("labelling", ["gray", "natural"])
def test_the_docs_recipe_serves_another_scale_and_labelling(labelling):
    axis = np.array([-3, -1, 3, 1] if labelling == "gray" else [-3, -1, 1, 3])
    points, rng = (axis[:, None] + 1j * axis).ravel(), np.random.default_rng(0)  # CommPy's, first
    h, sent = np.linalg.qr(problem(b=100)[1].numpy())[0], rng.integers(16, size=(100, 4))
    y = (
        np.einsum("bnk,bk->bn", h, points[sent])
        + rng.normal(0, 0.3, (100, 12, 2)).view(complex)[..., 0]
    )
    with pytest.warns(UnfoldWarning, match="pass h · √E"):
        unfold.load("soft")(y, h, 0.18)
    with warnings.catch_warnings(action="error"):
        names = recipe("their_llr", y=y, h=h, noise_var=0.18, points=points)
    logits = -(abs(np.einsum("bnk,bn->bk", h.conj(), y)[..., None] - points) ** 2) / 0.18
    for n in range(4):
        ones = np.arange(16) >> (3 - n) & 1 == 1
        exact = logsumexp(logits[..., ones], -1) - logsumexp(logits[..., ~ones], -1)
        assert (np.sign(names["their_llr"][..., n]) == np.sign(exact)).all()
        if labelling == "gray":
            np.testing.assert_allclose(names["their_llr"][..., n], exact, atol=1e-6)
    assert abs(names["x"] - points[sent]).mean() < 0.5


def test_the_docs_conversion_of_the_stacked_real_model():
    y, h, noise_var, _ = (x.numpy() for x in problem(v=1))
    stacked = (
        np.concatenate([y.real, y.imag], -1)[:, 0],
        np.block([[h.real, -h.imag], [h.imag, h.real]]),
    )
    with pytest.raises(unfold.UnfoldError, match="stacked 2N × 2K"):
        unfold.detector("lmmse")(*stacked, 0.1)
    names = recipe("h_real", y_real=stacked[0], h_real=stacked[1], real_var=noise_var / 2)
    for name, expected in {"y": y[:, 0], "h": h, "noise_var": noise_var}.items():
        np.testing.assert_array_equal(names[name], expected)
