"""The four core modules on one small stream: remember it, jump back into it, and look ahead.

python examples/four_modules.py
"""

import torch

from laplace_nn import EpisodicTimeline, InverseLaplace, LaplaceEncoder, LaplaceFuture, Timescales

NAMES = ["the door", "Paris", "London"]
x = torch.zeros(1, 900, 3)  # [batch, steps, features]
x[0, [99, 599, 899], 0] = 1  # the same door opens 800 steps ago, 300 steps ago, and now
x[0, 129, 1] = x[0, 629, 2] = 1  # 30 steps later came Paris, and the next time London
near = Timescales(5, 60, g=1)  # with g=1, all ages weigh the same
far = Timescales(5, 1500, n_taus=200, g=1)  # more units than the default, to read an age finely

# What happened when? The encoder keeps the Laplace transform, and its inverse is a timeline.
state = LaplaceEncoder(far)(x)[0, -1]
timeline = InverseLaplace(far)(state)  # [features, units]
for city in (1, 2):
    print(f"{NAMES[city]} was about {far.taus[timeline[city].argmax()]:.0f} steps ago")

# What came after this, that time? The present is the cue, and `ago` points at one episode.
memory = EpisodicTimeline(3, working=near, episodic=far)
memory.write(x)
for ago in (800, 300):
    followed = memory.recall(ago=ago, deltas=30).argmax()
    print(f"{ago} steps ago, the door opened on {NAMES[followed]}")

# What comes next, and when? At rho=0.5, the last time counts twice as much as the one before.
future = LaplaceFuture(3, near, rho=0.5)
future.write(x)
future.wait(10)
ahead = future.timeline()[0]  # [features, units]
likeliest = ahead.amax(1).argmax()
wait = near.taus[ahead[likeliest].argmax()]
print(f"10 steps on, {NAMES[likeliest]} is expected in about {wait:.0f} more")
