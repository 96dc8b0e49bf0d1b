"""One adapter for each sampler in the speed benchmark.

An adapter's `prepare(problem, **settings)` returns `run(seed) -> Estimate`. It imports its sampler,
so it is loaded only in that sampler's environment.
"""

from typing import NamedTuple


class Estimate(NamedTuple):
    """What one run found, and how many likelihood calls it reported."""

    log_z: float
    log_z_err: float
    calls: int


class Sampler(NamedTuple):
    """Where a sampler's adapter is, and where it runs."""

    adapter: str
    distribution: str
    environment: str | None  # None is the interpreter that runs the benchmark
    grid: tuple[dict, ...] = ()  # settings to choose among, for a sampler that has no defaults


_BLACKJAX_GRID = (
    *({"variant": "nss", "sweeps": sweeps} for sweeps in (1, 2, 4)),
    *({"variant": "nsswig", "sweeps": sweeps} for sweeps in (1, 3)),
)

SAMPLERS = {
    "jaxns-geo": Sampler("ours", "jaxns-geo", None),
    "blackjax": Sampler("blackjax", "blackjax", "peers", _BLACKJAX_GRID),
    "jaxns": Sampler("jaxns", "jaxns", "jaxns"),
    "nautilus": Sampler("nautilus", "nautilus-sampler", "peers"),
    "dynesty": Sampler("dynesty", "dynesty", "peers"),
    "ultranest": Sampler("ultranest", "ultranest", "peers"),
}
