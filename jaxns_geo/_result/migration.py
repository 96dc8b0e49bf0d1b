"""Files of earlier formats, as the present format would hold them."""

from .._descend.live import COLUMNS
from .._tree import Settings


def from_format_1(kind: str, content: Settings) -> Settings:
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
