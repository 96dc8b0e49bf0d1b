"""Matplotlib is an extra, so its classes can't be imported to name them."""

from typing import Any, TypeAlias

Axes: TypeAlias = Any
Figure: TypeAlias = Any
Values: TypeAlias = Any  # a number or an array, as Matplotlib takes them
