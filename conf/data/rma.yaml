# 3GPP TR 38.901 rural macrocell. uma.yaml describes the keys.
defaults: [uma, _self_]
scenario: rma
station_height_m: 35
min_distance_m: 35
max_distance_m: 1500
