"""An MDP from each source that can end an episode, and some whose absorbing states are no ends."""

import gymnasium

import occupancy
from occupancy import environments

CLIFF = "CliffWalking-v1" if "CliffWalking-v1" in gymnasium.registry else "CliffWalking-v0"
_FILES = {
    "flag.csv": "state,action,next_state,probability,reward,terminal\n"
    "a,go,end,1,-1,0\na,wait,a,1,-2,0\nend,go,a,0.5,3,1\nend,go,a,0.5,-3,0\nend,wait,end,1,-1,0\n",
    "named.csv": "state,action,next_state,probability,reward\n"
    "a,go,end,1,2\na,wait,a,1,-1\nend,go,a,1,-1\nend,wait,end,1,0\n",
    "log.csv": "state,action,reward,next_state,terminal\n"
    "a,go,-1,b,0\nb,wait,-2,a,0\na,wait,-3,a,0\na,go,-1,b,0\nb,go,2,b,1\n",
    "reach.tra": "5 7 9\n0 0 1 0.5\n0 0 3 0.5\n0 1 4 0.5\n0 1 3 0.5\n1 0 0 1\n2 0 0 1\n"
    "3 0 2 1\n3 1 0 1\n4 0 4 1\n",
    "reach.lab": '0="init" 1="goal"\n0: 0\n1: 1\n2: 1\n',
}


def models(folder):
    """By name, each MDP and its ends."""
    for name, text in _FILES.items():
        (folder / name).write_text(text)
    return {
        "cliff": (environments.gymnasium_task(CLIFF, horizon=5), (48,)),
        "lake": (environments.gymnasium_task("FrozenLake-v1", horizon=8), (16,)),
        "flag": (occupancy.read_mdp(folder / "flag.csv", horizon=4), (2,)),
        "log": (occupancy.estimate_mdp(folder / "log.csv", horizon=4).mdp, (2,)),
        "reach": (occupancy.read_mdp(folder / "reach.tra", horizon=4, target="goal"), (1, 2)),
        "named": (occupancy.read_mdp(folder / "named.csv", horizon=4), ()),
        "courier": (environments.example(horizon=4), ()),
        "grid": (environments.gridworld(rows=2, columns=2), ()),
    }
