"""Are wrong runs flagged? Spoils runs with short chains and with a biased kernel.

    python -m bench.spoilt

Refinement is off, since it would mend or expose most of them: only the diagnostics are tested.
"""

import argparse
from dataclasses import dataclass

import jaxns_geo as jg
from bench.calibrate import FAR_OFF, column, measure, pulls


@dataclass(frozen=True)
class Greedy(jg.kernels.Differential):
    """Never moves to the outer `share` of the region, like a bound that is too tight."""

    share: float = 0.15

    def advance(self, tuning, key, target, survivors):
        raised = survivors.levels[int(self.share * len(survivors.levels))]
        return super().advance(tuning, key, target, survivors._replace(contour=raised))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["corr16", "xy_ring", "funnel10", "gauss50"])
    parser.add_argument("--seeds", type=int, default=8)
    flags = parser.parse_args()
    kernels = [*(jg.kernels.Differential(steps) for steps in (1, 3, 8)), Greedy(24, share=0.05)]
    print("| Problem | Kernel | Wrong runs | Of which flagged |\n|---|---|---|---|")
    total = caught = 0
    for name in flags.names:
        for kernel in kernels:
            rows = measure(name, flags.seeds, {"kernel": kernel, "refine": False})
            wrong = abs(pulls(rows, "log_z")) > FAR_OFF
            flagged = wrong & ~column(rows, "converged")
            total, caught = total + wrong.sum(), caught + flagged.sum()
            print(f"| {name} | {kernel} | {wrong.sum()} | {flagged.sum()} |", flush=True)
    print(f"\n{caught} of the {total} runs that were more than {FAR_OFF} errors off were flagged.")


if __name__ == "__main__":
    main()
