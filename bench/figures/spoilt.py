"""Are wrong runs flagged? Spoils runs with short chains and with a biased kernel.

Refinement is off, since it would mend or expose most of them: only the diagnostics are tested.
"""

from dataclasses import dataclass

import jaxns_geo as jg
from bench import worker
from bench.cells import column, kept, pulls
from bench.figures.calibration import FAR_OFF
from bench.manual import Block

NAMES, SEEDS, SECONDS = ("corr16", "xy_ring", "funnel10"), 6, 20


@dataclass(frozen=True)
class Greedy(jg.kernels.Differential):
    """Never moves to the outer `share` of the region, like a bound that is too tight."""

    share: float = 0.15

    def advance(self, tuning, key, target, survivors):
        raised = survivors.levels[int(self.share * len(survivors.levels))]
        return super().advance(tuning, key, target, survivors._replace(contour=raised))


KERNELS = [*(jg.kernels.Differential(steps) for steps in (1, 3, 8)), Greedy(24, share=0.05)]


@kept
def spoilt(name, kernel):
    settings = {"kernel": KERNELS[kernel], "refine": False}
    return list(worker.runs("jaxns-geo", name, SEEDS, SECONDS, settings))


def blocks():
    rows = [row for name in NAMES for kernel in range(len(KERNELS)) for row in spoilt(name, kernel)]
    is_wrong = abs(pulls(rows)) > FAR_OFF
    caught = (is_wrong & ~column(rows, "converged")).sum()
    text = f"Of {len(rows)} such runs, {is_wrong.sum()} were over four errors off"
    yield Block("spoilt", f"{text}, and {caught} of those were flagged.", caught == is_wrong.sum())
