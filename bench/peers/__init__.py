"""One adapter for each sampler.

An adapter's `prepare(problem, **settings)` returns `run(seed) -> Estimate`. It imports its sampler,
so it is loaded only where that is installed.
"""

from typing import NamedTuple


class Estimate(NamedTuple):
    """What one run found, and how many likelihood calls it reported."""

    log_z: float
    log_z_err: float
    calls: int
    result: object = None  # for the adapter's `details`


class Sampler(NamedTuple):
    adapter: str
    module: str
    distribution: str


SAMPLERS = {
    "jaxns-geo": Sampler("ours", "jaxns_geo", "jaxns-geo"),
    "BlackJAX": Sampler("blackjax", "blackjax", "blackjax"),
    "SMC": Sampler("smc", "blackjax", "blackjax"),
    "JAXNS": Sampler("jaxns", "jaxns", "jaxns"),
    "nautilus": Sampler("nautilus", "nautilus", "nautilus-sampler"),
    "UltraNest": Sampler("ultranest", "ultranest", "ultranest"),
}
