"""Baselines: spectra of a few parameters, which take the walk's place as a series' prior mean."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.linalg import solve_toeplitz

from .._numerics.fft import power
from .hamiltonian import Hamiltonian, NoisePrior, Spectrum
from .knots import MAX_ORDER, Frequencies, Knots
from .laplace import complexity
from .noise import FIRST_SHARE, Doubt, lowest
from .optimize import Candidate, Whittle
from .prior import Prior

FEWEST_VALUES = 100  # fewer cannot overrule the walk, whose straight lines are a safe fill
VALUES_PER_ORDER = 16
# The numbers of poles and of zeros that are tried beside those of plain autoregressions.
MIXED_ORDERS = [(p, q) for p in (0, 1, 2, 4) for q in (1, 2, 4)]
CORE = 4  # half width of a line, in modes, which the baseline does not see
MANY_LINES = 4  # with more, their own knots shape the continuum
MIMIC_COST = 2.0  # nats for zeros, which can mimic white noise; real data more often have that
NOISE_PRECISION = 10.0  # with which the log noise level is held near the baseline's
SURE = 2.0  # nats by which a baseline alone must win, for the spline to be dropped


@dataclass(frozen=True)
class Baseline:
    """``exp(level) (f**2 + knee**2)**exponent |M(z) / A(z)|**2``, Matérn's spectrum times ARMA.

    `parameters` are the level, the exponent, the log of the knee, and the coefficients of A and
    of M after their leading 1. An exponent of 0 stays so.
    """

    parameters: np.ndarray
    n_poles: int = 0

    @property
    def n_free(self) -> int:
        """The number of parameters, other than the level, that are fitted."""
        return len(self.parameters) - (1 if self.parameters[1] else 3)

    def log_power(self, at: Frequencies) -> np.ndarray:
        level, exponent = self.parameters[:2]
        poles, zeros = self._filters(at)
        return level + exponent * np.log(at.f**2 + self._knee**2) + np.log(power(zeros / poles))

    def jacobian(self, at: Frequencies) -> np.ndarray:
        """Return the derivative of `log_power` in each parameter, one in each row."""
        exponent, square = self.parameters[1], at.f**2 + self._knee**2
        law = np.log(square) * (exponent != 0), 2 * exponent * self._knee**2 / square
        poles, zeros = self._filters(at)
        n_zeros = len(self.parameters) - 3 - self.n_poles
        by_pole, by_zero = at.waves[: self.n_poles] * (-2 / poles), at.waves[:n_zeros] * (2 / zeros)
        return np.vstack([np.ones(len(square)), *law, by_pole.real, by_zero.real])

    @property
    def _knee(self) -> float:
        return float(np.exp(min(self.parameters[2], 0)))

    def _filters(self, at: Frequencies) -> list[np.ndarray]:
        parts = self.parameters[3 : 3 + self.n_poles], self.parameters[3 + self.n_poles :]
        # The imaginary part keeps a root on the unit circle from dividing by zero.
        return [part @ at.waves[: len(part)] + (1 + 1e-30j) for part in parts]


def rebase(
    spectrum: Spectrum,
    periodogram: np.ndarray,
    q: np.ndarray,
    noise: float | None,
    told: float,
) -> tuple[Spectrum, Doubt] | None:
    """Return the best baseline with the lines on it, or None if the data suit none.

    `spectrum` has been fitted to ``periodogram / q``. A `noise` of None is learned, and `told` is
    as in the module `noise`.
    """
    knots, sampling = spectrum.knots, spectrum.knots.sampling
    if knots.grid.ndim > 1 or sampling.n_values < FEWEST_VALUES or sampling.n_aliases > 1:
        return None
    hamiltonian = Hamiltonian.tangent(spectrum, periodogram / spectrum.total, q)
    choice, prior = _Choice(spectrum, hamiltonian, knots.lines, told > 0), spectrum.prior
    plain = choice.arma(0.0, False)
    # A broad peak may have been taken for a line, but does not tower over an autoregression. The
    # fit runs a line on through gaps and padding, which makes it so much higher.
    share = sampling.n_values / knots.grid.size
    ratio = hamiltonian.periodogram / plain.total * min(share, 1)
    heights = np.interp(knots.lines, knots.nodes[0], ndimage.maximum_filter1d(ratio, 3))
    lines = knots.lines[heights > np.log(sampling.n_values) + 1]
    if len(lines) > MANY_LINES:
        return None
    if len(lines) < len(knots.lines):
        prior = Prior(Knots(knots.grid, lines, sampling=sampling), prior.derivative)
        choice = _Choice(spectrum, hamiltonian, lines, told > 0)
        plain = choice.arma(0.0, False)

    learn, level = noise is None, choice.floor if noise is None else noise
    best = min(
        choice.arma(level, learn) if level else plain, choice.law(level, learn), key=choice.cost
    )
    doubt = Doubt()
    if learn and not told:  # a response that tells the noise level settles it in the rounds
        clean = min(plain, choice.law(0.0, False), key=choice.cost)
        # Where gaps hide the floor, the periodogram mostly repeats the last spectrum, and the
        # information falls with the square of the share that is resolved.
        is_low = plain.total <= lowest(plain.total, knots.node_counts)
        clarity = min(hamiltonian.weight[is_low].sum() / knots.node_counts[is_low].sum() / share, 1)
        margin = choice.cost(clean) - choice.cost(best) - choice.price / clarity**2
        best, doubt = (
            (best, Doubt.of(0.0, margin)) if margin > 0 else (clean, Doubt.of(best.noise, margin))
        )
    if not best.shape.n_free:  # a white continuum is noise
        return None

    peaks, prior = spectrum.on(prior).log_power, prior.around(best.shape)
    is_core = prior.knots.distance(prior.knots.positive, lines) <= CORE
    tau = np.where(is_core, np.maximum(prior.mean, peaks), prior.mean)
    held = NoisePrior(best.noise, NOISE_PRECISION) if learn and best.noise else None
    theta = np.column_stack([tau, 0 * tau])
    return replace(spectrum, prior=prior, theta=theta, noise=best.noise, noise_prior=held), doubt


def baseline_alone(spectrum: Spectrum, hamiltonian: Hamiltonian) -> Spectrum | None:
    """Return the baseline without the spline, if the evidence clearly prefers that."""
    knots, baseline = spectrum.knots, spectrum.prior.baseline
    if baseline is None or len(knots.lines):
        return None
    whittle = _Choice(spectrum, hamiltonian, knots.lines, True).whittle
    alone = whittle.fit(baseline, spectrum.noise, learn=spectrum.noise_prior is not None)
    # Both have a free level, which the evidence charges at about twice Schwarz's price.
    spline = complexity(hamiltonian, spectrum) - np.log(knots.sampling.n_values)
    if alone.misfit + SURE > whittle.misfit(spectrum.on_nodes[1]) + spline:
        return None
    prior = spectrum.prior.around(alone.shape)
    theta = np.column_stack([prior.mean, 0 * prior.mean])
    return replace(spectrum, prior=prior, theta=theta, noise=alone.noise)


class _Choice:
    """Fits to the continuum: to all but the mean and these lines.

    Linear algebra gives each a start, from which the likelihood is climbed.
    """

    def __init__(
        self, spectrum: Spectrum, hamiltonian: Hamiltonian, lines: np.ndarray, is_told: bool = False
    ) -> None:
        knots, floor = spectrum.knots, spectrum.floor
        k, counts = knots.nodes[0], knots.node_counts
        clear = (knots.distance(k, lines) > CORE) & (k > 0)
        clear |= not clear.any()
        periodogram = hamiltonian.periodogram + floor
        held = spectrum.noise_prior if is_told else None
        self.whittle = Whittle(
            knots.frequencies, hamiltonian.weight * clear, periodogram, floor, held
        )
        self.price = np.log(knots.sampling.n_values) / 2  # of a parameter
        self._smooth = np.interp(k, k[clear], spectrum.on_nodes[1][clear])
        self.floor = FIRST_SHARE * lowest(self._smooth, self.whittle.weight)
        # Probes make each node's weight noisy, and its periodogram with it.
        resolved = hamiltonian.weight / counts
        steady = periodogram * resolved / ndimage.uniform_filter1d(resolved, MAX_ORDER).clip(1e-12)
        self._outline = (np.where(clear, steady, self._smooth) + floor) * counts / counts.sum()
        self._most = int(min(knots.sampling.n_values // VALUES_PER_ORDER, MAX_ORDER))

    def cost(self, fit: Candidate[Baseline]) -> float:
        shape = fit.shape
        has_zeros = len(shape.parameters) > 3 + shape.n_poles
        # A knee is seldom sharply known, and counts half.
        count = shape.n_free - (shape.parameters[1] != 0) / 2
        return fit.misfit + self.price * count + MIMIC_COST * has_zeros

    def law(self, noise: float, learn: bool) -> Candidate[Baseline]:
        """Return the best power law, from a straight line through the smooth spectrum's log."""
        f, share = self.whittle.at.f, self._signal_share(noise)
        knee, weight = 4 * f[1], np.sqrt(self.whittle.weight) * share
        exponent, level = np.polyfit(
            np.log(f**2 + knee**2), np.log(self._smooth * share), 1, w=weight
        )
        return self.whittle.fit(Baseline(np.array([level, exponent, np.log(knee)])), noise, learn)

    def arma(self, noise: float, learn: bool) -> Candidate[Baseline]:
        """Return the best ARMA spectrum."""
        whittle, waves = self.whittle, self.whittle.at.waves
        outline = self._outline * self._signal_share(noise) ** 2
        orders = [(p, 0) for p in range(self._most + 1)] + MIXED_ORDERS
        poles, zeros = self._regressions(outline, orders)
        shapes = power(1 + zeros @ waves[:4]) / power(1 + poles @ waves[: self._most])
        levels = (1 / shapes) @ outline
        misfits = whittle.misfit(levels[:, None] * shapes + noise + whittle.floor)
        # Beside noise the starts are rough, and too many orders seem to pay.
        prices = self.price * np.outer(8 ** np.arange(3 if noise else 1), np.sum(orders, axis=1))
        fits = []
        for i in np.unique(np.argmin(misfits + prices, axis=1)):
            p, q = orders[i]
            start = Baseline(np.r_[np.log(levels[i]), 0, 0, poles[i, :p], zeros[i, :q]], p)
            fits.append(whittle.fit(start, noise, learn))
        return min(fits, key=self.cost)

    def _signal_share(self, noise: float) -> np.ndarray:
        return np.maximum(1 - noise / self._smooth, 0.1)

    def _regressions(self, outline: np.ndarray, orders: list[tuple[int, int]]) -> list[np.ndarray]:
        """Return the coefficients of A and M for many orders, by Hannan and Rissanen's method.

        A long autoregression gives the shocks. A value is regressed on earlier values and shocks.
        """
        most, waves = self._most, self.whittle.at.waves[: self._most]
        covariance = np.append(outline.sum() * (1 + 1e-12), waves.real @ outline)
        whitening = 1 - solve_toeplitz(covariance[:-1], covariance[1:]) @ waves
        regressors = np.vstack([waves, -waves[:4] * whitening])
        weighted = regressors.conj() * outline
        gram, pull = (weighted @ regressors.T).real, (weighted @ (whitening - 1)).real
        gram += np.diag(1e-12 * gram.diagonal())
        coefficients = np.zeros((len(orders), len(pull)))
        for row, (p, q) in zip(coefficients, orders, strict=True):
            used = np.array([*range(p), *range(most, most + q)], int)
            row[used] = np.linalg.solve(gram[used[:, None], used], pull[used])
        return np.split(coefficients, [most], axis=1)
