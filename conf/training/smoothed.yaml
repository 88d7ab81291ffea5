# Evolution strategies alone.
defaults: [two_stage, _self_]
backprop: {steps: 0}
