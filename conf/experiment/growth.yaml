# @package _global_
# Regret against T, where uniform play's grows like T. In `swings` the best action changes every
# 50 episodes, and wins by 0.3 on average: the scale is too large for the gap to shrink.
defaults:
  - override /env: decoy

seeds: 16

scenarios:
  swings_10k: [episodes=10000, adversary/losses=shrinking_gap, adversary.losses.scale=1000, adversary.losses.swing=0.7]
  swings_40k: [episodes=40000, adversary/losses=shrinking_gap, adversary.losses.scale=1000, adversary.losses.swing=0.7]
  swings_160k: [episodes=160000, adversary/losses=shrinking_gap, adversary.losses.scale=1000, adversary.losses.swing=0.7]
  swings_640k: [episodes=640000, adversary/losses=shrinking_gap, adversary.losses.scale=1000, adversary.losses.swing=0.7]
  swings_2560k: [episodes=2560000, adversary/losses=shrinking_gap, adversary.losses.scale=1000, adversary.losses.swing=0.7]
  attack_10k: [episodes=10000, adversary=front, adversary.episodes=200]
  attack_40k: [episodes=40000, adversary=front, adversary.episodes=200]
  attack_160k: [episodes=160000, adversary=front, adversary.episodes=200]
  attack_640k: [episodes=640000, adversary=front, adversary.episodes=200]

hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${scenario}/${hydra.runtime.choices.agent}
  sweeper:
    params:
      # The longest first, so that no core idles.
      scenario: swings_2560k,swings_640k,attack_640k,swings_160k,attack_160k,swings_40k,attack_40k,swings_10k,attack_10k
      agent: robust_omd
