"""The kernels of the rivals and of the searches against their torch definitions."""

import signal
from functools import partial

import numpy as np
import pytest
import torch
from problems import MODULATIONS, problem, ser

import unfold

KERNELS = {
    **{name: partial(unfold.detector, name) for name in ("lmmse", "zf", "sic")},
    "ep": partial(unfold.detector, "ep", layers=4),
    "kbest@3": partial(unfold.detector, "kbest", k=3),
    "kbest@40": partial(unfold.detector, "kbest", k=40),
    "kbest, llr_stage": lambda **options: with_stage(unfold.detector("kbest", k=9, **options)),
    "guided": partial(unfold.load, "guided"),
    "guided@5": partial(unfold.load, "guided", paths=5),
    "search": partial(unfold.load, "search", max_layers=10, effort=3),
    "stop": partial(unfold.load, "uma-16qam-stop", max_layers=6),
    **{name: partial(unfold.load, name) for name in ("soft", "soft-fast", "soft-inverse-free")},
}
pytestmark = pytest.mark.usefixtures("_instruction_set")


def with_stage(kbest):
    kbest.llr_stage.network = 1.000001 * kbest.llr_stage.network  # Other weights select it.
    return kbest


def pair(name, modulation="16qam"):
    return [KERNELS[name](modulation=modulation, backend=each) for each in ("native", "torch")]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.filterwarnings("ignore:These users interfere|With more users than antennas")
def test_back_ends_agree_on_any_size(name, seed):
    rng, modulation = np.random.default_rng(seed), MODULATIONS[seed % 5]
    k, v = int(rng.choice([1, 2, 3, 5, 8, 9, 17])), int(rng.choice([1, 3, 9, 70]))
    n = k + int(rng.choice([3, 20] if name == "zf" else [-min(k - 1, 2), 0, 3, 20]))
    inputs = problem(modulation, b=2, v=v, n=n, k=k, snr_db=5 * (seed % 5) + 3, seed=seed)[:3]
    native, plain = pair(name, modulation)
    prior = torch.tensor(rng.normal(0, 4, (2, v, k, native.constellation.bits)))
    calls = [lambda d: d(*inputs), lambda d: d.llr(*inputs)]
    calls += [lambda d: torch.stack(list(d.trace(*inputs))), lambda d: d.counted(*inputs)[1]]
    calls += [lambda d: d.llr(*inputs, prior=prior)] * native.takes_prior
    for call in calls:
        torch.testing.assert_close(call(native), call(plain), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("k", [8, 16])
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.filterwarnings("ignore:These users interfere|With more users than antennas")
def test_back_ends_agree_in_float32(name, k):
    data = problem(b=12, v=5, n=24, k=k, snr_db=k - 2, double=False)
    native, plain = pair(name)
    assert ser(native, *data) == pytest.approx(ser(plain, *data), rel=0.1)
    assert (native.llr(*data[:3]) - plain.llr(*data[:3])).abs().quantile(0.9) < 0.01


@pytest.mark.parametrize("name", KERNELS)
def test_results_depend_neither_on_the_threads_nor_on_the_batch(name):
    y, h, noise_var, _ = problem(b=5, v=70, n=16, k=16, snr_db=16, double=False)
    detector = pair(name)[0]
    for call in (detector, detector.llr):
        whole = call(y, h, noise_var)
        torch.set_num_threads(3)
        assert torch.equal(call(y, h, noise_var), whole)
        torch.set_num_threads(1)
        assert torch.equal(call(y[:, 66], h, noise_var), whole[:, 66])
        assert torch.equal(call(y[3, 5:9], h[3], noise_var[3]), whole[3, 5:9])


@pytest.mark.parametrize("noise_var", [0, 1e30, torch.inf])
@pytest.mark.parametrize("case", ["zero", "rank one", "equal columns", "K > N"])
@pytest.mark.parametrize("name", [*KERNELS, "ml"])
@pytest.mark.filterwarnings("ignore:These users interfere|With more users than antennas")
def test_degenerate_problems_give_finite_outputs(name, case, noise_var):
    y, h, _, _ = problem(b=3, v=3, n=2 if case == "K > N" else 8, k=4, double=False)
    h = {
        "zero": 0 * h,
        "rank one": h[..., :1] * h[:, :1],
        "equal columns": h[..., [0, 0, 1, 1]],
    }.get(case, h)
    detector = unfold.detector("ml") if name == "ml" else pair(name)[0]
    assert detector(y, h, noise_var).isfinite().all()
    assert detector.llr(y, h, noise_var).isfinite().all()


@pytest.mark.parametrize("threads", [1, 2])
def test_a_signal_ends_a_call_that_would_never_return(threads):
    y, h, noise_var, _ = problem("256qam", b=2, v=1, n=40, k=40, snr_db=5)
    y[0] = h[0].sum(-1) / 170**0.5 * (1 + 1j)  # so one thread has nothing left to do
    noise_var[0] = 1e-9
    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    torch.set_num_threads(threads)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with pytest.raises(KeyboardInterrupt):
            unfold.detector("ml", "256qam", budget=10**15)(y, h, noise_var)
    finally:
        signal.signal(signal.SIGALRM, usual)
        torch.set_num_threads(1)
