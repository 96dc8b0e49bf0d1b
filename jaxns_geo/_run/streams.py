"""The independent streams of random numbers that a run folds from its key.

The first descent has 0 to 2, and the walkers of the diffusive method have those from 1000 on.
"""

RESERVOIR = 3
ANNEALING, SUMMIT, SEARCH, PILOT, DRAWS, LARGER, DYNAMIC, LABELS = range(96, 104)
