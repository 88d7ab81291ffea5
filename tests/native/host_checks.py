"""What hosts need of a slot call, through ctypes. test_c_library.py runs this on its build."""

import ctypes
import itertools
import sys
import warnings
from pathlib import Path

import pytest
import torch
from c_slots import Limits, Receiver, Slot, laid_out, slot_of
from problems import problem

import unfold
from unfold.export import c_bytes

LIBRARY, EXAMPLE = map(Path, sys.argv[1:])
NAMES = ["lmmse", "soft", "guided", "kbest", "ep"]
DTYPES = [torch.float32, torch.bfloat16]


class Case:
    """A slot with a variance for each antenna. No size is a multiple of the lanes."""

    def __init__(self, name, users, modulation="16qam", dtype=torch.float32, snr_db=15, **more):
        self.detector, self.n = unfold.load(name, modulation=modulation), users + 2
        y, h, noise_var, _ = problem(modulation, b=43, v=3, n=self.n, k=users, snr_db=snr_db)
        self.y, self.h = (torch.view_as_real(x).to(dtype).contiguous() for x in (y, h))
        self.noise = (noise_var[:, None] * torch.linspace(1, 2, self.n)).float()
        self.llr = torch.zeros(43, 3, users, self.detector.constellation.bits)
        schedule = c_bytes.write(self.detector)
        self.on = Receiver(LIBRARY, schedule, self.n, users, kept_channels=43, covariance=1, **more)
        self.sinr, self.bad = torch.zeros(users), ctypes.c_size_t()

    def slot(self, noise=None, **fields):
        outputs = {"sinr": self.sinr.data_ptr(), "bad_elements": ctypes.addressof(self.bad)}
        return slot_of(
            self.y, self.h, self.noise if noise is None else noise, self.llr, **outputs, **fields
        )

    def run(self, slot=None):
        self.llr.fill_(99)
        self.on(slot or self.slot())
        return self.llr.clone()

    def complex(self):
        return [torch.view_as_complex(x.double()) for x in (self.y, self.h)]

    def check(self, llr, ports=slice(None)):
        (y, h), noise = self.complex(), self.noise[:, ports].double()
        expected = self.detector.llr(y[..., ports], h[:, ports], noise_cov=noise.diag_embed() + 0j)
        assert ((llr - expected).abs() / (1 + expected.abs())).quantile(0.9) < 0.01


def pointers(arrays):
    table = torch.tensor([x.data_ptr() for x in arrays])
    table.arrays = arrays
    return table


def ports_and_blocks_change_nothing():
    for name, users, dtype, keep in itertools.product(NAMES[1:], (1, 2, 3, 9), DTYPES, (0, 1)):
        case = Case(name, users, dtype=dtype)
        expected, slot = case.run(), case.slot(keep=keep)
        case.check(expected)

        # Each port in an array of its own, and for h each port's layer too.
        y = pointers([x.transpose(0, 1).contiguous() for x in case.y.unbind(2)])
        h = pointers([x.transpose(0, 1).contiguous() for x in case.h.unbind(1)])
        each = pointers([x.contiguous() for layer in case.h.unbind(2) for x in layer.unbind(1)])
        slot.y.data = slot.h.data = None
        slot.y.symbol, slot.y.subcarrier, slot.h.user, slot.h.subcarrier = 43, 1, 43, 1
        slot.y_ports = y.data_ptr()
        for slot.h_ports_per_user, slot.h_ports in enumerate((h.data_ptr(), each.data_ptr())):
            assert torch.equal(case.run(slot), expected)
        y[-1] = 0
        with pytest.raises(ValueError, match="NULL"):
            case.on(slot)

        # y as [symbol][block][antenna][8].
        padded = torch.cat([case.y, case.y[:5]]).view(6, 8, 3, case.n, 2)
        blocks = padded.permute(2, 0, 3, 1, 4).contiguous()
        slot = case.slot(keep=keep, y_block=8, y_block_stride=8 * case.n)
        slot.y.data, slot.y.antenna, slot.y.subcarrier = blocks.data_ptr(), 8, 1
        slot.y.symbol = 48 * case.n
        assert torch.equal(case.run(slot), expected)


def negated_qpsk_is_a_negated_column():
    for users, informed in itertools.product((2, 10), (False, True)):
        case = Case("soft", users)
        bits, prior = torch.tensor([2, 4] * (users // 2), dtype=torch.uint8), 2 * case.llr.normal_()
        slot = case.slot(prior=prior.data_ptr() if informed else None)
        slot.bits, slot.negated_qpsk = bits.data_ptr(), 1
        negated = case.run(slot)
        case.h[:, :, ::2] *= -1
        slot.negated_qpsk = 0
        torch.testing.assert_close(negated, case.run(slot), atol=0.01, rtol=0.01)


def the_sinr_is_that_of_the_lmmse_filter():
    for name, users, snr_db in itertools.product(NAMES, (1, 2, 4, 11), (10, 50)):
        case = Case(name, users, snr_db=snr_db)
        case.h[5], case.h[20, :, 0], case.h[30, 0, 0, 0] = 0, 0, torch.nan
        h = case.complex()[1].nan_to_num(0) * (torch.arange(43) != 30)[:, None, None]
        filters = torch.linalg.solve(h @ h.mH + case.noise.double().diag_embed(), h)
        powers = (filters.mH @ h).abs().square()
        wanted = powers.diagonal(dim1=1, dim2=2)
        noise = (filters.abs().square() * case.noise[..., None]).sum(1)
        expected = 1 / ((powers.sum(2) - wanted + noise) / wanted).nanmean(0)
        kept = case.slot()
        kept.h.data = None
        for slot in (case.slot(), case.slot(keep=1), kept):
            case.sinr.zero_()
            case.run(slot)
            torch.testing.assert_close(case.sinr.double(), expected, atol=0, rtol=0.003)


def a_dead_port_is_left_out():
    for name, users, (sample, variance) in itertools.product(
        NAMES, (2, 9), ((0, 0), (torch.nan, torch.inf), (torch.inf, 0))
    ):
        case = Case(name, users)
        case.y[:, :, 1], case.h[:, 1], case.noise[:, 1] = sample, sample, variance
        covariance = torch.view_as_real(
            torch.complex(case.noise, 0 * case.noise.sign()).diag_embed()
        )
        for slot in (case.slot(), case.slot(keep=1), case.slot(covariance)):
            case.check(case.run(slot), [0, *range(2, case.n)])
            assert case.bad.value == 0
        case.noise[7] = variance
        assert not case.run()[7].any()
        assert case.bad.value == 3


def no_element_touches_its_neighbours():
    for name, users, modulation in itertools.product(NAMES[:4], (2, 3, 4), ("qpsk", "64qam")):
        case = Case(name, users, modulation)
        before = case.run()
        case.y[0, 1, 0, 0], case.h[9, 1, 1, 1], case.noise[17, 0] = torch.nan, torch.inf, -1
        case.h[18], case.h[26, :, 0], case.y[34], case.y[35] = 0, 0, 1e15, 0
        case.h[42, :, 0] *= 1e4
        after, same = case.run(), torch.ones(43, 3, dtype=torch.bool)
        same[0, 1] = same[[9, 17, 18, 26, 34, 35, 42]] = False
        assert torch.equal(after[same], before[same])
        assert case.bad.value == 7
        assert not torch.cat([after[0, 1], *after[9], *after[17], after[26, :, 0]]).any()


def a_wide_slot_with_few_hard_channels():
    case, copies = Case("guided", 3), 1600
    case.h[3, :, 0] *= 1e4
    expected = case.run()[:, :1].repeat(copies, 1, 1, 1)
    y, h = (x.repeat(copies, 1, 1, 1) for x in (case.y[:, :1], case.h))
    noise, llr = case.noise.repeat(copies, 1), torch.zeros_like(expected)
    case.on(slot_of(y, h, noise, llr))
    assert torch.equal(llr, expected)


def a_released_program_has_a_shorter_struct():
    case = Case("soft", 3)
    expected, slot = case.run(), case.slot(y_ports=1, negated_qpsk=1)
    slot.size = Slot.y_ports.offset
    assert torch.equal(case.run(slot), expected)


def a_released_programs_padding_is_no_fixed_time():
    case = Case("lmmse", 4, snr_db=70)
    expected, limits = case.run(), Limits(Limits.fixed_time.offset, case.n, 4, fixed_time=1)
    ctypes.memset(ctypes.addressof(limits) + Limits.covariance.offset + 4, 255, 4)
    schedule, library = c_bytes.write(case.detector), case.on.library
    library.unfold_receiver_destroy(case.on.handle)
    given = ctypes.c_size_t(len(schedule)), ctypes.byref(limits), ctypes.byref(case.on.handle)
    assert limits.size == 32
    assert not library.unfold_receiver_create(schedule, *given)
    assert torch.equal(case.run(), expected)


def a_fixed_time_is_a_floor_under_the_noise():
    for name, users, snr_db, keep in itertools.product(NAMES, (2, 4, 9), (15, 90), (0, 1)):
        fixed, free = (Case(name, users, snr_db=snr_db, fixed_time=x) for x in (1, 0))
        given = fixed.noise[:, 0].contiguous()
        raised = given.maximum((3e-6 if users <= 4 else 3e-5) * fixed.h.square().sum((1, 2, 3)))
        llr, expected = fixed.run(fixed.slot(given, keep=keep)), free.run(free.slot(raised))
        assert torch.equal(raised, given) == (snr_db == 15)
        assert ((llr - expected).abs() / (1 + expected.abs())).quantile(0.9) < 0.01
        torch.testing.assert_close(fixed.sinr, free.sinr, atol=0, rtol=0.01)


def a_fixed_time_serves_singular_channels():
    for name, users in itertools.product(NAMES, (2, 4, 9)):
        case = Case(name, users, fixed_time=1)
        y, h, noise_var, s = problem(b=43, n=case.n, k=users, snr_db=80, correlation=0.99999)
        h[:20, :, 0] = 0
        y[:20] = s[:20] @ h[:20].mT
        case.y, case.h = (torch.view_as_real(x).float().contiguous() for x in (y, h))
        noise_var = noise_var.float()
        llr = case.run(case.slot(noise_var))
        signs = 2.0 * case.detector.constellation.to_bits(s) - 1
        assert case.bad.value == 0
        assert llr[:20, :, 0].abs().max() < 0.01, (name, users)
        assert torch.nn.functional.softplus(-signs * llr).mean() < 0.69, (name, users)


def the_examples_glue_gives_pythons_llrs():
    case, glue = Case("guided", 4, "64qam", torch.bfloat16, 22), ctypes.CDLL(str(EXAMPLE))
    case.noise, receiver = case.noise[:1].expand(43, -1), ctypes.c_void_p()
    y = pointers(laid_out(case.y, (2, 1, 0))[:, 0].unbind(1))
    h = pointers([x.contiguous() for layer in case.h.unbind(2) for x in layer.unbind(1)])
    llr = torch.zeros(43, 4, 6, dtype=torch.int8)
    arrays = (ctypes.c_void_p(x.data_ptr()) for x in (y, h, case.noise, llr, case.sinr))
    assert not glue.create_demodulator(ctypes.byref(receiver))
    assert not glue.demodulate_symbol(receiver, 6, 4, 6, 43, *arrays)
    glue.unfold_receiver_destroy(receiver)
    samples, channels = case.complex()
    expected = case.detector.llr(
        samples[:, 0], channels, noise_cov=case.noise.double().diag_embed() + 0j
    )
    assert ((llr - (-5 * expected).clamp(-120, 120)).abs() > 0.7).float().mean() < 0.02


warnings.simplefilter("ignore")
torch.manual_seed(0)
ports_and_blocks_change_nothing()
negated_qpsk_is_a_negated_column()
the_sinr_is_that_of_the_lmmse_filter()
a_dead_port_is_left_out()
no_element_touches_its_neighbours()
a_wide_slot_with_few_hard_channels()
a_released_program_has_a_shorter_struct()
a_released_programs_padding_is_no_fixed_time()
a_fixed_time_is_a_floor_under_the_noise()
a_fixed_time_serves_singular_channels()
the_examples_glue_gives_pythons_llrs()
