"""Optional packages, imported on use."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say in one line which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        missing = (error.name or module).partition(".")[0]
        raise ImportError(
            f"This needs {missing}, which comes with the extra `jaxns-geo[{extra}]`. "
            f'From a checkout: pip install ".[{extra}]"'
        ) from None
