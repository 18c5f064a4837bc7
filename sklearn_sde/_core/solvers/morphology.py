"""Sets of cells, of shape (n_records, *grid), narrowed and widened round the periodic grid."""

import numpy as np
from scipy import ndimage


def eroded(cells: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return ndimage.minimum_filter(cells, (1, *(2 * radii.astype(int) + 1)), mode="wrap")


def widened(cells: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return ~eroded(~cells, radii)


def with_overlap(holes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Widen each hole by about its own radius, since so far it shares errors with the padding."""
    result, radius = holes.copy(), 1
    while radius < max(holes.shape) and (core := eroded(holes, np.rint(radius * lengths))).any():
        result |= widened(core, np.ceil(3 * radius * lengths))
        radius *= 2
    return result
