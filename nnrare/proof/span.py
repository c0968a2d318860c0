"""Coordinates of a growing set of rows in a basis of their span. A solver gives the same multipliers there, faster."""

import numpy as np

from nnrare.support.arrays import Array

# A unit row that lies this near the span of the others adds nothing to it.
_DEPENDENT = 1e-10


class Span:
    def __init__(self, dim: int) -> None:
        self._basis, self._coordinates = np.empty((0, dim)), np.empty((0, 0))

    def coordinates(self, rows: Array) -> Array:
        """Those of these rows, which begin with the rows of the last call."""
        if len(new := rows[len(self._coordinates) :]):
            unseen = new / np.maximum(np.linalg.norm(new, axis=1, keepdims=True), 1e-300)
            for _ in range(2):  # projecting twice keeps the basis orthogonal
                unseen -= unseen @ self._basis.T @ self._basis
            _, lengths, directions = np.linalg.svd(unseen[unseen.any(1)], full_matrices=False)
            added = directions[lengths > _DEPENDENT]
            self._basis = np.vstack([self._basis, added])
            self._coordinates = np.vstack([np.pad(self._coordinates, ((0, 0), (0, len(added)))), new @ self._basis.T])
        return self._coordinates if len(self._basis) else rows
