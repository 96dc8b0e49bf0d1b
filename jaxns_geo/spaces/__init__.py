"""Spaces: how to move, measure distance, average and flatten. Subclass `Space` for a new one."""

from ._curved import Axis, Rotation, Sphere
from ._flat import Circle, Integers, Line, Space
from ._product import Product

__all__ = ["Axis", "Circle", "Integers", "Line", "Product", "Rotation", "Space", "Sphere"]
