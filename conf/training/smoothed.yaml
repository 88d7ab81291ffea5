# The smoothed gradient alone.
defaults: [two_stage, _self_]
backprop: {steps: 0}
