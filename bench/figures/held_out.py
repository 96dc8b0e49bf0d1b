"""The README's claim to be right, from all the generated problems that nothing was tuned on."""

import numpy as np

from bench.cells import column, pulls, unflagged
from bench.figures import hierarchies, modes, valleys
from bench.figures.calibration import FAR_OFF
from bench.manual import Block, number


def blocks():
    rows = valleys.members()
    for family in hierarchies.FAMILIES:
        rows += [row for groups in hierarchies.SEEDS for row in hierarchies.members(family, groups)]
    rows = [row | {"pull": pulls([row])[0], "miss": row["log_z"] - row["truth"]} for row in rows]
    rows += sum(modes.families().values(), [])
    trusted = unflagged(rows)
    sizes, misses = abs(column(trusted, "pull")), abs(column(trusted, "miss"))
    is_far = sizes > FAR_OFF
    worst = f", by at most {number(misses[is_far].max())} in ln Z" if is_far.any() else ""
    yield Block(
        "held-out-headline",
        f"- **Right.** We ran it with defaults on {len(rows)} generated problems that nothing was "
        "tuned on: [hidden modes](docs/calibration.md#lost-modes),\n"
        "  [curved valleys](docs/valleys.md) and [hierarchies](docs/hierarchies.md). "
        f"It warned, or reached our limit on calls, on {len(rows) - len(trusted)}.\n"
        f"  On the rest, the median miss of the true ln Z was {number(np.median(misses), 1)}, and "
        f"{np.mean(sizes < 2):.0%} were within two stated errors.\n"
        f"  {is_far.sum() or 'None'} missed by over four errors with no warning{worst}.",
    )
