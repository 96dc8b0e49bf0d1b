"""Priors: a space, a density and a draw."""
