"""What `target_error` and `target_ess` cost in calls, beside the best fixed `num_live`.

    python -m bench.targets

Calls grow in proportion to `num_live`, variance falls and samples grow with it. So the fixed
setting that would just reach each target is scaled from a plain run of about the right size.
"""

import jax
import numpy as np

import jaxns_geo as jg
from bench.problems import get


def mean_of(problem, figures, **options):
    model = problem.log_likelihood, problem.prior
    runs = [jg.sample(*model, key=seed, args=problem.args, **options) for seed in range(4)]
    return [np.mean([getattr(run, name) for run in runs]) for name in figures]


def main():
    jax.config.update("jax_enable_x64", True)
    print("| Problem | Target | Reached | Calls | Against the best fixed setting |")
    print("|---" * 5 + "|")
    for name in ("torus6", "shells10"):
        problem = get(name)
        fixed = mean_of(problem, ("log_z_err", "ess", "num_calls"), num_live=4096, refine=False)
        error, ess = fixed[0] * 1.05, fixed[1] * 0.9
        for target, goal, figure, scale in (
            ("target_error", error, "log_z_err", 1.05**-2),
            ("target_ess", ess, "ess", 0.9),
        ):
            reached, calls = mean_of(problem, (figure, "num_calls"), refine=False, **{target: goal})
            print(
                f"| {name} | {target}={goal:.3g} | {reached:.3g} | {calls / 1e3:,.0f}k "
                f"| {calls / (scale * fixed[2]):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
