"""The results of the items: a file of rows, and a table at the end."""

import json
import threading

from bench.manual import number, table

_ENDED = "out of time", "failed", "skipped"
_COLUMNS = "first", "warm", "host", "dispatches", "likelihood", "miss", "flagged"


class Report:
    """All that is known of each item. Every row is printed and stored as it comes."""

    def __init__(self, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("")
        self.path = path
        self.rows = {}
        self._lock = threading.Lock()

    def add(self, item, row):
        """Returns whether the item may have more to say."""
        if row is None:
            return False
        line = json.dumps({"item": item.name, **row})
        with self._lock, self.path.open("a") as file:
            print(line, file=file)
            print(line, flush=True)
            known = self.rows.setdefault(item.name, {})
            known.update(row | ({"outcome": "wrong"} if known.get("outcome") == "wrong" else {}))
        return row.get("outcome") not in _ENDED

    def failures(self):
        def has_failed(name, outcome):
            is_late = outcome == "out of time" and not name.startswith("time")
            return is_late or outcome in ("wrong", "failed")

        return [name for name, row in self.rows.items() if has_failed(name, row.get("outcome"))]

    def summary(self):
        outcomes = [row["outcome"] for name, row in self.rows.items() if name.startswith("check")]
        lines = [
            (name, row["outcome"], *(number(row.get(column)) for column in _COLUMNS))
            for name, row in self.rows.items()
            if name.startswith("time")
        ]
        return (
            f"{table(' | '.join(('item', 'outcome', *_COLUMNS)), lines)}\n\n"
            f"{outcomes.count('right')} of {len(outcomes)} checks are right. "
            f"Failures: {', '.join(self.failures()) or 'none'}. The rows are in {self.path}."
        )
