"""Nested sampling itself, and the counting of what a run spends.

A *descent* keeps a set of live points, and again and again replaces the lower half with new draws
of the prior above their contour. It finds the posterior wherever that is, and leaves a *record* of
births and deaths, from which a rough evidence follows. Further descents, dynamic runs and the
walkers of the diffusive method all leave the same kind of record, so they simply join.
"""
