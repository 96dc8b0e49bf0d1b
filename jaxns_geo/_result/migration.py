"""Files of earlier formats, as the present format would hold them."""

from .._descend.live import COLUMNS
from .._device import ACCELERATOR, CPU
from .._tree import Settings

_ACCELERATOR_LIVE = 8192  # the default of formats 1 and 2, and the only sign of their device


def upgraded(version: int, kind: str, content: Settings) -> Settings:
    for step in (_from_format_1, _from_format_2)[version - 1 :]:
        content = step(kind, content)
    return content


def _from_format_1(kind: str, content: Settings) -> Settings:
    """Only a checkpoint's state differs. It had private names, and its tuning is dropped."""
    if kind != "run" or content["resume"] is None:
        return content
    old = content["resume"]
    table = old["state"]["._live.table"]
    live = dict(zip(COLUMNS, table[:, -6:].T, strict=True)) | {"position": table[:, :-6]}
    resume = {name: old[name] for name in ("tally", "dead_rows", "request")}
    resume |= {"live": live, "tuning": {}, "dead_position": None}
    resume["log_z_dead"] = float(old["state"]["._log_z_dead"])
    resume["stalled"] = int(old["state"][".status"]) == 5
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
