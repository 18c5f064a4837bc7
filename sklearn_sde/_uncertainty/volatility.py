"""Local variance and heavy tails of a series' residuals, which rescale its prediction intervals.

The local variance is an exponentially weighted mean of the squared residuals nearby, times an
optional periodic factor. Given that variance, a residual follows Student's t distribution.
`squares` are squared residuals of shape (n_records, n_steps), with NaN in the gaps.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._preprocessing.periodicity import dominant_period
from .residuals import Scatter, count_missing_neighbours
from .smoothing import MEMORY_CYCLES, sum_at_same_phase, sum_nearby

# The candidates for the fields of `Volatility`.
MEMORIES = (2.0, 6.0, 20.0, 60.0, 200.0)
PRIOR_WEIGHTS = (1.0, 4.0, 16.0)
DEGREES_OF_FREEDOM = (3.0, 4.0, 6.0, 10.0, np.inf)
SELECTION_DEGREES_OF_FREEDOM = 4.0  # assumed while the other fields are chosen
MIN_LOG_LIKELIHOOD_GAIN = 8.0  # required to add a local variance, and again to add a cycle
# Adjacent residuals have part of their error in common. So when a model is scored on a residual,
# this many neighbours on either side are left out of its local variance.
N_CORRELATED_NEIGHBOURS = 2

LONG_MEMORY_FACTOR = 12.0  # the local mean is shrunk toward one with so many times its memory
# Prior weights, in residuals.
NORM_PRIOR_WEIGHT = 30  # of the overall mean square, in each of `Volatility.norms`
CYCLE_PRIOR_WEIGHT = 0.1  # of a periodic factor of 1

MIN_RESIDUALS = 100  # needed to show heavy tails
MIN_RESIDUALS_FOR_GAUSSIAN = 4 * MIN_RESIDUALS  # needed to rule them out
MAX_SAMPLE_STEPS = 2**14  # a longer record is learned from its middle, to bound the time
MIN_KURTOSIS_STD_ERRORS = 5  # by which heavy tails exceed a Gaussian's kurtosis
MAX_SQUARE_FOR_PERIOD = 9  # three standard deviations; larger residuals would hide a cycle
MIN_CYCLE_CORRELATION = 0.05  # low, since the likelihood then decides whether the cycle is kept


@dataclass(frozen=True)
class Volatility:
    """Predicts the variance of a fill's error from the squared residuals around it.

    Attributes
    ----------
    norms : ndarray of shape (3,)
        The mean square of the residuals with 0, 1 and 2 adjacent values missing.
    memory : float
        The steps over which the weight of a residual falls by e. Infinite if the variance does
        not vary locally.
    prior : float
        The weight, in residuals, with which a local mean is shrunk toward a longer one.
    period : int
        The period of the variance in steps, or 0 if it has none.
    degrees_of_freedom : float
        The degrees of freedom of Student's t distribution. Infinite for a Gaussian.
    """

    norms: np.ndarray
    memory: float = np.inf
    prior: float = 1.0
    period: int = 0
    degrees_of_freedom: float = np.inf

    @classmethod
    def learn(cls, squares: np.ndarray) -> "Volatility | None":
        """Choose a model by likelihood. Return None if the residuals are few or Gaussian.

        `squares` are squared residuals of shape (n_records, n_steps), with NaN in the gaps.
        """
        # Learn from the middle of the first few records, to bound the time.
        n_steps = squares.shape[1]
        start = max(n_steps - MAX_SAMPLE_STEPS, 0) // 2
        max_records = 1 + MAX_SAMPLE_STEPS // n_steps
        squares = squares[:max_records, start : start + MAX_SAMPLE_STEPS]
        observed = ~np.isnan(squares)
        if observed.sum() < MIN_RESIDUALS or not np.any(squares[observed]):
            return None
        constant = cls(_mean_square_by_missing_neighbours(squares, observed))
        squares = constant.normalise(squares)
        observed_squares = squares[observed]
        if not _has_excess_kurtosis(observed_squares):
            return None

        # Choose the memory first, then whether to add a cycle, and finally the tails.
        constant = replace(constant, degrees_of_freedom=SELECTION_DEGREES_OF_FREEDOM)
        best = _select(constant._memory_candidates(squares, observed), observed_squares)
        period = _period_of_variance(squares)
        if period:
            cyclic = replace(best.model, period=period)
            variance = cyclic.variance(squares, n_excluded=N_CORRELATED_NEIGHBOURS)[observed]
            best = _select([best, _Candidate(cyclic, variance)], observed_squares)
        tails = max(
            DEGREES_OF_FREEDOM, key=lambda nu: _log_likelihood(observed_squares, best.variance, nu)
        )
        return replace(best.model, degrees_of_freedom=tails)

    def normalise(self, squares: np.ndarray) -> np.ndarray:
        """Divide squares by those of the training data with as many missing neighbours."""
        return squares / self.norms[count_missing_neighbours(~np.isnan(squares))]

    def variance(
        self,
        squares: np.ndarray,
        background: np.ndarray | float = 1.0,
        causal: bool = False,
        n_excluded: int = 0,
        calm_fades: bool = False,
    ) -> np.ndarray:
        """Return the variance at each step, as a multiple of that which the spectrum gives.

        The model expects 1 of each of the `squares`. The result is shrunk toward the `background`,
        and leaves out `n_excluded` steps on either side. With `calm_fades`, quiet surroundings
        lower the variance only near the edges of a gap, since a burst may come at any time.
        """
        totals_and_counts = Scatter.standardised(squares).stacked()
        if self.period:
            cycle = self._periodic_factor(totals_and_counts, n_excluded, causal)
            # The local mean then compares the squares with what the cycle leads one to expect.
            totals_and_counts[1] *= cycle
        else:
            cycle = np.ones(squares.shape)
        if np.isinf(self.memory):
            return background * cycle
        long_sums = sum_nearby(
            totals_and_counts, LONG_MEMORY_FACTOR * self.memory, n_excluded, causal
        )
        short_sums = sum_nearby(totals_and_counts, self.memory, n_excluded, causal)
        local = _shrunk_mean(long_sums, short_sums, self.prior, background)
        if calm_fades:
            trust = np.exp(-_depth_in_gaps(squares) / self.memory)
            local = np.maximum(local, background * (local / background) ** trust)
        return local * cycle

    def _memory_candidates(self, squares: np.ndarray, observed: np.ndarray) -> list["_Candidate"]:
        """Return this model of constant variance, and then one for each memory and prior weight."""
        candidates = [_Candidate(self, np.ones(np.count_nonzero(observed)))]
        totals_and_counts = Scatter.standardised(squares).stacked()
        for memory in MEMORIES:
            long_sums, short_sums = (
                sum_nearby(totals_and_counts, length, N_CORRELATED_NEIGHBOURS, False)[:, observed]
                for length in (LONG_MEMORY_FACTOR * memory, memory)
            )
            for prior in PRIOR_WEIGHTS:
                model = replace(self, memory=memory, prior=prior)
                candidates.append(_Candidate(model, _shrunk_mean(long_sums, short_sums, prior)))
        return candidates

    def _periodic_factor(
        self, totals_and_counts: np.ndarray, n_excluded: int, causal: bool
    ) -> np.ndarray:
        """Return the factor by which the phase of the cycle scales the variance at each step.

        It is the mean square at that phase in nearby cycles, divided by that at all phases.
        """
        memory = MEMORY_CYCLES * self.period
        total, count = sum_nearby(totals_and_counts, memory, n_excluded, causal)
        mean_square = (total + 1) / (count + 1)  # shrunk toward 1, with the weight of one residual
        total, count = sum_at_same_phase(totals_and_counts, self.period, causal, blur=not causal)
        return (total / mean_square + CYCLE_PRIOR_WEIGHT) / (count + CYCLE_PRIOR_WEIGHT)


class _Candidate(NamedTuple):
    """A model, and the variance that it predicts for each observed residual."""

    model: Volatility
    variance: np.ndarray


def has_heavy_tails(values: np.ndarray) -> bool | None:
    """Tell quickly, without a fit, whether series (..., n_rows) have heavy-tailed residuals.

    Return None if none show, but there are too few observations to rule them out.
    """
    differences = np.diff(values, 3, axis=-1)  # these leave little of any smooth signal
    squares = differences[~np.isnan(differences)] ** 2
    is_testable = len(squares) >= MIN_RESIDUALS and squares.any()
    if is_testable and _has_excess_kurtosis(squares / squares.mean()):
        return True
    return False if len(squares) >= MIN_RESIDUALS_FOR_GAUSSIAN else None


def _has_excess_kurtosis(unit_squares: np.ndarray) -> bool:
    """Test whether squares of mean 1 imply a fourth moment significantly above a Gaussian's 3.

    A local variance, a periodic one and Student's tails all raise it.
    """
    std_error = np.sqrt(24 / len(unit_squares))  # of the sample kurtosis of Gaussian values
    return bool(np.mean(unit_squares**2) > 3 + MIN_KURTOSIS_STD_ERRORS * std_error)


def _mean_square_by_missing_neighbours(squares: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the mean square of the residuals with 0, 1 and 2 missing neighbours.

    A class with few residuals is shrunk toward the overall mean.
    """
    n_missing = count_missing_neighbours(observed)[observed]
    observed_squares = squares[observed]
    totals = np.bincount(n_missing, observed_squares, minlength=3)
    counts = np.bincount(n_missing, minlength=3)
    return (totals + NORM_PRIOR_WEIGHT * observed_squares.mean()) / (counts + NORM_PRIOR_WEIGHT)


def _period_of_variance(squares: np.ndarray) -> int:
    """Return the period of the normalised squares, or 0. Several records always give 0."""
    if len(squares) > 1:
        return 0
    # The fourth root makes the squares far less skewed.
    sizes = np.minimum(squares[0], MAX_SQUARE_FOR_PERIOD) ** 0.25
    return dominant_period(sizes, MIN_CYCLE_CORRELATION, has_bursts=True)


def _depth_in_gaps(squares: np.ndarray) -> np.ndarray:
    """Count the missing steps between each step and the nearest residual."""
    steps = np.where(np.isnan(squares), np.nan, np.arange(squares.shape[1]))
    previous = np.fmax.accumulate(steps, axis=1)
    following = np.fmin.accumulate(steps[:, ::-1], axis=1)[:, ::-1]
    here = np.arange(squares.shape[1])
    return np.nan_to_num(np.fmin(here - previous, following - here) - 1).clip(0)


def _shrunk_mean(
    long_sums: np.ndarray,
    short_sums: np.ndarray,
    prior: float,
    background: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Shrink the long-memory mean toward the background, and the short-memory one toward that.

    Each of the sums stacks a total and a count.
    """
    long_total, long_count = long_sums
    short_total, short_count = short_sums
    long_mean = (long_total + prior * background) / (long_count + prior)
    return (short_total + prior * long_mean) / (short_count + prior)


def _select(candidates: list[_Candidate], squares: np.ndarray) -> _Candidate:
    """Return the first, simplest candidate, unless another makes the squares clearly likelier."""
    scores = np.array(
        [
            _log_likelihood(squares, variance, model.degrees_of_freedom)
            for model, variance in candidates
        ]
    )
    scores[0] += MIN_LOG_LIKELIHOOD_GAIN
    return candidates[int(scores.argmax())]


def _log_likelihood(squares: np.ndarray, variance: np.ndarray, nu: float) -> float:
    """Return the log likelihood of residuals under Student's t with `nu` degrees of freedom.

    `squares` and `variance` have shape (n_observed,). The constant ``-log(2 pi) / 2`` per residual
    is left out.
    """
    ratios = squares / variance
    if np.isinf(nu):
        terms = -ratios / 2
    else:
        # Student's t has the variance nu / (nu - 2). It is scaled here to a variance of 1.
        log_norm = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(nu / 2 - 1) / 2
        terms = log_norm - (nu + 1) / 2 * np.log1p(ratios / (nu - 2))
    return float(np.sum(terms - np.log(variance) / 2))
