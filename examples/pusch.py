"""A 5G PUSCH link with estimated channels. One argument swaps Sionna's LMMSE for `soft`."""

from sionna.phy import config
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter

import unfold

ANTENNAS, USERS, SLOTS, SNR_DB = 4, 4, 32, 22

config.seed = 0
users = []
for port in range(USERS):
    user = PUSCHConfig()
    user.carrier.n_size_grid = 4
    user.tb.mcs_index = 14  # 16-QAM
    user.dmrs.dmrs_port_set = [port]
    users.append(user)
transmitter = PUSCHTransmitter(users)
channel = OFDMChannel(RayleighBlockFading(1, ANTENNAS, USERS, 1), transmitter.resource_grid)

soft = unfold.SionnaAdapter(unfold.load("soft", modulation="16qam"))
receivers = {
    "LMMSE": PUSCHReceiver(transmitter),
    "soft": PUSCHReceiver(transmitter, mimo_detector=soft.for_pusch(transmitter)),
}

noise_var = USERS / 10 ** (SNR_DB / 10)
x, message = transmitter(SLOTS)
y = channel(x, noise_var)
for name, receiver in receivers.items():
    lost = (receiver(y, noise_var) != message).any(-1)
    print(f"{name}: {int(lost.sum())} of {lost.numel()} transport blocks lost")
