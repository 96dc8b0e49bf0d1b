"""Spaces: how to move, measure distance, average and flatten.

A space holds `count` blocks of one kind. A block is one number, angle, direction or rotation,
stored in `width` coordinates with `dim` degrees of freedom. Methods take (count, width, lanes)
arrays. Lanes come last throughout the package, where they fill the processor's vector units.
"""

from .curved import Rotation, Sphere
from .flat import Circle, Integers, Line, Space
from .product import Product

KINDS: dict[str, type[Space]] = {
    kind.__name__: kind for kind in (Line, Integers, Circle, Sphere, Rotation)
}

__all__ = ["KINDS", "Circle", "Integers", "Line", "Product", "Rotation", "Space", "Sphere"]
