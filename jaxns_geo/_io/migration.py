"""Files of earlier formats, as the present format would hold them."""

import math

import numpy as np

from .._core.device import ACCELERATOR, CPU
from .._core.record import Record
from .._core.status import Status
from .._core.tree import Settings
from .._nested import errors
from .._nested.live import Live

_ACCELERATOR_LIVE = 8192  # the default of formats 1 and 2, and the only sign of their device
_STALLED = 5  # format 1's code
_SETS = 16  # among which the draws of found peaks are dealt
_RUGGED = (
    "The posterior is too rugged for a light descent, which may have lost modes that matter. "
    "Run it again."
)


def upgraded(version: int, kind: str, content: Settings) -> Settings:
    for step in (_from_format_1, _from_format_2)[version - 1 :]:
        content = step(kind, content)
    if kind == "run":
        return {"run": _measured(content["run"]), "resume": _resumable(content["resume"])}
    return content | {"runs": {index: _measured(run) for index, run in content["runs"].items()}}


def _from_format_1(kind: str, content: Settings) -> Settings:
    """Only a checkpoint's state differs. It had private names, and its tuning is dropped."""
    if kind != "run" or content["resume"] is None:
        return content
    old = content["resume"]
    resume = {name: old[name] for name in ("tally", "dead_rows", "request")} | {
        "live": Live(old["state"]["._live.table"]).columns(),
        "tuning": {},
        "dead_position": None,
        "log_z_dead": float(old["state"]["._log_z_dead"]),
        "stalled": int(old["state"][".status"]) == _STALLED,
    }
    return content | {"resume": resume}


def _from_format_2(kind: str, content: Settings) -> Settings:
    """It had no plan."""
    if kind == "run":
        resume = content["resume"]
        if resume and resume["request"]:  # format 1 had no choice of these
            resume = resume | {"request": {"search": None, "method": "nested"} | resume["request"]}
        return {"run": _with_plan(content["run"]), "resume": resume}
    runs = {index: _with_plan(run) for index, run in content["runs"].items()}
    return _with_plan(content) | {"runs": runs}


def _with_plan(run: Settings) -> Settings:
    """With the sizes that its settings show. A resumed run takes the others from its own plan."""
    settings = run["settings"]
    settings |= {"kernel": "hamiltonian"} if settings["kernel"] == "galilean" else {}  # one kernel
    plan: Settings = {"kind": CPU}
    if "stands_for" in settings:
        plan |= {"full_live": settings["stands_for"], "light_live": settings["num_live"]}
    elif settings.get("walkers", settings["num_live"]) == _ACCELERATOR_LIVE:
        plan = {"kind": ACCELERATOR, "full_live": _ACCELERATOR_LIVE, "light_live": 0}
    return run | {"settings": settings | {"plan": plan}}


def _resumable(resume: Settings | None) -> Settings | None:
    """Tallies had a count of the search's calls."""
    for holder in (resume, resume and resume.get("diffusion")):
        if holder:
            holder["tally"].pop("searched", None)
    return resume


def _measured(run: Settings) -> Settings:
    """A `refinement`, and `found` peaks that had draws of their own, become one measurement."""
    if "measurement" in run:
        return run
    run = dict(run)
    refinement, found = run.pop("refinement"), run.pop("found", None)
    run["branches"] = [each | {"run": _measured(each["run"])} for each in run.get("branches", ())]
    record = Record(**run["record"])
    measurement = refinement and _of_refinement(refinement, record)
    if refinement and refinement.get("log_likelihood") is None:  # format 1
        run["spare_draws"] = refinement["position"], refinement["weights"]
    elif refinement and "stands_for" in run["settings"] and not found:
        figures = refinement["figures"]
        is_shallow = (run["search"] or {"smallest_basin": 1})["smallest_basin"] > 0.005
        if (
            "moves" not in figures
            and figures["ess"] < (0.15 if is_shallow else 0.01) * figures["num_draws"]
        ):
            run["faults"] = (*run.get("faults", ()), _RUGGED)
    if found and measurement and measurement["figures"]["fallback"] == "disagreement":
        run["faults"] = (*run.get("faults", ()), Status.DISAGREEMENT.message)
    if found:
        measurement, run["peaks"] = _with_found(measurement, found, record)
    return run | {"measurement": measurement}


def _of_refinement(old: Settings, record: Record) -> Settings:
    figures = dict(old["figures"])
    if "moves" in figures:  # annealing never measured these
        del figures["pareto_k"], figures["covered"]
    draws, weights, dead_weights = record.take(slice(0)), np.zeros(0), record.weights
    if old.get("log_likelihood") is not None and figures["fallback"] is None:
        points = old["position"].T, old["log_likelihood"], old["log_prior"]
        draws = Record.of_draws(points, old["sets"])
        weights, dead_weights = old["weights"], old["dead_weights"]
    with np.errstate(divide="ignore"):
        return {
            "log_z": old["log_z"],
            "errors": {"paths" if "moves" in figures else "draws": old["log_z_err"]},
            "figures": figures,
            "draws": draws.columns(),
            "log_weights": np.log(weights),
            "dead_weights": dead_weights,
        }


def _with_found(
    rest: Settings | None, found: Settings, record: Record
) -> tuple[Settings, Settings]:
    """The refinement was of what the peaks left. Their draws came first among the samples."""
    peak, log_terms = found["draws"]["thread"], found["log_terms"]

    def with_peaks(log_z_rest: float, error: float) -> tuple[float, float]:
        log_z = float(np.logaddexp.reduce(log_terms, initial=log_z_rest))
        terms = np.exp(log_terms - log_z)
        sums = np.bincount(peak, terms, len(found["num_draws"]))
        variance = terms @ terms - sums @ (sums / found["num_draws"]) + (sums @ found["cut"]) ** 2
        return log_z, math.sqrt(variance + (math.exp(log_z_rest - log_z) * error) ** 2)

    kept = found["kept"] + 1e-12
    share = record.weights @ kept
    error = max(errors.log_z_error(record), errors.part_error(record, kept))
    nested = record.log_z + math.log(share), math.hypot(error, 1 / share / record.ess)
    if not rest or rest["figures"]["fallback"] is not None:
        rest = {
            "log_z": nested[0],
            "errors": {"draws": nested[1]},
            "figures": {"fallback": None, "num_draws": int(found["num_draws"].sum())},
            "draws": record.take(slice(0)).columns(),
            "log_weights": np.zeros(0),
            "dead_weights": record.weights * found["kept"] / share,
        }
    log_z, error = with_peaks(rest["log_z"], rest["errors"]["draws"])
    first_set = rest["draws"]["thread"].max(initial=-1) + 1
    sets = (first_set + np.arange(len(peak)) % _SETS).astype(np.int32)
    draws = Record.end_to_end(
        [Record(**found["draws"] | {"thread": sets}), Record(**rest["draws"])]
    )
    measurement = {
        "log_z": log_z,
        "errors": {"draws": error},
        "figures": rest["figures"],
        "draws": draws.columns(),
        "log_weights": np.append(log_terms, rest["log_weights"] + rest["log_z"]) - log_z,
        "dead_weights": rest["dead_weights"] * math.exp(rest["log_z"] - log_z),
        "nested": with_peaks(*nested),
    }
    owner = np.full(len(record) + len(draws), -1)
    owner[len(record) :][: len(peak)] = peak
    is_apart = found["is_faint"] & np.all(found["summit"] == found["neighbour"], axis=1)
    labels = {name: found[name] for name in ("summit", "neighbour", "is_faint")}
    return measurement, labels | {"owner": owner, "is_apart": is_apart}
