"""A coded uplink built from Sionna's blocks, in which one line swaps EP for a shipped schedule."""

import torch
from sionna.phy import config
from sionna.phy.channel import FlatFadingChannel, KroneckerModel, exp_corr_mat
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import EPDetector

import unfold

ANTENNAS, USERS, BITS, FRAMES, SNR_DB = 64, 16, 4, 8, 7.5
INFORMATION_BITS, CODE_BITS = 360, 480

config.seed = 0
encoder = LDPC5GEncoder(INFORMATION_BITS, CODE_BITS)
message = BinarySource()([FRAMES, USERS, INFORMATION_BITS])
x = Mapper("qam", BITS)(encoder(message)).mT.reshape(-1, USERS)

correlation = KroneckerModel(exp_corr_mat(0.3, USERS), exp_corr_mat(0.7, ANTENNAS))
noise_var = USERS / 10 ** (SNR_DB / 10)
y, h = FlatFadingChannel(USERS, ANTENNAS, correlation, return_channel=True)(x, noise_var)
s = noise_var * torch.eye(ANTENNAS, dtype=y.dtype, device=y.device)

detectors = {
    "EP": EPDetector("bit", BITS),
    "soft": unfold.SionnaAdapter(unfold.load("soft"), "bit"),
}
for name, detector in detectors.items():
    llr = detector(y, h, s).reshape(FRAMES, -1, USERS, BITS).transpose(1, 2).flatten(2)
    lost = (LDPC5GDecoder(encoder)(llr) != message).any(-1)
    print(f"{name}: {int(lost.sum())} of {lost.numel()} codewords lost")
