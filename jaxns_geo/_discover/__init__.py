"""The search for what the live points missed.

A *climb* goes up the surface ln(L π) from a *start*, and ends on a *summit*. The part of the prior
from which climbs reach a summit is its *basin*. A summit that holds evidence gets a shape, by
Laplace's method, and is then a *peak* of the run's mixture. If the summit is on a curved valley,
draws *follow* that to its ends for a shape.

Starts are of two kinds. Plain draws of the prior give the *depth*: n of them miss a basin of 3 / n
once in twenty. Screened starts find far smaller basins, but promise nothing. Peaks that few climbs
have *hit* show that others remain, so the search goes on until each has been hit often.

`census` drives this on the host, in rounds that double. `fixed` does so in one traced program.
"""
