"""What the default kernel's safeguards are worth: turn each off, and count the modes that are lost.

    python -m bench.safeguards

The runs have no search, like those of `sample_many` and `log_evidence`, and few live points, so
that losses are common enough to count.
"""

import argparse
import math
import warnings
from unittest import mock

import jax
import numpy as np

import jaxns_geo as jg
from bench import problems
from jaxns_geo import _mixture
from jaxns_geo.kernels import _fitted

OFF = {
    "none": (_fitted, {"_OUTLIER": _fitted._OUTLIER}),
    "more components for an outlier": (_fitted, {"_OUTLIER": math.inf}),
    "fitting the newly dead too": (_fitted, {"_DEAD_WEIGHT": 0.0}),
    "widening small components": (_mixture, {"_PSEUDO_POINTS": 0}),
    "favouring light components": (_mixture, {"_EVENNESS": 0.0}),
    "a floor on independent steps": (_fitted, {"_LEAST_INDEPENDENT": 0}),
    "a floor on local steps": (_fitted, {"_LEAST_SWEEPS": 0}),
}


def errors(name, seeds, num_live):
    """Of the nested ln Z, and the mean calls."""
    problem, settings = problems.get(name), {"num_live": num_live, "refine": False, "search": 0}
    runs = [jg.sample(problem.log_likelihood, problem.prior, key=k, **settings) for k in seeds]
    return np.array([r.log_z - problem.log_z for r in runs]), np.mean([r.num_calls for r in runs])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=150)
    parser.add_argument("--num-live", type=int, default=512)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jg.SamplingWarning)
    print("| Turned off | `unequal_modes`: lost | RMS | Calls | `funnel10`: bias | Calls |")
    print("|---" * 6 + "|")
    for title, (module, values) in OFF.items():
        with mock.patch.multiple(module, **values):
            modes, calls = errors("unequal_modes", range(flags.seeds), flags.num_live)
            funnel, more = errors("funnel10", range(flags.seeds // 6), flags.num_live)
        bias = f"{funnel.mean():+.2f} ± {funnel.std(ddof=1) / math.sqrt(len(funnel)):.2f}"
        lost = f"{np.sum(modes < -1)} of {len(modes)} | {np.sqrt(np.mean(modes**2)):.2f}"
        print(f"| {title} | {lost} | {calls / 1e3:.0f}k | {bias} | {more / 1e3:.0f}k |", flush=True)


if __name__ == "__main__":
    main()
