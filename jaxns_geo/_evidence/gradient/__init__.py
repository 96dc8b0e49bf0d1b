"""Derivatives of ln Z, with the terms for bounds, cuts and jumps that move."""
