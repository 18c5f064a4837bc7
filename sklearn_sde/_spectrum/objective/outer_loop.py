"""The outer loop, which maximises the posterior of a spectrum with the field integrated out.

Each outer iteration conditions the field on the data under the current spectrum. That posterior has
two *moments* in each Fourier mode: the power a that the whitened data show there, and its
expectation q. They define a weighted periodogram, whose likelihood has the gradient of the marginal
likelihood (see `hamiltonian`). Fitting the model to that periodogram gives the next spectrum.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..._data.gridded import Observations
from ..._gp.kernels import Kernel
from ..._gp.solvers.base import AnyGridSolver
from ..._gp.solvers.select import grid_solver


class Model(Protocol):
    """What is needed of a spectrum to condition the field on the data."""

    @property
    def total(self) -> np.ndarray:
        """The power at every mode, including the noise."""

    @property
    def noise(self) -> float:
        """The level of the white noise in `total`."""


ModelT = TypeVar("ModelT", bound=Model)


class OuterLoop(NamedTuple):
    """The stopping rule of the outer loop, and how it solves for the field.

    Attributes
    ----------
    goal : float
        The loop has converged once an iteration gains fewer nats than this.
    max_iter : int
        The most outer iterations.
    solver : str
        The estimator's parameter of that name.
    seed : int
        Seeds the random probes with which an iterative solver estimates q.
    """

    goal: float
    max_iter: int
    solver: str
    seed: int

    def condition_field(
        self, data: Observations, model: Model, gains: list[float], previous: AnyGridSolver | None
    ) -> AnyGridSolver:
        """Return the field's posterior under `model`, warm-started from the `previous` one.

        The solves need only be accurate relative to what the iteration can gain, which is judged
        from the `gains` so far.
        """
        last_gain = gains[-1] if gains else np.inf
        expected_gain = min(len(data.free), 2 * last_gain)
        tolerance = max(self.goal / 4, expected_gain / 100)
        kernel = Kernel(data.grid, model.total)
        return grid_solver(data, kernel, self.solver, self.seed, tolerance, previous, model.noise)

    def should_continue(self, gains: list[float]) -> bool:
        """Return whether to run another iteration, given the nats that each one has gained."""
        return gains[-1] >= self.goal and len(gains) < self.max_iter

    def run(
        self,
        data: Observations,
        model: ModelT,
        step: Callable[[ModelT, AnyGridSolver], tuple[ModelT, float]],
    ) -> tuple[ModelT, list[float], AnyGridSolver]:
        """Run the whole loop, if `model` is all that one iteration passes to the next.

        `step` fits the model to a posterior's moments, and returns it with the nats gained.

        Returns
        -------
        model : Model
            The fitted model.
        gains : list of float
            The nats gained in each iteration.
        posterior : AnyGridSolver
            The field's posterior before the last step.
        """
        gains: list[float] = []
        posterior = None
        while True:
            posterior = self.condition_field(data, model, gains, posterior)
            model, gain = step(model, posterior)
            gains.append(gain)
            if not self.should_continue(gains):
                return model, gains, posterior
