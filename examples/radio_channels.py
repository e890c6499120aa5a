"""Give 60 radio masts one of three channels, so that masts near each other seldom share one."""

import itertools
import math
import random

import gpukcsp

random.seed(1)
masts = [(random.uniform(0, 10), random.uniform(0, 10)) for _ in range(60)]
channels = [1, 6, 11]

builder = gpukcsp.ProblemBuilder()
for mast in masts:
    builder.add_variable(mast, channels)
at_stake = 0
for pair in itertools.combinations(masts, 2):
    if (distance := math.dist(*pair)) < 4:
        interference = round(100 / (1 + distance**2))
        builder.add_table(pair, forbidden=[(channel, channel) for channel in channels], weight=interference)
        at_stake += interference

result = gpukcsp.solve(builder.build(), samples=10**4, seed=1)
print(f"avoided {result.objective} of {at_stake} units of interference; no plan avoids more than {result.bound}")
