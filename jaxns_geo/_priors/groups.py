"""A user's finite group of rotations, checked."""

import numpy as np
import scipy

from .._core.tree import PyTree, is_concrete
from ..spaces._harmonics import Group

_LARGEST = 60  # as an icosahedron has
_TOLERANCE = 2e-6  # of an entry, so that matrices may be given in float32
_DIGITS = 14  # so that the last bit doesn't make a stored run look like another's


def checked_group(symmetry: PyTree) -> Group:
    matrices = _as_matrices(symmetry)
    if not np.allclose(matrices.mT @ matrices, np.eye(3), rtol=0, atol=_TOLERANCE):
        raise _refusal("has a matrix that isn't orthogonal. Give each entry to 7 digits or more")
    if (np.linalg.det(matrices) < 0).any():
        raise _refusal("has a reflection. Keep only the matrices whose determinant is +1")
    if (_matches(matrices, matrices) > 1).any():
        raise _refusal("has the same matrix twice. Give each once")
    for index, matrix in enumerate(matrices):
        if not (found := _matches(matrix @ matrices, matrices)).all():
            raise _refusal(
                f"isn't a group: it lacks the product of its matrices {index} and {found.argmin()}."
                " Give all of them, with the identity"
            )
    rotations = scipy.spatial.transform.Rotation.from_matrix(matrices)
    quaternions = rotations.as_quat(scalar_first=True).round(_DIGITS)
    # The first entry that isn't zero is made positive. Falling order puts the identity first.
    leading = quaternions[np.arange(len(matrices)), (abs(quaternions) > _TOLERANCE).argmax(axis=1)]
    signed = quaternions * np.sign(leading)[:, None] + 0.0
    return ((1.0, 0.0, 0.0, 0.0), *sorted(map(tuple, signed.tolist()), reverse=True)[1:])


def matrices_of(group: Group) -> tuple:
    """As nested tuples."""
    matrices = scipy.spatial.transform.Rotation.from_quat(group, scalar_first=True).as_matrix()
    return tuple(tuple(map(tuple, matrix)) for matrix in (matrices.round(_DIGITS) + 0.0).tolist())


def _as_matrices(symmetry: PyTree) -> np.ndarray:
    if not is_concrete(symmetry):
        raise _refusal("can't be traced. Make it a NumPy array")
    matrices = np.asarray(symmetry.as_matrix() if hasattr(symmetry, "as_matrix") else symmetry)
    if matrices.dtype.kind not in "iuf" or matrices.shape[1:] != (3, 3) or not len(matrices):
        raise _refusal(
            f"must be matrices of shape (n, 3, 3), not {matrices.dtype} {matrices.shape}. SciPy "
            'has the usual groups, as in scipy.spatial.transform.Rotation.create_group("D2")'
        )
    if len(matrices) > _LARGEST:
        raise _refusal(
            f"may have {_LARGEST} matrices at most. For any turn about a line, use Sphere"
        )
    return matrices.astype(np.float64)


def _matches(some: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """How many of the matrices each of `some` equals."""
    return (abs(some[:, None] - matrices).max(axis=(2, 3)) < _TOLERANCE).sum(axis=1)


def _refusal(fault: str) -> ValueError:
    return ValueError(f"Rotation: symmetry {fault}.")
