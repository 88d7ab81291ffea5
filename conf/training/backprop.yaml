# Stabilised backprop alone.
defaults: [two_stage, _self_]
backprop: {steps: 800}
smoothed: {steps: 0}
