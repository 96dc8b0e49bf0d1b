"""Opening what was stored."""

from .._io import storage
from .result import Result


def load(path: storage.PathLike) -> Result:
    """Open a saved result, or a checkpoint as the result so far.

    Args:
        path: a file, or the folder of a checkpoint.

    Returns:
        A `Result`.

    Raises:
        OSError: if there is no such file.
        ValueError: if it is damaged, or of a later release.

    Example:
        >>> result.save("run.npz")
        >>> jg.load("run.npz").log_z == result.log_z
        True
    """
    return Result(storage.read_run(path)[0])
