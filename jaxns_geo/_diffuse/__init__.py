"""Diffusive nested sampling (Brewer, Pártay & Csányi 2011)."""
