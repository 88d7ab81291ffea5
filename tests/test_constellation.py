import pytest
import torch
from problems import MODULATIONS
from sionna.phy.mapping import Constellation as SionnaConstellation
from sionna.phy.mapping import Demapper

from unfold.constellation import Constellation


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_points_labels_and_llrs_are_sionnas(modulation):
    ours = Constellation(modulation)
    theirs = SionnaConstellation("pam" if modulation == "bpsk" else "qam", ours.bits)
    bits = (torch.arange(2**ours.bits)[:, None] >> torch.arange(ours.bits).flip(0) & 1).bool()
    torch.testing.assert_close(ours.from_bits(bits), theirs())
    assert torch.equal(ours.to_bits(theirs()), bits)
    assert ours.from_bits(bits).abs().square().mean() == pytest.approx(1)

    r = torch.randn(50, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    llr = ours.llr(ours.gaussian_logits(ours.to_real(r), torch.tensor(0.15)))
    torch.testing.assert_close(
        llr.flatten(), Demapper("app", constellation=theirs)(r, 0.3), atol=1e-4, rtol=1e-4
    )


def test_a_symbol_is_wrong_if_either_part_is():
    qam = Constellation("16qam")
    sent = torch.full((5,), 3 + 1j) * qam.half_distance
    x = torch.tensor([9 + 0.1j, 1.9 + 1j, 3 + 2.1j, 1 - 1j, torch.nan]) * qam.half_distance
    assert qam.wrong(x, sent).tolist() == [False, True, True, True, True]
