"""Sets of cells, of shape (n_records, *grid), narrowed and widened round the periodic grid."""

import numpy as np


def eroded(cells: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Keep the cells round which a box is whole. Shifts take a fifth of SciPy's filter's time."""
    cells = cells.copy()
    for axis, radius in enumerate(radii.astype(int), 1):
        reach = 0
        while reach < radius:
            step = min(reach + 1, radius - reach)
            cells &= np.roll(cells, step, axis) & np.roll(cells, -step, axis)
            reach += step
    return cells


def widened(cells: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return ~eroded(~cells, radii)


def with_overlap(holes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Widen each hole by about its own radius, since so far it shares errors with the padding."""
    result, radius = holes.copy(), 1
    while radius < max(holes.shape) and (core := eroded(holes, np.rint(radius * lengths))).any():
        result |= widened(core, np.ceil(3 * radius * lengths))
        radius *= 2
    return result
