"""The design matrix ``B`` of a mean ``B beta`` that covariates and the local clock explain.

Its columns come in *blocks*, each of which gets one prior variance. In order, they are:

- for each numeric covariate: its linear effect, a piecewise linear one, its fast lagged effects,
  and its slow lagged effects;
- for each categorical covariate: an indicator of each category;
- if the series follows the wall clock: an indicator of each slot of a weekday and a weekend day;
- if there is any covariate: the interactions, as Nyström features of an RBF kernel.

Pickled weights depend on this order. A design stores the constants that define its columns.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist

from .._data.record import Record
from .._utils.linalg import TINY
from .clock import calendar_features, clock_slots

KNOT_QUANTILES = np.arange(1, 8) / 8  # at which a covariate's effect may change its slope
# The lagged versions of a covariate: first pure delays, then exponentially weighted means.
DELAY_STEPS = (1, 2, 3)
DECAY_STEPS = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0)  # over which the weight falls by about e
N_SLOW_DECAYS = 3  # the last ones form a separate block, since slow effects are far larger or 0
INTERACTION_DECAY_INDEX = 2  # the entry of `DECAY_STEPS` that also enters the interactions
BLOCKS_PER_NUMERIC = 4
MAX_LAG_STEPS = 512  # after which a covariate's effect has faded; a longer pause is cut to this
CONSTANT_RTOL = 1e-12  # a covariate that varies less than this, relative to its size, is constant
MIN_LAG_STD = 1e-3  # keeps a nearly constant lagged covariate from being blown up

N_LANDMARKS = 160  # rows on which the RBF kernel is centred
RBF_INPUT_STD = 1.0  # the root of the inputs' total variance, in length scales of the kernel
MIN_LANDMARK_EIGENVALUE = 1e-6  # smaller ones come from near duplicates, and are dropped

CHUNK_ROWS = 2**14  # of the matrix that are held in memory at once
ROUNDING = 1e-6  # steps; keeps a time at the start of a step from rounding into the one before


class CovariateRows(NamedTuple):
    """What is known about each row of one series.

    Attributes
    ----------
    numeric : ndarray of shape (n_rows, n_numeric)
        The numeric covariates, without gaps.
    codes : ndarray of shape (n_rows, n_categorical)
        The codes of the categories. NaN for a missing one, and negative if the fit had none such.
    local_time : ndarray of shape (n_rows,)
        Seconds on the wall clock, or NaN.
    times : ndarray of shape (n_rows,)
        The time in typical steps, from 0.
    """

    numeric: np.ndarray
    codes: np.ndarray
    local_time: np.ndarray
    times: np.ndarray

    def select(self, rows: slice) -> "CovariateRows":
        """Return a run of rows, with their time counted from the first."""
        times = self.times[rows]
        return CovariateRows(
            self.numeric[rows], self.codes[rows], self.local_time[rows], times - times[0]
        )


@dataclass(frozen=True)
class Design:
    """Builds the design matrix for any rows.

    Attributes
    ----------
    names : tuple
        Of the numeric covariates, and then of the categorical ones.
    centre, scale : ndarray of shape (n_numeric,)
        The mean and the standard deviation that standardise each numeric covariate.
    knots : ndarray of shape (n_knots + 2, n_numeric)
        Each standardised covariate's minimum, its `KNOT_QUANTILES` and its maximum.
    constants : ndarray of shape (n_numeric,)
        The value of each covariate that did not vary in the observed rows, and NaN for the others.
        The design holds it at that value, since nothing is known of its effect.
    n_levels : tuple of int
        The number of indicators of each categorical covariate.
    known_categories : tuple of ndarray
        The codes that occurred in the observed rows. Only their indicators are ever 1.
    n_slots : int
        The slots in a day, or 0 if the daily cycle is left to the spectrum.
    lag_stds : ndarray of shape (n_numeric, 1, 1 + n_lags), or 1.0
        The standard deviation of each standardised covariate and of its lagged versions.
    inverse_length_scale : float
        The inverse length scale of the RBF kernel.
    landmarks : ndarray of shape (n_landmarks, n_inputs)
        The kernel's inputs at the landmark rows, times `inverse_length_scale`.
    mixing : ndarray of shape (n_landmarks, n_features)
        An inverse square root of the landmarks' kernel matrix.
    delays, decays, n_slow_decays, interaction_decay_index
        The constants `DELAY_STEPS` to `INTERACTION_DECAY_INDEX`, as they were in the fit.
    """

    names: tuple[Hashable, ...]
    centre: np.ndarray
    scale: np.ndarray
    knots: np.ndarray
    constants: np.ndarray
    n_levels: tuple[int, ...]
    known_categories: tuple[np.ndarray, ...]
    n_slots: int
    lag_stds: np.ndarray | float
    inverse_length_scale: float
    landmarks: np.ndarray
    mixing: np.ndarray
    delays: tuple[int, ...] = DELAY_STEPS
    decays: tuple[float, ...] = DECAY_STEPS
    n_slow_decays: int = N_SLOW_DECAYS
    interaction_decay_index: int = INTERACTION_DECAY_INDEX

    @classmethod
    def learn(
        cls,
        series: Sequence[Record],
        covariates: Sequence[CovariateRows],
        names: Sequence[Hashable],
        n_slots: int,
    ) -> Self:
        """Learn the scaling, the knots and the landmarks from some series' covariates."""
        numeric = np.concatenate([rows.numeric for rows in covariates])
        codes = np.concatenate([rows.codes for rows in covariates])
        observed = ~np.isnan(np.concatenate([record.values for record in series]))
        first = numeric[observed][0]
        is_constant = np.ptp(numeric[observed], axis=0) <= CONSTANT_RTOL * np.abs(first)
        numeric[:, is_constant] = first[is_constant]
        centre = np.where(is_constant, first, numeric.mean(axis=0))
        scale = np.where(is_constant, 1, numeric.std(axis=0))
        design = cls(
            names=tuple(names),
            centre=centre,
            scale=scale,
            knots=np.quantile((numeric - centre) / scale, [0, *KNOT_QUANTILES, 1], axis=0),
            constants=np.where(is_constant, first, np.nan),
            known_categories=tuple(np.unique(own[own >= 0]) for own in codes[observed].T),
            n_levels=tuple((np.fmax.reduce(codes, initial=0) + 1).astype(int).tolist()),
            n_slots=n_slots,
            lag_stds=1.0,
            inverse_length_scale=1.0,
            landmarks=np.zeros((0, 0)),
            mixing=np.zeros((0, 0)),
        )
        if not names:
            return design
        lagged = np.concatenate([design._lagged(rows) for rows in covariates], axis=1)
        lag_stds = np.maximum(lagged.std(axis=1, keepdims=True), MIN_LAG_STD)
        return replace(design, lag_stds=lag_stds)._with_landmarks(covariates)

    @property
    def block_names(self) -> list[str]:
        """The name of each block, as ``fit_report_["mean_terms"]`` shows it."""
        n_numeric = len(self.centre)
        names = []
        for name in self.names[:n_numeric]:
            names += [f"{name}", f"{name} bent", f"{name} delayed", f"{name} delayed"]
        names += [str(name) for name in self.names[n_numeric:]]
        if self.n_slots:
            names.append("clock")
        if self.has_interactions:
            names.append("interactions")
        return names

    @property
    def block_owners(self) -> np.ndarray:
        """For each block, the number of its covariate; the clock and interactions count too."""
        n_numeric = len(self.centre)
        n_others = len(self.block_names) - BLOCKS_PER_NUMERIC * n_numeric
        sizes = [BLOCKS_PER_NUMERIC] * n_numeric + [1] * n_others
        return np.arange(len(sizes)).repeat(sizes)

    @property
    def has_interactions(self) -> bool:
        """Whether the last block holds interactions, as it does if there is any covariate."""
        return len(self.names) > 0

    @property
    def categorical_blocks(self) -> slice:
        """The indices of the blocks of the categorical covariates."""
        start = BLOCKS_PER_NUMERIC * len(self.centre)
        return slice(start, start + len(self.n_levels))

    @property
    def clock_block(self) -> int:
        """The index of the clock's block, if there is one."""
        return self.categorical_blocks.stop

    def departures(self, covariates: CovariateRows) -> list[np.ndarray]:
        """Return the change of each covariate that was constant in the fit, and now moves."""
        changes = (covariates.numeric - self.constants).T
        moves = np.abs(changes) > CONSTANT_RTOL * np.abs(self.constants)[:, None]  # never for NaN
        return list(np.where(moves, changes, 0)[moves.any(axis=1)])

    def blocks(self, covariates: CovariateRows) -> Iterator[list[np.ndarray]]:
        """Yield the list of all blocks, for `CHUNK_ROWS` rows at a time."""
        lagged = self._lagged(covariates)
        inputs = self._kernel_inputs(covariates, lagged)
        for start in range(0, len(inputs), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            blocks = []
            for versions, knots in zip(lagged[:, rows], self.knots.T, strict=True):
                blocks += _numeric_blocks(versions, knots, self.n_slow_decays)
            blocks += self._category_indicators(covariates.codes[rows])
            if self.n_slots:
                slots = clock_slots(covariates.local_time[rows], self.n_slots)
                blocks.append(_one_hot(slots, 2 * self.n_slots))
            if self.has_interactions:
                blocks.append(
                    _rbf_kernel(inputs[rows] * self.inverse_length_scale, self.landmarks)
                    @ self.mixing
                )
            yield blocks

    def dot(self, covariates: CovariateRows, weights: np.ndarray) -> np.ndarray:
        """Return ``B @ weights``, for a vector or a matrix of weights."""
        return np.concatenate([np.hstack(blocks) @ weights for blocks in self.blocks(covariates)])

    def start_up_variance(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the variance of the mean at each time that the unknown past causes.

        The lagged effects assume that each covariate was at its mean before the first row. This
        is their squared error if it was one standard deviation off.
        """
        # The fraction of each lagged version that still comes from before the first row.
        retained = 1 - 1 / np.array(self.decays)
        from_past = np.hstack([times[:, None] < self.delays, retained ** (times[:, None] + 1)])
        n_lags = from_past.shape[1]
        n_columns = len(self.knots) - 1 + n_lags  # for each numeric covariate
        lag_weights = weights[: n_columns * len(self.centre)].reshape(-1, n_columns)[:, -n_lags:]
        return np.sum((from_past @ lag_weights.T) ** 2, axis=1)

    def _with_landmarks(self, covariates: Sequence[CovariateRows]) -> Self:
        """Return the design with the length scale and the Nyström features of its kernel set."""
        inputs = np.concatenate(
            [self._kernel_inputs(rows, self._lagged(rows)) for rows in covariates]
        )
        # Multiples of the golden ratio cover all times of the day and of the year evenly.
        fractions = np.arange(N_LANDMARKS) * (np.sqrt(5) - 1) / 2 % 1
        landmark_rows = np.unique((fractions * len(inputs)).astype(int))
        inverse_length = RBF_INPUT_STD / float(np.sqrt(inputs.var(axis=0).sum() + TINY))
        landmarks = inputs[landmark_rows] * inverse_length
        eigenvalues, eigenvectors = np.linalg.eigh(_rbf_kernel(landmarks, landmarks))
        kept = eigenvalues > MIN_LANDMARK_EIGENVALUE
        mixing = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
        return replace(
            self, inverse_length_scale=inverse_length, landmarks=landmarks, mixing=mixing
        )

    def _standardised(self, covariates: CovariateRows) -> np.ndarray:
        """Return the numeric covariates with shape (n_numeric, n_rows)."""
        numeric = np.where(np.isnan(self.constants), covariates.numeric, self.constants)
        return ((numeric - self.centre) / self.scale).T

    def _lagged(self, covariates: CovariateRows) -> np.ndarray:
        """Return the numeric covariates and their lags, as (n_numeric, n_rows, 1 + n_lags).

        The filters run on regular steps. A value holds until the next row, and is taken to have
        been at its mean before the first.
        """
        current = self._standardised(covariates)
        filters = [(np.eye(delay + 1)[delay], [1.0]) for delay in self.delays]
        filters += [(np.array([1 / decay]), [1.0, 1 / decay - 1]) for decay in self.decays]
        if not current.size:
            return np.empty((*current.shape, 1 + len(filters)))

        row_steps = np.floor(covariates.times + ROUNDING).astype(int)
        all_steps = np.arange(row_steps[-1] + 1)
        latest_row = np.searchsorted(covariates.times, all_steps + ROUNDING, "right") - 1
        regular = current[:, latest_row]
        lags = [
            signal.lfilter(numerator, denominator, regular)[:, row_steps]
            for numerator, denominator in filters
        ]
        return np.stack([current, *lags], axis=-1) / self.lag_stds

    def _kernel_inputs(self, covariates: CovariateRows, lagged: np.ndarray) -> np.ndarray:
        """Return the inputs of the interactions, with shape (n_rows, n_inputs).

        They are the numeric covariates, a running mean of each, the calendar and the categories.
        """
        running_means = lagged[..., 1 + len(self.delays) + self.interaction_decay_index]
        calendar = calendar_features(covariates.local_time)
        continuous = np.vstack([self._standardised(covariates), running_means, calendar])
        return np.hstack([continuous.T, *self._category_indicators(covariates.codes)])

    def _category_indicators(self, codes: np.ndarray) -> list[np.ndarray]:
        """Return a one-hot block for each categorical covariate."""
        return [
            _one_hot(np.where(np.isin(column, known), column, np.nan), n)
            for column, known, n in zip(codes.T, self.known_categories, self.n_levels, strict=True)
        ]


def _numeric_blocks(versions: np.ndarray, knots: np.ndarray, n_slow: int) -> list[np.ndarray]:
    """Return the four blocks of a covariate, from its current and lagged `versions` in columns.

    The piecewise linear block is constant beyond the training range, so that only the linear
    effect extrapolates.
    """
    current = versions[:, :1]
    piecewise_linear = np.abs(current.clip(knots[0], knots[-1]) - knots[1:-1])
    fast_lags = versions[:, 1:-n_slow]
    slow_lags = versions[:, -n_slow:]
    return [current, piecewise_linear, fast_lags, slow_lags]


def _one_hot(codes: np.ndarray, n_levels: int) -> np.ndarray:
    """Return indicators of shape (n_rows, n_levels). A NaN code gives a row of zeros."""
    return (codes[:, None] == np.arange(n_levels)).astype(float)


def _rbf_kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return ``exp(-|x - y|^2 / 2)`` for each row x of `first` and each row y of `second`."""
    return np.exp(-cdist(first, second, "sqeuclidean") / 2)
