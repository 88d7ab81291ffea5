# 3GPP TR 38.901 urban macrocell, uplink, outdoor users.
defaults: [_link, _self_]
_target_: unfold.channels.tr38901.Tr38901
scenario: uma # uma, umi or rma
rows: 4 # of the base station's panel
columns: 8 # of the panel
polarization: dual # dual (cross-polarised, two antennas an element) or single
users: 16 # K, each with one antenna
carrier_hz: 2.53e+9 # from 0.5 to 100 GHz
bandwidth_hz: 1.0e+7 # over which the subcarriers lie
subcarriers: 10 # matrices from each drop, spread over the bandwidth
los: false # true, false, or null for the scenario's own probability
station_height_m: 25 # of the base station; users are at 1.5 m
min_distance_m: 10 # the sector's inner radius; users are uniform over its area
max_distance_m: 500 # the sector's outer radius
sector_deg: 120 # the sector's width, in degrees
train_drops: 2000 # placements of the users, for training
val_drops: 300 # drops for choosing the best values
test_drops: 1000 # drops for reporting
seed: 0 # of the drops
cache_dir: null # null is $UNFOLD_CACHE, or ~/.cache/apsm-unfold
