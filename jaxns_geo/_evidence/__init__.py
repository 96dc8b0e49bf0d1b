"""Measuring the evidence with fresh points, once the descent and the search have found the mass.

An *epoch* freezes the run's mixture, and draws from it. Each draw is weighed by the whole mixture,
so no point needs sharing out among its parts. What the mixture fails to cover is supplied by dead
points that were held out of its fit: `bridge` has that sum and its variance. Earlier epochs train
the mixture, and only the last counts towards the evidence.

Where no mixture fits, as in many dimensions, `annealing` takes over. Either leaves a *measurement*:
ln Z, the parts of its error, and weighted points.
"""
