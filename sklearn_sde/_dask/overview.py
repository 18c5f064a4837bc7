"""Holes too large for a tile, filled from a thinned copy of a far wider area.

Every few cells of a field are a field too, and its posterior is that of those very cells.
Deep in a hole, where the detail at the edge hardly counts, it anchors the fill of the tiles.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._impute.channels import part_indices
from .._imputer import GaussianFieldImputer
from .._runtime import warn
from .windows import Cut, Range

FEWEST = 64  # observed values from which an overview is learned
FADE = 0.5, 1.0  # depths between which the overview's error bar takes over from a tile's


@dataclass(frozen=True)
class Lattice:
    """The cells that an overview keeps, and how far from all data a deep cell lies."""

    strides: tuple[int, ...]
    radii: tuple[float, ...]

    def thin(self, array: Any) -> Any:
        return array[tuple(slice(None, None, stride) for stride in self.strides)]

    def ranges(self, cuts: list[Cut]) -> list[list[Range]]:
        """Return the part of the overview that lies within each window."""

        def before(cell: int, n: int, stride: int) -> int:
            return cell // n * len(range(0, n, stride)) + len(range(0, cell % n, stride))

        return [
            [(before(a, cut.length, stride), before(b, cut.length, stride)) for a, b in cut.windows]
            for cut, stride in zip(cuts, self.strides, strict=True)
        ]

    def within(self, cuts: list[Cut], block: tuple[int, ...]) -> list[np.ndarray]:
        """Return the positions of the kept cells along each axis of a window."""
        return [
            np.flatnonzero(np.arange(*cut.window(i)) % cut.length % stride == 0)
            for cut, i, stride in zip(cuts, block, self.strides, strict=False)
        ]

    def depth(self, values: np.ndarray, strides: tuple[int, ...] | int = 1) -> np.ndarray:
        """Return each cell's distance from the data, which is 1 or more in a deep one."""
        missing = np.isnan(values)
        if missing.all():
            return np.full(values.shape, np.inf)
        return ndimage.distance_transform_edt(missing, np.divide(strides, self.radii))


@dataclass(frozen=True)
class Overview:
    """Fits and fills a window of the thinned field, if it has deep cells to fill. Else NaN."""

    imputer: GaussianFieldImputer
    lattice: Lattice
    cuts: list[Cut]
    channels: tuple[int, ...]
    std: bool

    def __call__(self, *blocks: np.ndarray, block_id: Any = None) -> np.ndarray:
        values, wanted = (block[..., 0] for block in blocks)
        core = tuple(cut.core(i) for cut, i in zip(self.cuts, block_id, strict=False))
        layers = np.full((1 + self.std, *values.shape), np.nan)
        is_deep = wanted & (self.lattice.depth(values, self.lattice.strides) >= 1)
        for index in part_indices(values.shape, self.channels):
            if not is_deep[core][index].any():
                continue
            if np.sum(~np.isnan(values[index])) < FEWEST:
                warn(
                    "The data have a hole so large that its middle gets the level and the error "
                    "bars of the sample, which may not hold there. Coarsen the data to fill it, "
                    "or set fill_unobserved=False or max_gap to leave it."
                )
                continue
            imputer = GaussianFieldImputer(**self.imputer.get_params(deep=False))
            layers[index] = imputer.fit(values[index]).impute(values[index], return_std=self.std)
        return np.moveaxis(layers, 0, -1)[core]


def widened(
    std: np.ndarray, depth: np.ndarray, coarse: np.ndarray, positions: list[np.ndarray]
) -> np.ndarray:
    """Return a tile's error bars, which give way to the overview's as a hole deepens."""
    cells = np.nonzero((depth > FADE[0]) & ~np.isnan(std))
    places = [np.interp(i, at, np.arange(len(at))) for i, at in zip(cells, positions, strict=True)]
    # Where the overview was not needed it has no say.
    known = ndimage.map_coordinates(np.isfinite(coarse) * 1.0, places, order=1)
    wide = ndimage.map_coordinates(np.nan_to_num(coarse), places, order=1)
    std = std.copy()
    std[cells] += np.interp(depth[cells], FADE, (0, 1)) * (wide - known * std[cells])
    return std
