"""Baselines: spectra of a few parameters, which take the walk's place as a series' prior mean."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.linalg import solve_toeplitz
from scipy.special import expit

from .._utils.fft import power
from .noise import FIRST_SHARE, Doubt, lowest
from .objective.hamiltonian import Hamiltonian, NoisePrior, Spectrum
from .objective.knots import MAX_ORDER, Frequencies, Knots
from .objective.laplace import complexity
from .objective.optimize import Candidate, Whittle
from .objective.prior import Prior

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
class Arma:
    """``exp(level) |M(z) / A(z)|**2``: resonances and troughs at any frequency.

    `parameters` are the level, then the coefficients of A and of M after their leading 1.
    """

    parameters: np.ndarray
    n_poles: int

    def log_power(self, at: Frequencies) -> np.ndarray:
        poles, zeros = self._filters(at)
        return self.parameters[0] + np.log(power(zeros / poles))

    def jacobian(self, at: Frequencies) -> np.ndarray:
        """Return the derivative of `log_power` in each parameter, one in each row."""
        poles, zeros = self._filters(at)
        n_zeros = len(self.parameters) - 1 - self.n_poles
        by_pole, by_zero = at.waves[: self.n_poles] * (-2 / poles), at.waves[:n_zeros] * (2 / zeros)
        return np.vstack([np.ones(len(at.f)), by_pole.real, by_zero.real])

    def price(self, unit: float) -> float:
        order = len(self.parameters) - 1
        return unit * order + MIMIC_COST * (order > self.n_poles)

    def _filters(self, at: Frequencies) -> list[np.ndarray]:
        parts = self.parameters[1 : 1 + self.n_poles], self.parameters[1 + self.n_poles :]
        # The imaginary part keeps a root on the unit circle from dividing by zero.
        return [part @ at.waves[: len(part)] + (1 + 1e-30j) for part in parts]


@dataclass(frozen=True)
class PowerLaw:
    """``exp(level) (f**2 + knee**2)**exponent``, Matérn's spectrum, times ``1 + bump``.

    `parameters` are the level, the exponent and the log of the knee. The log height, the centre
    and the log width of each Gaussian bump follow.
    """

    parameters: np.ndarray

    def log_power(self, at: Frequencies) -> np.ndarray:
        (level, exponent, log_knee), heights = self.parameters[:3], self.parameters[3::3, None]
        law = level + exponent * np.logaddexp(2 * np.log(at.f), 2 * log_knee)
        return law + np.logaddexp(0, heights - self._distances(at)[0] ** 2 / 2).sum(axis=0)

    def jacobian(self, at: Frequencies) -> np.ndarray:
        """Return the derivative of `log_power` in each parameter, one in each row."""
        (_, exponent, log_knee), heights = self.parameters[:3], self.parameters[3::3, None]
        by_exponent = np.logaddexp(2 * np.log(at.f), 2 * log_knee)
        by_knee = 2 * exponent * np.exp(2 * log_knee - by_exponent)
        z, widths = self._distances(at)
        shares = expit(heights - z**2 / 2)
        by_bump = np.hstack([shares, shares * z / widths, shares * z**2])
        return np.vstack([np.ones(len(at.f)), by_exponent, by_knee, by_bump.reshape(-1, len(at.f))])

    def price(self, unit: float) -> float:
        return unit * (len(self.parameters) - 1.5)  # a knee is seldom sharply known

    def _distances(self, at: Frequencies) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance from each bump in units of its width, and the widths."""
        widths = np.exp(self.parameters[5::3, None].clip(-MAX_ORDER, 0))
        return (at.f - self.parameters[4::3, None]) / widths, widths


Baseline = Arma | PowerLaw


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
    # A broad peak may have been taken for a line, but does not tower over an autoregression's
    # flanks. The fit runs a line on through gaps and padding, which makes it so much higher.
    share = sampling.n_values / knots.grid.size
    summits = ndimage.maximum_filter1d(hamiltonian.periodogram, 3) * min(share, 1)
    edges = np.interp(np.add.outer([-CORE, CORE], knots.lines), knots.nodes[0], plain.total).mean(
        axis=0
    )
    heights = np.interp(knots.lines, knots.nodes[0], summits) / edges
    lines = knots.lines[heights > np.log(sampling.n_values) + 1]
    if len(lines) > MANY_LINES:
        return None
    if len(lines) < len(knots.lines):
        prior = Prior(Knots(knots.grid, lines, sampling=sampling), prior.derivative)
        choice = _Choice(spectrum, hamiltonian, lines, told > 0)
        plain = choice.arma(0.0, False)

    learn, level = noise is None, choice.floor if noise is None else noise
    fits: list[Candidate[Baseline]] = [choice.arma(level, learn) if level else plain]
    fits.append(choice.law(level, learn))
    best, doubt = min(fits, key=choice.cost), Doubt()
    if learn and not told:  # a response that tells the noise level settles it in the rounds
        fits += [plain, choice.law(0.0, False)]
        clean = min(fits[2:], key=choice.cost)
        # Where gaps hide the floor, the periodogram mostly repeats the last spectrum, and the
        # information falls with the square of the share that is resolved.
        is_low = plain.total <= lowest(plain.total, knots.node_counts)
        clarity = min(hamiltonian.weight[is_low].sum() / knots.node_counts[is_low].sum() / share, 1)
        margin = choice.cost(clean) - choice.cost(best) - choice.price / clarity**2
        best, doubt = (
            (best, Doubt.of(0.0, margin)) if margin > 0 else (clean, Doubt.of(best.noise, margin))
        )
    if len(best.shape.parameters) == 1:  # a white continuum is noise
        return None
    # The band reaches the shape that Akaike's lower price would have chosen.
    rival = min(fits, key=lambda fit: fit.misfit + fit.shape.price(1.0))
    doubt = doubt._replace(shape=knots.spread(np.log(rival.total / best.total)))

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
        return fit.misfit + fit.shape.price(self.price)

    def law(self, noise: float, learn: bool) -> Candidate[PowerLaw]:
        """Return the best power law, with as many bumps as pay."""
        f, share = self.whittle.at.f, self._signal_share(noise)
        knee, weight = 4 * f[1], np.sqrt(self.whittle.weight) * share
        exponent, level = np.polyfit(
            np.log(f**2 + knee**2), np.log(self._smooth * share), 1, w=weight
        )
        best = self.whittle.fit(PowerLaw(np.array([level, exponent, np.log(knee)])), noise, learn)
        while len(best.shape.parameters) < self._most:
            trial = self.whittle.fit(self._with_bump(best), best.noise, learn)
            if self.cost(trial) >= self.cost(best):
                break
            best = trial
        return best

    def arma(self, noise: float, learn: bool) -> Candidate[Arma]:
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
            start = Arma(np.r_[np.log(levels[i]), poles[i, :p], zeros[i, :q]], p)
            fits.append(whittle.fit(start, noise, learn))
        return min(fits, key=self.cost)

    def _with_bump(self, fit: Candidate[PowerLaw]) -> PowerLaw:
        """Add a bump at the window in which the periodogram stands highest over a fit."""
        weight, f = self.whittle.weight, self.whittle.at.f
        sums = np.cumsum([weight, weight * self.whittle.periodogram / fit.total], axis=1)
        lows = np.arange(len(f))
        highs = np.minimum(lows + 2 ** np.arange(2, 9)[:, None], len(f) - 1)
        counts, totals = sums[:, highs] - sums[:, None, lows] + 1e-12
        heights = np.maximum(totals / counts, 1)
        i = np.unravel_index(np.argmax(counts * (heights - 1 - np.log(heights))), counts.shape)
        low, high = f[i[1]], f[highs[i]]
        bump = np.log(heights[i]), (low + high) / 2, np.log((high - low + f[0]) / 4)
        return PowerLaw(np.append(fit.shape.parameters, bump))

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
