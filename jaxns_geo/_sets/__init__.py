"""Like components: finding them, moving them, and measuring one labelling for all.

A `Set` says which coordinates are whose. Every point that a run records is a plain point of its
model, in a random labelling. Two things look at one labelling alone, and count it K! times:

- each iteration of a descent, so that the kernel's fits and pairs match like with like (`moves`);
- the search and the draws that follow (`quotient`).

A `Labelling` picks that one. It is fitted to points, and a poor fit costs only efficiency.

Components that an `Ordered` prior sorts have one labelling already. Only the search treats them as
a set (`relocation`).
"""
