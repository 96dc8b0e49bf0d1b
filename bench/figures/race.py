"""The share of some fits that each sampler has right, against wall time with compiling."""

import numpy as np

from bench import environments, problems
from bench.cells import column, timed_runs
from bench.manual import PICTURES, Block, machine, number, table

TOLERANCE, SECONDS = 0.1, 60
_START_UP = 4  # seconds to import and to build the problem, which aren't timed
_MOST_RUNS = 1000
_TIMES = (5, 10, 20, 40, SECONDS)

REAL = (*problems.REAL, "ionosphere35", "eprv3_1_0", "eprv3_1_1", "eprv3_1_2")
UNTUNED = ("member7002", "member7011", "member7012", "mixture7000", "mixture7001", "mixture7003")
FITS = (*REAL, *problems.SPEED, *UNTUNED)

OURS = "jaxns-geo"
# A sampler with several is given the one that does best on each fit.
SETTINGS = {
    OURS: [{}],
    "BlackJAX": [{"sweeps": 1}, {"variant": "nsswig", "sweeps": 2}],
    "JAXNS": [{}],
    "nautilus": [{"n_live": 500, "n_networks": 1, "n_eff": 1000}],
    "UltraNest": [{}],
}


class Lane:
    """One sampler on one fit. Its answer at any time is the mean of the runs that have ended."""

    def __init__(self, rows):
        ends = column(rows, "seconds").cumsum()
        means = column(rows, "log_z").cumsum() / np.arange(1, len(rows) + 1)
        self.ends = ends[ends <= SECONDS]
        self.misses = (means - column(rows, "truth"))[ends <= SECONDS]

    @classmethod
    def of(cls, sampler, fit):
        """It runs again until the error that it states is half of the tolerance."""
        job = sampler, fit, _MOST_RUNS, SECONDS + _START_UP, TOLERANCE / 2
        lanes = [cls(timed_runs(*job, **settings)) for settings in SETTINGS[sampler]]
        return max(lanes, key=lambda lane: lane.is_right(np.linspace(0, SECONDS, 1000)).sum())

    def is_right(self, times):
        states = np.append(False, abs(self.misses) < TOLERANCE)
        return states[np.searchsorted(self.ends, times, side="right")]

    def __str__(self):
        if not len(self.ends):
            return "no answer"
        if not self.is_right(SECONDS):
            return f"off by {number(self.misses[-1])}"
        last_wrong = np.flatnonzero(~self.is_right(self.ends)).max(initial=-1)
        return number(self.ends[last_wrong + 1])


def num_right(lanes, times):
    return sum(lane.is_right(times).astype(int) for lane in lanes)


def blocks():
    lanes = {sampler: [Lane.of(sampler, fit) for fit in FITS] for sampler in SETTINGS}
    peers = [sampler for sampler in SETTINGS if sampler != OURS]
    # The counts change only when a run ends.
    times = np.unique(np.concatenate([lane.ends for each in lanes.values() for lane in each]))
    counts = {sampler: num_right(each, times) for sampler, each in lanes.items()}
    is_behind = counts[OURS] < np.max([counts[peer] for peer in peers], axis=0)
    leads_from = times[np.flatnonzero(is_behind).max(initial=-1) + 1]
    _draw(times, counts)

    header = f"Fits right, of {len(FITS)}, after | " + " | ".join(f"{t} s" for t in _TIMES)
    lines = [(sampler, *num_right(each, _TIMES)) for sampler, each in lanes.items()]
    releases = ", ".join(map(environments.release, peers))
    yield Block(
        "race",
        f"{table(header, lines)}\n\nFrom {number(leads_from)} s on, no peer has more right than "
        f"we have. These are of {releases}, on {machine()}.",
    )
    rows = zip(FITS, *lanes.values(), strict=True)
    yield Block("race-fits", table(" | ".join(["Fit", *SETTINGS]), rows))
    yield Block("race-headline", _headline(lanes, peers))


def _headline(lanes, peers):
    def figures(fits):
        def right(sampler):
            return num_right([lanes[sampler][FITS.index(fit)] for fit in fits], _TIMES[1])

        best = max(peers, key=right)
        return right(OURS), right(best), best

    new, known = figures(UNTUNED), figures([fit for fit in FITS if fit not in UNTUNED])
    return (
        f"- **Fast.** After {_TIMES[1]} s on one core, compiling included, it had ln Z right to "
        f"{TOLERANCE} on {new[0]} of {len(UNTUNED)} problems that nothing was tuned on.\n"
        f"  The best of {len(peers)} other samplers had {new[1]} ({new[2]}). On "
        f"{len(FITS) - len(UNTUNED)} real and standard fits, which were in view when its defaults "
        f"were tuned,\n  it had {known[0]}, and the best other had {known[1]} ({known[2]}). "
        "See [the race](docs/benchmarks.md#the-race)."
    )


def _draw(times, counts):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for sampler, count in counts.items():
        shares = 100 * np.concatenate([[0], count, count[-1:]]) / len(FITS)
        width = 2.5 if sampler == OURS else 1.3
        axes.step([1, *times, SECONDS], shares, where="post", label=sampler, linewidth=width)
    axes.set(xscale="log", xlim=(1, SECONDS), ylim=(0, 102))
    axes.set(xlabel="wall time, with compiling (s)", ylabel=f"fits right to {TOLERANCE} (%)")
    axes.set_xticks([1, 2, *_TIMES], labels=[1, 2, *_TIMES], minor=False)
    axes.minorticks_off()
    axes.grid(alpha=0.2)
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(PICTURES / "race.png", dpi=110)
