"""The EPRV3 Evidence Challenge (Nelson et al. 2020), with defaults.

    python -m bench.eprv3 FOLDER                          narrow priors, up to two planets
    python -m bench.eprv3 FOLDER --planets 3 --broad

FOLDER holds rvs_000N.txt and prior_bounds_000N.txt from github.com/EPRV3EvidenceChallenge/Inputs.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxns_geo as jg
from bench.problems import eprv3


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("--sets", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--planets", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--broad", action="store_true", help="periods from 1.25 to 10,000 days")
    parser.add_argument("--seeds", type=int, default=5)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jg.SamplingWarning)
    print("| Set | Planets | Mean ln Z | Worst miss | Scatter | Stated error | Calls | Flagged |")
    print("|---" * 8 + "|")
    for planets in flags.planets:
        for data_set in flags.sets:
            p = eprv3(flags.folder, data_set, planets, flags.broad)
            runs = [
                jg.sample(p.log_likelihood, p.prior, key=s, args=p.args) for s in range(flags.seeds)
            ]
            log_z, error, calls, converged = np.array(
                [(r.log_z, r.log_z_err, r.num_calls, r.converged) for r in runs]
            ).T
            miss = "" if np.isnan(p.log_z) else f"{abs(log_z - p.log_z).max():.3f}"
            print(
                f"| {data_set} | {planets} | {log_z.mean():.3f} | {miss} | {log_z.std(ddof=1):.3f} "
                f"| {error.mean():.3f} | {calls.mean() / 1e3:,.0f}k | {np.sum(converged == 0)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
