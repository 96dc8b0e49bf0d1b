"""Optional packages, imported on use."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {error.name}, which comes with the extra `jaxns-geo[{extra}]`. "
            f'From a checkout: pip install ".[{extra}]"'
        ) from None
