"""Checks of users' plain arguments, each with the message that names the fix."""

import numpy as np


def is_count(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value > 0)


def check_count(**values: object) -> None:
    for name, value in values.items():
        if value is not None and not is_count(value):
            raise ValueError(f"{name} must be a positive integer or None, not {value!r}.")


def check_positive(**values: object) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, int | float | np.number) and value > 0):
            raise ValueError(f"{name} must be a positive number or None, not {value!r}.")


def check_flag(**values: object) -> None:
    for name, value in values.items():
        if not isinstance(value, bool):
            raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_args(args: object) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(data,), not {type(args).__name__}.")
