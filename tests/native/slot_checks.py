"""unfold_slot_llrs against Python, through ctypes. test_c_library.py runs this on its build."""

import ctypes
import itertools
import struct
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from c_slots import Receiver, laid_out, slot_of

import unfold
from unfold.channels.link import draw_symbols
from unfold.evaluation.lineup import lineup
from unfold.export import c_bytes
from unfold.mixed_constellation import constellation_of

NAMES = {2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}
ORDERS = list(itertools.permutations(range(3)))
LIBRARY = Path(sys.argv[1])


def detector(name, modulation="16qam"):
    """Over hundreds of layers, a search would grow the rounding in which C and Python differ."""
    if name == "search":
        return unfold.load(name, modulation=modulation, max_layers=8)
    return lineup({}, [name], modulation)[name]


def receiver(name, antennas=20, users=9, **limits):
    return Receiver(LIBRARY, c_bytes.write(detector(name)), antennas, users, **limits)


class Case:
    """A random slot, in a random layout, with Python's LLRs for it."""

    def __init__(self, name, seed):
        rng = self.rng = np.random.default_rng(seed)
        torch.manual_seed(seed)
        k, self.group = int(rng.integers(1, 10)), int(rng.choice([1, 1, 2, 12, 40]))
        n, f, t = (
            int(rng.integers(k, 21)),
            int(rng.integers(1, 90)),
            int(rng.choice([1, 3, 14, 19])),
        )
        self.bits = (
            torch.tensor(rng.choice(list(NAMES), k if seed % 3 else 1), dtype=torch.uint8)
            .expand(k)
            .clone()
        )
        modulation = [NAMES[int(x)] for x in self.bits]
        self.detector = detector(name, modulation)
        self.of_subcarrier, channels = torch.arange(f) // self.group, -(-f // self.group)

        # Noise of one of the three kinds, for each channel or for all.
        kind, own = seed % 3, channels if rng.random() < 0.5 else 1
        root = torch.randn(own, n, n, dtype=torch.complex64) / n**0.5 * (kind == 2)
        diagonal = 0.5 + torch.rand(own, n if kind else 1).expand(own, n)
        self.cov = (0.03 * (root @ root.mH + diagonal.diag_embed())).expand(channels, n, n)
        given = [
            0.03 * diagonal[:, 0].contiguous(),
            0.03 * diagonal,
            torch.view_as_real(self.cov[:own].contiguous()),
        ]
        self.noise = given[kind].expand(channels, *given[kind].shape[1:])

        h = torch.randn(channels, n, k, dtype=torch.complex64) / n**0.5
        if k > 1 and seed % 4 == 3:  # a user is idle on every channel, or on every other
            h[:: 1 + seed // 4 % 2, :, seed % k] = 0
        w = (
            torch.randn(f, t, n, dtype=torch.complex64)
            @ torch.linalg.cholesky(self.cov)[self.of_subcarrier].mT
        )
        y = (
            draw_symbols(constellation_of(modulation), (f, t, k), rng) @ h[self.of_subcarrier].mT
            + w
        )
        (self.y, self.y_scale), (self.h, self.h_scale) = self._stored(y), self._stored(h)
        self.llr = laid_out(torch.full((f, t, k, 8), 99.0), ORDERS[rng.integers(6)])

    def _stored(self, x):
        dtype = [torch.float32, torch.bfloat16, torch.int16][self.rng.integers(3)]
        scale = 2.0**-11 if dtype == torch.int16 else 1.0
        order = ORDERS[self.rng.choice([0, 5, self.rng.integers(6)])]
        return laid_out((torch.view_as_real(x) / scale).to(dtype), order), scale

    def slot(self, **fields):
        slot = slot_of(
            self.y, self.h, self.noise, self.llr, subcarriers_per_channel=self.group, **fields
        )
        slot.bits, slot.y.scale, slot.h.scale = self.bits.data_ptr(), self.y_scale, self.h_scale
        return slot

    def expected(self, prior=None):
        y, h = (
            torch.view_as_complex(x.float().contiguous() * scale)
            for x, scale in ((self.y, self.y_scale), (self.h, self.h_scale))
        )
        at = self.of_subcarrier
        return self.detector.llr(y, h[at], noise_cov=self.cov[at], prior=prior)

    def check(self, prior=None):
        expected, used = self.expected(prior), torch.arange(8) < self.bits[:, None]
        assert (self.llr[:, :, ~used] == 99).all()
        wanted = expected[:, :, used[:, : expected.shape[-1]]]
        assert (
            (self.llr[:, :, used] - wanted).abs() > 0.02 * (1 + wanted.abs())
        ).float().mean() <= 0.01


def layouts_modulations_noise_and_kept_channels():
    for number, name in enumerate(["soft", "lmmse", "search", "ep", "kbest", "sic", "guided"]):
        on = receiver(name, kept_channels=90, covariance=1)
        for seed in range(
            100 * number, 100 * number + (24 if name in ("soft", "lmmse", "guided") else 6)
        ):
            case, other = Case(name, seed), Case(name, seed + 50)
            on(case.slot())
            case.check()
            fresh = case.llr.clone()

            # The first call keeps the channels, also if it has a prior. Another slot comes between.
            first, again = case.slot(keep=1), case.slot()
            prior = torch.empty_like(case.llr).normal_(0, 3)
            informed = case.detector.takes_prior and seed % 2
            first.prior = prior.data_ptr() if informed else None
            on(first)
            case.check(prior[..., : int(case.bits.max())] if informed else None)
            on(other.slot())
            again.h.data = again.noise.data = None
            for _ in range(2):
                on(again)
                assert torch.equal(case.llr, fresh)


def whole_llrs_of_either_sign_in_codewords():
    case, on = Case("soft", 4), receiver("soft", covariance=1)
    (f, t, k, _), most = case.llr.shape, int(case.bits.max())
    for dtype, scale, limit, sign in (
        (torch.int8, 9, 120, -1),
        (torch.int8, 50, 0, 1),
        (torch.int16, 900, 0, -1),
    ):
        stored, slot = torch.randint(-20, 20, (k, t * f * 8), dtype=dtype), case.slot()
        format_, kind = slot.format, [torch.int16, torch.int8].index(dtype) + 2
        format_.type, format_.scale, format_.limit, format_.positive_for_zero = (
            kind,
            scale,
            limit,
            sign < 0,
        )
        format_.user, format_.symbol, format_.subcarrier, format_.packed = t * f * 8, f, 1, 1

        def unpacked(stored=stored):
            parts = [
                x[: t * f * n].view(t, f, n).transpose(0, 1)
                for x, n in zip(stored, case.bits.tolist(), strict=True)
            ]
            return torch.stack(
                [torch.nn.functional.pad(x.float(), (0, most - x.shape[2])) for x in parts], 2
            )

        bound = limit or torch.iinfo(dtype).max
        expected = (sign * scale * case.expected(sign * unpacked() / scale)).clamp(-bound, bound)
        slot.prior = slot.llr = stored.data_ptr()
        on(slot)
        assert unpacked().abs().max() == bound
        assert ((unpacked() - expected).abs() <= 0.51 + 0.01 * scale).all()


def bad_data_gives_zeros_and_touches_nothing_else():
    for name, kind in itertools.product(
        ["soft", "search", "lmmse", "ep", "uma-16qam-fast"], range(3)
    ):
        y, h, llr = torch.randn(6, 3, 8, 2), torch.randn(6, 8, 5, 2) / 2, torch.zeros(6, 3, 5, 4)
        noise = [
            torch.ones(6),
            torch.ones(6, 8),
            torch.view_as_real(torch.eye(8).repeat(6, 1, 1) + 0j),
        ][kind]
        on, bad = receiver(name, covariance=1), ctypes.c_size_t()
        slot = slot_of(y, h, noise, llr, bad_elements=ctypes.addressof(bad))
        on(slot)
        expected = llr.clone()
        assert (bad.value, bool(expected.all())) == (0, True)
        y[0, 1, 7, 1], h[1, 3, 4, 0], h[2, 0, 0, 1] = torch.nan, torch.inf, torch.nan
        noise[3], noise[4] = -1, torch.nan
        expected[0, 1], expected[1:5] = 0, 0
        on(slot)
        assert (bad.value, torch.equal(llr, expected)) == (13, True), name


def refusals_write_nothing():
    case, on = Case("soft", 4), receiver("soft", kept_channels=1)
    odd = torch.full((9,), 3, dtype=torch.uint8)
    for path, value, message in (
        ("size", 8, "size"),
        ("users", 10, "limits"),
        ("noise.kind", 2, "limits"),
        ("subcarriers_per_channel keep", 1, "limits"),
        ("h.data", None, "no channels are kept"),
        ("llr", None, "NULL"),
        ("y.type", 3, "bfloat16"),
        ("format.scale", -1, "scale"),
        ("bits", odd.data_ptr(), "2, 4, 6 or 8"),
    ):
        slot = case.slot()
        for owner, _, field in (each.rpartition(".") for each in path.split()):
            setattr(getattr(slot, owner) if owner else slot, field, value)
        with pytest.raises(ValueError, match=message):
            on(slot)
    with pytest.raises(ValueError, match="2, 4, 6 or 8"):
        receiver("uma-16qam")(case.slot())
    assert (case.llr == 99).all()


def a_released_kbest_keeps_its_llr_stage():
    case = Case("kbest@16", 2)
    # With other weights, however close, Python too takes its LLRs from that stage.
    case.detector.llr_stage.network = 1.000001 * case.detector.llr_stage.network
    stored = (Path(__file__).parent.parent / "fixtures/v4/kbest.bin").read_bytes()
    Receiver(LIBRARY, stored, 20, 9, covariance=1)(case.slot())
    case.check()


def schedules_are_checked_and_may_gain_fields():
    good = (Path(__file__).parent.parent / "fixtures/v4/schedule.bin").read_bytes()
    count = struct.unpack_from("<I", good, 8)[0]

    def with_field(*values):
        head, end = good[:8] + struct.pack("<I", count + len(values)), 20 + 8 * count
        content = head + good[12:end] + struct.pack(f"<{len(values)}d", *values) + good[end:-4]
        return content + struct.pack("<I", zlib.adler32(content))

    case = Case("lmmse", 1)
    for content in (good, with_field(0, 0)):
        Receiver(LIBRARY, content, 20, 9)(case.slot())
        case.check()
    for content in (
        good[:-1],
        good[:30] + b"x" + good[31:],
        with_field(1),
        with_field(0, 1),
        b"{}",
    ):
        with pytest.raises(ValueError, match="damaged or too new"):
            Receiver(LIBRARY, content, 20, 9)


warnings.simplefilter("ignore")
layouts_modulations_noise_and_kept_channels()
whole_llrs_of_either_sign_in_codewords()
bad_data_gives_zeros_and_touches_nothing_else()
refusals_write_nothing()
a_released_kbest_keeps_its_llr_stage()
schedules_are_checked_and_may_gain_fields()
