"""Directions and rotations as the angles by which tables and plots show them, in radians."""

import math

import numpy as np

from .._priors.base import Domain

Angles = dict[str, tuple[np.ndarray, Domain]]  # by name


def of_directions(vectors: np.ndarray) -> Angles:
    azimuth = np.arctan2(vectors[:, 1], vectors[:, 0]) % math.tau
    angles = {"azimuth": (azimuth, Domain("circle", 0.0, math.tau))}
    for axis in range(2, vectors.shape[1]):
        sine = np.linalg.norm(vectors[:, :axis], axis=1)
        polar = np.arctan2(sine, vectors[:, axis])
        name = "polar" if vectors.shape[1] == 3 else f"polar {axis - 1}"
        angles[name] = polar, Domain("line", 0.0, math.pi)
    return angles


def of_rotations(matrices: np.ndarray) -> Angles:
    """The angles of Rz(yaw) Ry(pitch) Rx(roll), which are regular near the identity."""
    turn, half = Domain("circle", -math.pi, math.pi), Domain("line", -math.pi / 2, math.pi / 2)
    yaw = np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0])
    pitch = -np.arcsin(matrices[:, 2, 0].clip(-1, 1))
    roll = np.arctan2(matrices[:, 2, 1], matrices[:, 2, 2])
    return {"yaw": (yaw, turn), "pitch": (pitch, half), "roll": (roll, turn)}
