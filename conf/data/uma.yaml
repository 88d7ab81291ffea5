# 3GPP TR 38.901 urban macrocell, uplink, outdoor users.
defaults: [_link, _self_]
_target_: unfold.channels.tr38901.Tr38901
scenario: uma
rows: 4 # of the base station's panel
columns: 8
polarization: dual # dual (cross-polarised, two antennas an element) or single
users: 16
carrier_hz: 2.53e+9
bandwidth_hz: 1.0e+7
subcarriers: 10 # matrices from each drop, spread over the bandwidth
los: false # true, false, or null for the scenario's own probability
station_height_m: 25
min_distance_m: 10 # users are uniform over the area of this sector
max_distance_m: 500
sector_deg: 120
train_drops: 2000
val_drops: 300
test_drops: 1000
seed: 0 # of the drops
cache_dir: null # null is $UNFOLD_CACHE, or ~/.cache/apsm-unfold
