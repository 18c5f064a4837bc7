"""The posterior of additive parts of a series, each of which owns a fraction of its spectrum.

If x is the series on the whole padded grid, a part with the spectrum S_p has the mean ``W x`` for
the filter ``W = S_p / S``. That filter has an error of its own, even where nothing is missing. So
the errors are found by simulating the parts, and estimating them again from their sum.
"""

from collections.abc import Iterator

import numpy as np

from .._data.gridded import Observations
from .._utils.fft import Grid
from .conditioning.routes import interpolation_response
from .kernels import Kernel
from .solvers import select
from .spectrum import SpectrumModel

MAX_BATCH_CELLS = 2**19  # in the simulations that are solved at once


class ComponentSolver:
    """Estimates and simulates the parts of one standardised series, at its rows.

    Parameters
    ----------
    model : SpectrumModel
    n_rows : int
    positions : ndarray of shape (n_rows,) or None
        Of rows at uneven times, in cells from the first.

    Attributes
    ----------
    grid : Grid
    spectrum : ndarray of shape (n_modes,)
        The total spectrum on that grid, noise included.
    converged : bool
        Whether all solves so far have reached their tolerance.
    """

    def __init__(self, model: SpectrumModel, n_rows: int, positions: np.ndarray | None) -> None:
        self._model = model
        self._n_rows = n_rows
        self._response = None if positions is None else interpolation_response(positions)
        n_cells = n_rows if self._response is None else self._response.window[0]
        self.grid: Grid = model.grid_for((n_cells + model.margin(n_cells),))
        self.spectrum = model.spectrum_on(self.grid)
        self.converged = True

    def estimate(
        self, values: np.ndarray, errors: np.ndarray | None, parts: np.ndarray
    ) -> np.ndarray:
        """Return the mean of each part, as (n_parts, n_series, n_rows).

        `values` has shape (n_series, n_rows) with NaN in the gaps, and `errors` are those of one
        series. `parts` holds their spectra, as (n_parts, n_modes).
        """
        if errors is not None:
            errors = np.broadcast_to(errors, values.shape).copy()
        if self._response is None:
            data = Observations(self.grid, values, errors)
        else:
            data = self._response.observations(self.grid, values, errors)
        model = self._model
        kernel = Kernel(self.grid, self.spectrum)
        solver = select.grid_solver(data, kernel, "iterative", model.seed, noise=model.noise)
        modes = self.grid.forward(solver.mean)
        self.converged &= solver.converged
        return self._at_rows(self.grid.inverse(modes * (parts / self.spectrum)[:, None]))

    def simulate(self, parts: np.ndarray, n: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of n series in all: their parts, and their sums with all else and noise."""
        rng = np.random.default_rng(self._model.seed)
        remainder = np.maximum(self.spectrum - self._model.noise - parts.sum(axis=0), 0)
        amplitudes = np.sqrt(np.vstack([parts, remainder]))[:, None]
        batch_size = max(MAX_BATCH_CELLS // self.grid.size, 1)
        for start in range(0, n, batch_size):
            white = rng.standard_normal(
                (len(amplitudes), min(batch_size, n - start), self.grid.size)
            )
            fields = self._at_rows(self.grid.inverse(self.grid.forward(white) * amplitudes))
            yield fields[:-1], rng.normal(fields.sum(axis=0), np.sqrt(self._model.noise))

    def _at_rows(self, fields: np.ndarray) -> np.ndarray:
        if self._response is None:
            return fields[..., : self._n_rows]
        cells = fields[..., : self._response.window[0]]
        rows = self._response.matrix @ cells.reshape(-1, cells.shape[-1]).T
        return rows.T.reshape(*cells.shape[:-1], -1)
