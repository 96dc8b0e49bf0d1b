"""Pure transforms, geodesic distances and means on circles, tori, spheres and rotations.

Every function broadcasts, with a vector on the last axis and a matrix on the last two, and works
under `jit`, `vmap` and `grad`. The conversions and the exponential and logarithmic maps have true
first and second derivatives, at the identity and at a step of zero too. Where a function has no
derivative (an azimuth at a pole, a distance at zero) its gradient is still finite. Products are
written as elementwise sums, because a GPU may run a float32 `matmul` at reduced precision.
"""

from ._circles import (
    circle_distance,
    circle_mean,
    circle_to_vector,
    torus_to_vector,
    vector_to_circle,
    vector_to_torus,
    wrap,
)
from ._euler import euler_to_matrix, matrix_to_euler
from ._rotations import (
    matrix_to_quaternion,
    matrix_to_rotation_vector,
    quaternion_to_matrix,
    rotation_distance,
    rotation_exp,
    rotation_log,
    rotation_mean,
    rotation_vector_to_matrix,
)
from ._spheres import (
    angles_to_vector,
    sphere_distance,
    sphere_exp,
    sphere_log,
    sphere_mean,
    vector_to_angles,
)

__all__ = [
    "angles_to_vector",
    "circle_distance",
    "circle_mean",
    "circle_to_vector",
    "euler_to_matrix",
    "matrix_to_euler",
    "matrix_to_quaternion",
    "matrix_to_rotation_vector",
    "quaternion_to_matrix",
    "rotation_distance",
    "rotation_exp",
    "rotation_log",
    "rotation_mean",
    "rotation_vector_to_matrix",
    "sphere_distance",
    "sphere_exp",
    "sphere_log",
    "sphere_mean",
    "torus_to_vector",
    "vector_to_angles",
    "vector_to_circle",
    "vector_to_torus",
    "wrap",
]
