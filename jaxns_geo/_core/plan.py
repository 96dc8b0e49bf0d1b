"""The plan of a run, made once from the device, the likelihood's cost and the dimension.

Its *sizes* shape the result, so they are stored with it, and a resumed run keeps them. The rest is
its *execution*: how the same work is laid out. That may change when a run resumes.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from .device import ACCELERATOR, Device
from .limits import MAX_LIVE
from .tree import PyTree, Settings

# A CPU gains nothing from more lanes than fill its vectors, which multiples of 128 do.
_FULL_LIVE, _FULL_LIVE_IF_SAVING, _FULL_LIVE_A_DIM_IF_SAVING = 2048, 448, 24
# The kernel's fit needs a few live points for each dimension.
_LIGHT_LIVE, _LIGHT_LIVE_IF_SAVING, _LIGHT_LIVE_A_DIM = 256, 128, 7
# Easy chains take these sweeps and further steps. Light ones that save calls take no further.
_SWEEPS, _FURTHER_STEPS, _FEWEST_STEPS = 2, 12, 8
_LIGHT_LIVE_IF_ANNEALED, _LIGHT_LIVE_OF_SETS = 32, 128
PATHS, _PATHS_ON_DEVICE = 64, 256  # that are annealed side by side
_WIDE = 1024  # points, beside which the dispatch of a short likelihood costs a CPU little
BLOCK_DRAWS, _BLOCK_DRAWS_IF_SAVING = 2048, 512
_GRADIENT_WIDTH, _GRADIENT_WIDTH_IF_SAVING, _GRADIENT_WIDTH_ON_DEVICE = 32, 8, 256
_COSTLY = 2**15  # operations. From here on, an idle lane costs a CPU more than leaving it out does.
_PACKED_BATCHES = 12  # to a set of lanes. The last is part empty, which wastes about 4% of them.
_DISPATCH = 2**21  # operations that take a CPU about as long as a dispatch does
MOST_FUSED = 200  # operations. A longer likelihood takes more to compile again than fusing saves.
_CACHE_BYTES = 2**23  # for the largest array of a batch. Beyond a CPU's cache, wider is slower.
_CPU_RUNS = 16  # in a batch of runs: enough to hide the cost of a dispatch

# An accelerator spends about 0.1 ms on launching a step of the chains, and could do this many
# operations meanwhile. Lanes up to that are free. This is estimated, and not yet measured.
_FREE_OPERATIONS = 2**30
DEVICE_LANES = 8192  # in a block. The host takes in every point, so more would make it the limit.
_FULL_OVER_LIGHT = 4  # live points. For the same reason, a light descent has fewer than are free.
# Of the device's memory: for all the arrays of a batch of calls, and for dead points on their way.
_BATCH_SHARE, _DEAD_SHARE = 1 / 2, 1 / 64


class Workload(NamedTuple):
    """What one call of a function takes."""

    cost: int = 1  # roughly, its arithmetic operations
    num_operations: int = 0  # the length of its program
    largest_bytes: int = 1  # of the arrays that depend on the point
    total_bytes: int = 1  # of all those. A gradient may keep every one.
    is_serial: bool = False  # whether it takes its points one at a time, as a callback does
    is_external: bool = False


EXTERNAL = Workload(is_serial=True, is_external=True)


@dataclass(frozen=True)
class Sizes:
    full_live: int  # the live points of a full descent, or the walkers
    light_live: int  # those of a light one, or 0 if there is to be none
    light_steps: int  # the chain length that usually does for a light descent
    block_draws: int  # the fewest draws in a block of an epoch
    saves_calls: bool  # whether calls are dear, so that none is spent on a margin
    is_given: bool = False  # whether the user chose the live points
    paths: int = PATHS  # of annealing

    @property
    def usual_draws(self) -> int:
        """In a block, but for those that an accelerator adds because they are free."""
        return min(self.block_draws, BLOCK_DRAWS)


@dataclass(frozen=True)
class Plan:
    device: Device
    sizes: Sizes
    batch_size: int | None  # the most points in one call, for the sake of memory
    stays_on_device: bool  # whether whole iterations are compiled. If not, NumPy joins the chains.
    fuses: bool  # whether whole chains are compiled, with the likelihood inside
    packs: bool  # whether the host leaves idle lanes out of its calls
    least_lanes: int  # in one of those calls, for its work to outweigh its dispatch

    @classmethod
    def of(
        cls, device: Device, work: Workload, dim: int, saves_calls: bool, batch_size: int | None
    ) -> "Plan":
        """`saves_calls` is what the kernel asks for, and `batch_size` what the user does."""
        saves_calls |= work.is_external
        if not batch_size and (fitting := points_that_fit(device, work)) < MAX_LIVE:
            batch_size = fitting  # all looser limits are None, and so share compiled programs
        stays_on_device = device.kind == ACCELERATOR and not work.is_serial
        if stays_on_device and not saves_calls:
            free_live = _free_live(work)
            sizes = _sizes(dim, False, is_costly=free_live < _FULL_LIVE, free_live=free_live)
        else:
            sizes = _sizes(dim, saves_calls, is_costly=saves_calls or work.cost > _COSTLY)
        packs = sizes.saves_calls and not stays_on_device
        fuses = stays_on_device or (not packs and work.num_operations <= MOST_FUSED)
        least_lanes = 1 if saves_calls else _lanes_within(_DISPATCH, work)
        return cls(device, sizes, batch_size, stays_on_device, fuses, packs, least_lanes)

    def for_annealing(self, dim: int) -> "Plan":
        """Trajectories need few live points. No lane of one is idle, so nothing is packed."""
        sizes = Sizes(
            full_live=128 * max(256 // dim, 1),  # a record of about one size
            light_live=_LIGHT_LIVE_IF_ANNEALED,
            light_steps=easy_steps(dim),
            block_draws=BLOCK_DRAWS,
            saves_calls=False,
            paths=self.sizes.paths,
        )
        return replace(self, sizes=sizes, packs=False)

    def for_sets(self, dim: int) -> "Plan":
        """Like components have many dimensions, but their own moves fit only a few at a time."""
        if self.sizes.is_given:
            return self
        live = self.sizes.light_live if self.stays_on_device else _LIGHT_LIVE_OF_SETS
        return self.with_sizes(light_live=live, light_steps=max(dim, _FEWEST_STEPS))

    @property
    def gradient_width(self) -> int:
        """The lanes in each of the host's calls for a climb. Its last lanes end one by one."""
        if self.stays_on_device:
            return _GRADIENT_WIDTH_ON_DEVICE
        return _GRADIENT_WIDTH_IF_SAVING if self.sizes.saves_calls else _GRADIENT_WIDTH

    @property
    def wide(self) -> int:
        """The points in a call when the host has many, if a second program is worth compiling."""
        if self.stays_on_device:
            return self.sizes.block_draws
        return _WIDE if self.fuses else 0

    def with_sizes(self, **sizes: PyTree) -> "Plan":
        return replace(self, sizes=replace(self.sizes, **sizes))

    def width(self, num_live: int, anneals: bool, is_external: bool) -> int:
        """The points in each call that the host makes."""
        lanes = self.sizes.paths if anneals else (num_live + 1) // 2
        if is_external or not self.packs:
            return lanes
        return max(math.ceil(lanes / _PACKED_BATCHES), min(self.least_lanes, lanes))

    def runs_in_a_batch(self, count: int, num_live: int, dead_bytes: int) -> int:
        """How many of `count` runs a device takes at once. Each hands over `dead_bytes` a turn.

        One run's lanes already fill a CPU's vectors, so there they take turns and none waits for
        another. Runs that stay on the device go in lock step, and share `batch_size`.
        """
        if not self.stays_on_device:
            return _CPU_RUNS
        by_calls = (self.batch_size or MAX_LIVE) // num_live
        by_dead = int(_DEAD_SHARE * self.device.memory) // dead_bytes
        return max(min(count, by_calls, by_dead), 1)

    def stored(self) -> Settings:
        """As `diagnostics["plan"]` and the file have it."""
        return {"kind": self.device.kind, **asdict(self.sizes), "batch_size": self.batch_size}

    def resumed(self, stored: Settings) -> "Plan":
        """With the sizes that a stored run had, and our own execution."""
        return self.with_sizes(**{k: stored[k] for k in asdict(self.sizes) if k in stored})


def points_that_fit(device: Device, work: Workload) -> int:
    if device.kind == ACCELERATOR:
        return max(int(_BATCH_SHARE * device.memory) // work.total_bytes, 1)
    return max(_CACHE_BYTES // work.largest_bytes, 1)


def easy_steps(dim: int) -> int:
    """Chains need more only among several modes, or in a curved valley."""
    return _SWEEPS * dim + _FURTHER_STEPS


def _lanes_within(operations: int, work: Workload) -> int:
    """The most whose calls take no more: a power of two, and at least one."""
    return 2 ** (max(operations // work.cost, 1).bit_length() - 1)


def _free_live(work: Workload) -> int:
    """The live points that take an accelerator no longer than a few would."""
    return min(2 * _lanes_within(_FREE_OPERATIONS, work), DEVICE_LANES)


def _sizes(dim: int, is_frugal: bool, is_costly: bool, free_live: int = 0) -> Sizes:
    """A costly likelihood has smaller light runs. A frugal kernel has smaller full ones too."""
    if is_frugal:
        full_live = max(_FULL_LIVE_IF_SAVING, _FULL_LIVE_A_DIM_IF_SAVING * dim)
    else:
        full_live = max(_FULL_LIVE, _rounded_up(128 * dim / 12, 128), free_live)
    fewest = _LIGHT_LIVE_IF_SAVING if is_costly else _LIGHT_LIVE
    light_live = max(fewest, _rounded_up(_LIGHT_LIVE_A_DIM * dim, fewest // 4))
    light_live = max(light_live, free_live if is_costly else free_live // _FULL_OVER_LIGHT)
    return Sizes(
        full_live=full_live,
        light_live=light_live if light_live < full_live else 0,
        light_steps=max(easy_steps(dim) - _FURTHER_STEPS * is_costly, _FEWEST_STEPS),
        block_draws=max(_BLOCK_DRAWS_IF_SAVING if is_costly else BLOCK_DRAWS, free_live),
        saves_calls=is_costly,
        paths=_PATHS_ON_DEVICE if free_live >= _FULL_LIVE else PATHS,
    )


def _rounded_up(value: float, grain: int) -> int:
    return grain * math.ceil(value / grain)
