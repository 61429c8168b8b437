# The paper's machinery around a prediction of the losses. It is told nothing, and has no proof.
# null takes the preset's value; docs/algorithms.md lists them.
_target_: agents.PredictiveOMD
preset: practical       # the only one
rate_scale: null        # a factor on the learning rate
max_learning_rate: null
trust: null             # the prediction is taken to hold this many times as long as it has held
cautious: null          # a sixth of that rate, up to ten times that trust, and 0.1 more staleness
width_scale: 1.0        # a factor on the widths of the set behind the upper occupancy
solve_every: 1          # the policy changes once in this many episodes
noise_scale: null       # a factor on the bonus's terms in the variances
linear_scale: null      # a factor on its term in 1 / n
staleness: null         # a factor on the hope that an untried pair has improved
threshold: null         # the evidence, less ln(visits), at which a pair starts afresh
borrow: null            # learn from all pairs how noisy the world is, and share among layers
pool: null              # share counts of transitions among layers
pool_losses: false      # true: share losses among layers too, if they do not depend on the step
kernel: false           # true: it is told the uncorrupted kernel
anytime: false          # true: no use of episodes, so that the run can be extended
