"""Codes for the directions of an array's axes, and turning an array from one code to another.

A code has a letter for each axis, which names the end towards which its index grows.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Header
from bigconn.io.files.opening import optional

CCF_AXES = "PIR"
CCF_EXTENT_UM = (13200, 8000, 11400)
ALLEN_RESOLUTIONS = (10, 25, 50, 100)
LINES = ("LR", "PA", "IS")  # the falling and the rising end of each axis of the world
ENDS = {"L": "left", "R": "right", "P": "posterior", "A": "anterior"}
ENDS |= {"I": "inferior", "S": "superior"}
OPPOSITE = str.maketrans("LRPAIS", "RLAPSI")
CODES = tuple(
    "".join(letters)
    for lines in itertools.permutations(LINES)
    for letters in itertools.product(*lines)
)


def is_code(text: Any) -> bool:
    return isinstance(text, str) and text.upper() in CODES


def from_origin(origin: str) -> str:
    """The code for one of BrainGlobe's, which name the end at which each index starts."""
    if not is_code(origin):
        raise InputError(f"{origin!r} is no orientation of BrainGlobe's. Give one such as asr.")
    space = optional("brainglobe_space", f"the orientation {origin}").AnatomicalSpace(origin)
    return "".join(ends[1] for ends in space.axes_description).upper()


def in_words(axes: str) -> str:
    return ", ".join(
        f"axis {axis} {ENDS[letter.translate(OPPOSITE)]} to {ENDS[letter]}"
        for axis, letter in enumerate(axes)
    )


def lateral_axis(axes: str) -> int:
    return next(axis for axis, letter in enumerate(axes) if letter in "LR")


def matrix_axes(matrix: Any) -> str | None:
    """The code nearest to a matrix that leads from indices to places in RAS."""
    directions = np.array(matrix)[:3, :3]
    lines = np.abs(directions).argmax(axis=0).tolist()
    code = "".join(LINES[line][int(directions[line, i] > 0)] for i, line in enumerate(lines))
    return code if is_code(code) else None


def axes_matrix(axes: str, spacing: Sequence[float] | np.ndarray) -> np.ndarray:
    """The matrix of a grid with these axes, whose first voxel lies at the origin."""
    matrix = np.diag([0.0, 0, 0, 1])
    for axis, letter in enumerate(axes):
        row = next(row for row, line in enumerate(LINES) if letter in line)
        matrix[row, axis] = spacing[axis] if letter == LINES[row][1] else -spacing[axis]
    return matrix


def stated_axes(header: Header) -> str | None:
    return matrix_axes(header.matrix) if header.oriented else None


def is_plain(header: Header) -> bool:
    """Whether the directions are those that tools write when they know none.

    They are LPS in ITK and in the Allen Institute's files, and RAS in nibabel. They may be true.
    """
    directions = np.array(header.matrix)[:3, :3]
    straight = np.allclose(directions, np.diag(directions.diagonal()))
    return straight and stated_axes(header) in ("LPS", "RAS")


def is_blank(header: Header) -> bool:
    """Whether the origin too is the default, so that nothing shows that the header was meant."""
    return is_plain(header) and not np.array(header.matrix)[:3, 3].any()


@dataclass(frozen=True)
class Turn:
    """New axis i is old axis `order[i]`, backwards if `flips[i]`."""

    order: tuple[int, ...] = (0, 1, 2)
    flips: tuple[bool, ...] = (False, False, False)

    @classmethod
    def between(cls, old: str, new: str) -> "Turn":
        order = tuple(max(old.find(end), old.find(end.translate(OPPOSITE))) for end in new)
        return cls(order, tuple(old[axis] != end for axis, end in zip(order, new, strict=True)))

    @property
    def _reversed(self) -> tuple[int, ...]:
        return tuple(axis for axis, flip in enumerate(self.flips) if flip)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return np.flip(values.transpose(self.order), self._reversed)

    def moved(self, points: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Where points (..., 3) come to lie, if the new axes run from 0 to `last`."""
        ordered = points[..., self.order]
        return np.where(self.flips, last - ordered, ordered)

    def sizes(self, old: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(old[axis] for axis in self.order)

    def inverse(self) -> "Turn":
        order = tuple(np.argsort(self.order).tolist())
        return Turn(order, tuple(self.flips[axis] for axis in order))

    def matrix(self, old_shape: Sequence[int]) -> np.ndarray:
        """From new indices to old ones, 4 × 4."""
        matrix = np.eye(4)[:, [*self.order, 3]]
        for axis in self._reversed:
            matrix[self.order[axis], [axis, 3]] = -1, old_shape[self.order[axis]] - 1
        return matrix

    def __str__(self) -> str:
        steps = [f"its axes in the order {self.order}"] if self.order != (0, 1, 2) else []
        steps += [f"axis {axis} reversed" for axis in self._reversed]
        return " and ".join(steps)
