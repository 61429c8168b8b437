"""Runs on tasks whose episodes end, made the same way by a released commit and by the tests."""

import agents
import occupancy
from occupancy import adversaries
from occupancy.environments import gymnasium_task

EPISODES = 24
# A task, an attack, a loss part, and whether the adversary used to move or charge the end.
CASES = {
    "moved": ("CliffWalking-v1", "front", "stochastic", True),
    "charged": ("FrozenLake-v1", "none", "switching", True),
    "watched": ("FrozenLake-v1", "chaser", None, True),
    "harmless": ("FrozenLake-v1", "front", "stochastic", False),  # no state is worse than its end
    "ambushed": ("FrozenLake-v1", "ambush", None, False),
}
_ADVERSARIES = {
    "moved": lambda: adversaries.Front(episodes=6),
    "charged": lambda: adversaries.Adversary(losses=adversaries.SwitchingLosses(period=4)),
    "watched": lambda: adversaries.Chaser(patterns=1),
    "harmless": lambda: adversaries.Front(episodes=6),
    "ambushed": lambda: adversaries.Ambush(),
}


def from_python(case, folder, episodes=EPISODES, *, as_schedule=False, **keywords):
    mdp, adversary = gymnasium_task(CASES[case][0], horizon=7), _ADVERSARIES[case]()
    adversary = adversary.schedule(mdp, episodes) if as_schedule else adversary
    agent = agents.Uniform(mdp.layout, episodes, **keywords)
    return occupancy.run(
        mdp, agent, episodes, adversary=adversary, folder=folder, checkpoint_seconds=0
    )


def overrides(case, folder, episodes=EPISODES):
    task, attack, losses, _ = CASES[case]
    keys = f"env=gymnasium env.name={task} env.horizon=7 adversary={attack} agent=uniform seeds=1"
    keys += " adversary.episodes=6" * (attack == "front")
    keys += " adversary.patterns=1" * (attack == "chaser")
    keys += " adversary/losses=switching adversary.losses.period=4" * (losses == "switching")
    keys += f" episodes={episodes} progress=false checkpoint_seconds=0"
    return [*keys.split(), f"hydra.run.dir='{folder}'"]
