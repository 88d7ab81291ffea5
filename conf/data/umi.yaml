# 3GPP TR 38.901 urban microcell. uma.yaml describes the keys.
defaults: [uma, _self_]
scenario: umi
station_height_m: 10
max_distance_m: 200
