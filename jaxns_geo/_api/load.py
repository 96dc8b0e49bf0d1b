"""Opening what was stored."""

from .._io import batch, storage
from .result import Result
from .results import Results


def load(path: storage.PathLike) -> Result | Results:
    """Open a saved result or batch, or a checkpoint as what has been done so far.

    Args:
        path: a file, or the folder of a checkpoint.

    Returns:
        A `Result`, or a batch like the one that `sample_many` returned.

    Raises:
        OSError: if there is no such file.
        ValueError: if it is damaged, or of a later release.

    Example:
        >>> result.save("run.npz")
        >>> jg.load("run.npz").log_z == result.log_z
        True
    """
    try:
        return load_result(path)
    except storage.OtherKind:
        with storage.reading(path):
            return Results(*batch.read(path))


def load_result(path: storage.PathLike) -> Result:
    """It refuses a batch."""
    with storage.reading(path):
        return Result(storage.read_run(path)[0])
