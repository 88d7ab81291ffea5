"""The guided search, and the tree and the readout that it shares with K-best."""

import itertools

import numpy as np
import pytest
import torch
from commands import read, run
from decibels import named
from problems import information, problem, ser
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.channels.correlated import Correlated
from unfold.channels.link import draw_symbols, transmit
from unfold.channels.rayleigh import Rayleigh
from unfold.constellation import Constellation
from unfold.detectors.guided.loss import partial_costs
from unfold.errors import UnfoldWarning
from unfold.evaluation.lineup import lineup
from unfold.export.reading import read_schedule
from unfold.system.linear import Linear
from unfold.system.problem import Problem
from unfold.system.tree import k_best
from unfold.training.fit import history

SHORT = ["training.backprop.steps=8", "training.validate_every=4", "training.val_channels=40"]
SHORT += ["training.soft.channels=100", "training.snr_db=[10,16]", "test.snr_db=[14]"]
SHORT += ["test.min_vectors=200", "test.max_vectors=200", "data=iid", "data.antennas=8"]
pytestmark = pytest.mark.usefixtures("_without_plots")


def sent(source, snr_db, modulation="16qam", channels=2000):
    rng, constellation = np.random.default_rng(0), Constellation(modulation)
    s = draw_symbols(constellation, (channels, 2, source.size()[1]), rng)
    return transmit(source, source.open("test").in_order(0, channels)[1], s, snr_db, rng)


def staged(k):
    """K-best with the general LLR stage, as the benchmarks have it."""
    return named(f"staged@{k}", "16qam")


def test_the_staged_kbest_of_the_benchmarks_has_other_llrs():
    inputs = problem(k=4)[:3]
    assert (staged(16).llr(*inputs) - unfold.detector("kbest", k=16).llr(*inputs)).abs().max() > 0.1


def any_look_ahead(seed, k):
    torch.manual_seed(seed)
    y, h, noise_var, _ = problem("qpsk", b=4, v=1, n=k, k=k, snr_db=6, seed=seed)
    system = Problem.of(y, h, noise_var, Constellation("qpsk"))
    return Linear.of(system, (torch.rand_like(system.b) + 0.01, torch.randn_like(system.b)))


@pytest.mark.parametrize("seed", range(3))
def test_with_any_look_ahead_a_whole_path_costs_its_distance(seed):
    ahead, qpsk = any_look_ahead(seed, 3), Constellation("qpsk")
    found = k_best(ahead, qpsk, 64)
    distances = ahead.problem.residual(found.paths[:, 0])[0][..., 0] / (
        2 * ahead.problem.noise[:, 0]
    )
    assert len(found.paths[0, 0].unique(dim=0)) == 64
    assert (distances.diff() > -1e-9).all()
    costs = partial_costs(ahead, found.order, found.paths[:, 0])[..., -1]
    torch.testing.assert_close(costs - costs[:, :1], distances - distances[:, :1])


@pytest.mark.parametrize("seed", range(3))
def test_the_survivors_are_those_of_a_plain_search(seed):
    ahead, qpsk = any_look_ahead(seed, 4), Constellation("qpsk")
    found, levels = k_best(ahead, qpsk, 5), [-(0.5**0.5), 0.5**0.5]
    gram, b, load, natural_mean = (
        x[0].numpy()
        for x in (ahead.problem.gram, ahead.problem.b, ahead.loading, ahead.natural_mean)
    )
    order, paths = found.order[0, 0].numpy(), [()]

    def cost(path):
        """The least cost over the undecided entries, with their Gaussians."""
        s, free = np.zeros(8), order[len(path) :]
        s[order[: len(path)]] = path
        slope = (b[0] + natural_mean[0] - gram @ s)[free]
        rest = np.linalg.solve((gram + np.diag(load[0]))[np.ix_(free, free)], slope)
        return s @ gram @ s - 2 * b[0] @ s - slope @ rest

    for _ in order:
        paths = sorted(((*x, a) for x, a in itertools.product(paths, levels)), key=cost)[:5]
    np.testing.assert_allclose(found.paths[0, 0][:, order], paths)


@pytest.mark.parametrize(
    ("source", "snr_db", "lead"),
    [
        (Rayleigh(antennas=16), 15, 0),
        (Rayleigh(antennas=4, users=4), 14.4, 0),
        (Correlated(), 15.2, 0),
        (Correlated(users=4), 26.8, -0.01),
    ],
)
def test_it_has_the_information_of_64_paths(source, snr_db, lead):
    data = sent(source, snr_db)
    reference = information(staged(64), *data)
    assert information(unfold.load("guided"), *data) > reference + lead - 0.002
    assert information(unfold.load("kbest"), *data) > reference


def test_kbest_follows_an_edit_of_its_llr_stage():
    inputs, edited, replaced = problem(k=4)[:3], unfold.detector("kbest", k=16), staged(16)
    replaced.llr_stage.network = 0.5 * edited.llr_stage.network
    edited.llr_stage.network.mul_(0.5)
    assert torch.equal(edited.llr(*inputs), replaced.llr(*inputs))
    assert not torch.equal(edited.llr(*inputs), staged(16).llr(*inputs))


def test_guidance_beats_twice_the_plain_paths():
    data = sent(Rayleigh(antennas=16), 17, channels=1000)
    assert ser(unfold.load("guided", paths=4), *data) < ser(unfold.load("kbest", paths=8), *data)


@pytest.mark.parametrize("paths", [1, 4, 16, 200])
@pytest.mark.parametrize("source", [Rayleigh(antennas=12, users=12), Correlated(users=4)])
def test_the_llrs_are_calibrated_for_each_width(source, paths):
    y, h, noise_var, s = sent(source, 16 if source.users > 4 else 27, channels=800)
    llr = unfold.load("guided", paths=paths).llr(y, h, noise_var)
    for_truth = llr * (2.0 * Constellation("16qam").to_bits(s) - 1)
    lost = [torch.nn.functional.softplus(-x * for_truth).mean() for x in (1, 0.5, 0.7, 1.4, 2)]
    assert lost[0] < min(lost) + 0.007


@pytest.mark.parametrize("users", [2, 4, 12])
def test_a_bits_own_prior_does_not_move_its_output(users):
    y, h, noise_var, s = sent(Rayleigh(antennas=users, users=users), 14, channels=200)
    detector, generator = unfold.load("guided"), torch.Generator().manual_seed(0)
    signs = 2.0 * detector.constellation.to_bits(s) - 1
    for bit in range(4):
        prior, outputs = 2 * signs + 2 * torch.randn(signs.shape, generator=generator), []
        for own in (-20, 20):
            prior[..., 1, bit] = own
            outputs.append(detector.llr(y, h, noise_var, prior=prior)[..., 1, bit])
        assert (outputs[0] - outputs[1]).abs().mean() < 0.3


def test_there_is_no_error_floor():
    sources = Rayleigh(antennas=16), Rayleigh(antennas=8, users=4), Rayleigh(users=32)
    for source, modulation in itertools.product(sources, ("qpsk", "16qam")):
        y, h, noise_var, s = sent(source, 35, modulation, channels=1000)
        detector = unfold.load("guided", modulation=modulation)
        assert ser(detector, y, h, noise_var, s) == 0
        assert torch.equal(detector.llr(y, h, noise_var) > 0, detector.constellation.to_bits(s))


def test_paths_are_chosen_when_loading(tmp_path):
    inputs = problem(k=6)[:3]
    narrow = unfold.load("guided", paths=3)
    run("unfold-export", "guided", tmp_path / "narrow.json", "--paths=3")
    for same in (
        lineup({}, ["guided@3"], "16qam")["guided@3"],
        unfold.load(tmp_path / "narrow.json"),
    ):
        assert torch.equal(same.llr(*inputs), narrow.llr(*inputs))
    assert not torch.equal(unfold.load("guided").llr(*inputs), narrow.llr(*inputs))
    for name, paths in (("guided", 0), ("guided", 2.5), ("soft", 4)):
        with pytest.raises(unfold.UnfoldError, match="paths"):
            unfold.load(name, paths=paths)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["model=apsm_guided", "init=guided"])
def test_training_shows_the_lost_paths_and_stores_what_it_fitted(start, tmp_path):
    done = unfold.train(start, *SHORT, "data.users=6", f"run_dir={tmp_path / 'run'}")
    assert (
        "survival"
        in read(done.folder / "schedule.json")["provenance"]["config"]["training"]["backprop"][
            "loss"
        ]
    )
    boards = [x.parent for x in (done.folder / "tensorboard").rglob("events.*")]
    tags = {
        tag.partition("/")[0]
        for x in boards
        for tag in EventAccumulator(str(x)).Reload().Tags()["scalars"]
    }
    assert {"val_true_paths_lost", "val_information"} <= tags
    rows, kept = history(done.folder)
    assert rows[kept]["survival"] == min(row["survival"] for row in rows)
    best = torch.load(done.folder / "best.ckpt", weights_only=True)["state_dict"]
    stored = read_schedule(done.folder / "schedule.json").arrays["readout"]
    np.testing.assert_allclose(best["detector.readout.values"], stored, atol=1e-6)


def test_training_for_few_users_says_that_the_layers_are_skipped(tmp_path):
    with pytest.warns(UnfoldWarning, match="backprop.steps=1"):
        unfold.train("init=guided", *SHORT, "data.users=2", f"run_dir={tmp_path / 'a'}")
    unfold.train(
        "init=guided",
        *SHORT,
        "data.users=2",
        "training.backprop.steps=1",
        f"run_dir={tmp_path / 'b'}",
    )
