# The best action keeps changing, and wins by scale / sqrt(episodes) on average.
# Where ended episodes leave no room for this scale and swing, both are lowered to fit.
_target_: occupancy.adversaries.ShrinkingGapLosses
scale: 10.0
swing: 0.4
period: 50
