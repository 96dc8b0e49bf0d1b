"""The race, on fits that few samplers finish: curved valleys, and like components."""

from bench.figures.race import SETTINGS, Lane
from bench.manual import Block, table

FITS = ("MGH09", "MGH10", "Bennett5", "Lanczos3", "tones3_7000", "lines6_7000")


def blocks():
    rows = [(fit, *(Lane.of(sampler, fit) for sampler in SETTINGS)) for fit in FITS]
    yield Block("hard-race", table(" | ".join(["Fit", *SETTINGS]), rows))
