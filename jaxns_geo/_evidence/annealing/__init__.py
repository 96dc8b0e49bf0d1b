"""Measuring in many dimensions, where importance sampling alone would fail.

Chains *settle* in the posterior and fit a Gaussian *reference* to it. *Paths* then anneal from the
reference to the posterior and back, in rounds of more and more moves. Chains stay in one mode, so
each mode that they can't leave is a *part* with paths of its own.
"""
