# @package _global_
# All agents, as their presets have them and as `make tune` leaves them, from clean to hostile.
# The Makefile adds the last three scenarios, for the agents that can play them.
defaults:
  - /tuned: agents

episodes: 20000
seeds: 8
comparator_seconds: 10

scenarios:
  garnet: [env=garnet, episodes=5000]
  river: [env=riverswim, env.horizon=12, episodes=2000]
  lake: [env=gymnasium, env.name=FrozenLake-v1, env.horizon=10, episodes=1000]
  decoy: [env=decoy]
  front: [adversary=front, adversary.episodes=1000]
  burst: [adversary=burst, adversary.episodes=1000, adversary.start=4096]
  scattered: [adversary=scattered, adversary.episodes=1000]
  switching: [adversary=front, adversary.episodes=1000, adversary/losses=switching]
  deceptive: [adversary=front, adversary.episodes=1000, adversary/losses=deceptive]
  shrinking_gap: [adversary/losses=shrinking_gap, adversary.losses.scale=30, adversary.losses.period=15]
  river_attacked: [env=riverswim, env.horizon=12, episodes=2000, adversary=front, adversary.episodes=100]
  ambush: [adversary=ambush, episodes=10000]
  chaser: [adversary=chaser, episodes=10000]
  full: [adversary=front, adversary.episodes=1000, adversary/losses=deceptive, feedback=full]
  delay: [adversary=front, adversary.episodes=1000, delay=200]
  taxi: [env=gymnasium, env.name=Taxi-v4, env.horizon=20, episodes=3000, seeds=2]

hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${scenario}/${variant}
  sweeper:
    params:
      scenario: garnet,river,lake,decoy,front,burst,scattered,switching,deceptive,shrinking_gap,river_attacked,ambush,chaser
      variant: uniform,robust_omd,robust_omd_tuned,stabilise,stabilise_tuned,corral,corral_tuned,gap_ftrl,gap_ftrl_tuned,windowed_omd,windowed_omd_tuned,tracking_ucbvi,tracking_ucbvi_tuned,predictive_omd,predictive_omd_tuned,ensemble,ensemble_tuned,o_reps,o_reps_tuned,uob_reps,uob_reps_tuned,uob_reps_told,uob_reps_told_tuned,bobw_ftrl,bobw_ftrl_tuned,dilated_po,dilated_po_tuned,ucbvi,ucbvi_tuned,robust_ucbvi,robust_ucbvi_tuned,cobe,cobe_tuned,psrl,psrl_tuned,optimistic_q,optimistic_q_tuned,restarted_q,restarted_q_tuned
