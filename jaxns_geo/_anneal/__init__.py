"""Measuring in many dimensions: annealing between a fitted density and the posterior."""
