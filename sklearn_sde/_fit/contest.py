"""The choice among baselines: of their family, their order, and whether there is noise.

Linear algebra gives each family a start, from which the likelihood is climbed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.fft import power
from .baseline import MAX_ORDER, Arma, Baseline, PowerLaw
from .doubt import Doubt
from .noise import lowest
from .whittle import SETTLED, Candidate, Whittle

VALUES_PER_ORDER = 16
ORDER_COST = 2.0  # nats a coefficient, within a family: Akaike's 1 overfits, Schwarz's biases
NOISY_ORDERS = (1, 2, 4, 6, 8, 12)  # each takes a nonlinear fit
MIXED_ORDERS = (
    (0, 1),
    (0, 2),
    (0, 4),
    (0, 6),
    (1, 1),
    (2, 1),
    (1, 2),
    (2, 2),
    (4, 2),
    (2, 4),
    (4, 4),
)
KNEES = np.geomspace(1e-4, 0.1, 7)  # from which a power law may start, in cycles per sample
# Zeros, or a law that ends flat, can mimic white noise. Real data more often have the noise.
MIMIC_COST, NOISE_REBATE = 2.0, 1.0
IN_DOUBT = 5.0  # nats by which a rival may trail, and still matter


class Winner(NamedTuple):
    """The best baseline, the price of its parameters, and the doubt about its noise."""

    fit: Candidate
    price: float
    doubt: Doubt


class Contest:
    """Baselines for one likelihood.

    `outline` is each frequency's rough share of the variance, and `smooth` the total
    spectrum as fitted so far. Both only serve to start from.
    """

    def __init__(self, whittle: Whittle, outline: np.ndarray, smooth: np.ndarray) -> None:
        self._whittle, self._outline, self._smooth = whittle, outline, smooth
        self._n_values = float(whittle.weight.sum())
        self._most = int(np.clip(self._n_values // VALUES_PER_ORDER, 1, MAX_ORDER))
        self._filters = self._yule_walker(outline)
        shapes = 1 / power(1 + self._filters @ whittle.at.waves[: self._most])
        self._levels = whittle.best_level(shapes)
        self._misfits = whittle.misfit(self._levels[:, None] * shapes)
        self.unit_price = float(np.log(max(self._n_values, 3))) / 2  # by Schwarz's rule

    def autoregression(self) -> Candidate:
        """Return the best one without noise."""
        return self._whittle.fit(self._best_order(ORDER_COST))

    def winner(self, plain: Candidate, noise: float | None, clarity: float) -> Winner | None:
        """Return the best of all, or None for white noise. `plain` is the `autoregression`.

        `clarity` is how well the data show the spectrum's floor, beside its other parts.
        """
        whittle, learn = self._whittle, noise is None
        # Where gaps hide the floor, the periodogram mostly repeats the last spectrum: the
        # information there falls with the square of the share that is resolved.
        noise_price = (self.unit_price - NOISE_REBATE) / clarity**2

        def price(fit: Candidate) -> float:
            return self._price(fit.shape) + noise_price * (learn and fit.noise > 0)

        def cost(fit: Candidate) -> float:
            return fit.misfit + price(fit)

        level = noise or 0.8 * lowest(plain.total, whittle.weight)
        starts = [] if noise else [*self._power_laws(0.0), self._mixed(0.0)]
        if noise != 0:
            starts += [*self._power_laws(level), *([] if learn else [self._mixed(level)])]
        fits, bar = [] if noise else [plain], np.inf
        for start in starts:
            bar = min(map(cost, fits), default=np.inf) + IN_DOUBT
            fits.append(whittle.fit(start.shape, start.noise, learn, bar - price(start)))
        if noise != 0:
            fits.append(self._noisy_autoregression(plain, level, learn, bar))
        best = min(fits, key=cost)
        white = whittle.best_level(np.ones(len(whittle.weight))) + whittle.floor
        if whittle.misfit(white + 0 * whittle.weight) < cost(best) + NOISE_REBATE:
            return None
        rival = min((f for f in fits if (f.noise > 0) != (best.noise > 0)), key=cost, default=None)
        doubt = Doubt() if rival is None else Doubt.of(rival.noise, cost(rival) - cost(best))
        # Akaike's order follows what the winner may have smoothed over.
        richer = whittle.evaluate(self._best_order(1.0), 0.0)
        if richer.misfit < best.misfit:
            doubt = doubt._replace(shape=(whittle.at.f, np.log(richer.total / best.total)))
        return Winner(best, price(best), doubt)

    def _best_order(self, cost: float) -> Arma:
        i = int(np.argmin(self._misfits + cost * np.arange(self._most)))
        return Arma(np.append(np.log(self._levels[i]), self._filters[i, : i + 1]), i + 1)

    def _price(self, baseline: Baseline) -> float:
        if isinstance(baseline, PowerLaw):
            # The knee is seldom sharply known, and counts half. A law that rises is rare.
            rises = baseline.parameters[1] > 0
            return 1.5 * self.unit_price + MIMIC_COST * (baseline.discrete + int(rises))
        order = len(baseline.parameters) - 1
        return self.unit_price * order + MIMIC_COST * (order > baseline.n_poles)

    def _signal_share(self, total: np.ndarray, noise: float) -> np.ndarray:
        return np.maximum(1 - noise / total, 0.1)

    def _noisy_autoregression(
        self, plain: Candidate, noise: float, learn: bool, bar: float
    ) -> Candidate:
        share = self._signal_share(np.minimum(plain.total, self._smooth), noise)
        outline = self._outline * share**2
        filters, fits = self._yule_walker(outline), []
        costs: list[float] = []
        for order in NOISY_ORDERS:
            # With noise a spectrum needs fewer poles than without, and each fit is dear.
            has_peaked = min(costs[:-1], default=np.inf) < min([bar, *costs[-1:]])
            # A long autoregression shows about how well a short one with noise can do.
            is_hopeless = order > 2 and self._misfits.min() + self.unit_price * order > bar
            if has_peaked or is_hopeless or order >= len(plain.shape.parameters):
                break
            shape = Arma(np.append(0, filters[order - 1, :order]), order)
            level = np.log(outline @ np.exp(-shape.log_power(self._whittle.at)))
            start = Arma(np.append(level, shape.parameters[1:]), order)
            own_bar, settled = bar - self.unit_price * order, SETTLED * order
            fits.append(self._whittle.fit(start, noise, learn, own_bar, settled))
            costs.append(fits[-1].misfit + self.unit_price * order)
        return fits[int(np.argmin(costs))]

    def _power_laws(self, noise: float) -> Iterator[Candidate]:
        """Yield starts, from straight lines through the smooth spectrum's logarithm."""
        whittle, share = self._whittle, self._signal_share(self._smooth, noise)
        target, weight = np.log(self._smooth * share), whittle.weight * share**2
        weight /= weight.sum()
        for discrete, squares in enumerate(whittle.at.squares):
            x = np.log(squares + KNEES[:, None] ** 2)
            centred = x - (x @ weight)[:, None]
            covariance, variance = centred @ (weight * target), centred**2 @ weight + 1e-12
            i = int(np.argmax(covariance**2 / variance))
            exponent = covariance[i] / variance[i]
            level = weight @ (target - exponent * x[i])
            law = PowerLaw(np.array([level, exponent, np.log(KNEES[i])]), bool(discrete))
            yield whittle.evaluate(law, noise)

    def _mixed(self, noise: float) -> Candidate:
        """Return the best start with zeros, by Hannan and Rissanen's regression.

        The longest autoregression gives the shocks, and a value is regressed on earlier
        values and shocks.
        """
        whittle, waves, reach = self._whittle, self._whittle.at.waves, int(np.max(MIXED_ORDERS))
        outline = self._outline * self._signal_share(self._smooth, noise)
        longest = (self._yule_walker(outline) if noise else self._filters)[-1]
        whitening = 1 + longest @ waves[: self._most]
        regressors = np.vstack([waves[:reach], -waves[:reach] * whitening])
        weighted = regressors.conj() * outline
        gram, pull = (weighted @ regressors.T).real, (weighted @ (whitening - 1)).real
        gram += np.diag(1e-12 * gram.diagonal())
        coefficients = np.zeros((len(MIXED_ORDERS), 2 * reach))
        for row, (p, q) in zip(coefficients, MIXED_ORDERS, strict=True):
            used = np.array([*range(p), *range(reach, reach + q)])
            row[used] = np.linalg.solve(gram[used[:, None], used], pull[used])
        poles, zeros = np.split(coefficients, 2, axis=1)
        shapes = np.abs((1 + zeros @ waves[:reach]) / (1 + poles @ waves[:reach])) ** 2
        levels = (1 / shapes) @ outline if noise else whittle.best_level(shapes)
        misfits = whittle.misfit(levels[:, None] * shapes + noise)
        i = int(np.argmin(misfits + self.unit_price * np.sum(MIXED_ORDERS, axis=1)))
        p, q = MIXED_ORDERS[i]
        start = Arma(np.concatenate([[np.log(levels[i])], poles[i, :p], zeros[i, :q]]), p)
        return whittle.evaluate(start, noise)

    def _yule_walker(self, outline: np.ndarray) -> np.ndarray:
        """Return the coefficients of every order from 1 up, by Levinson's recursion."""
        covariance = self._whittle.at.waves[: self._most].real @ outline
        filters, variance = np.zeros((self._most, self._most)), outline.sum() * (1 + 1e-13)
        for order in range(self._most):
            last = filters[order - 1, :order]
            reflection = -(covariance[order] + last @ covariance[:order][::-1]) / variance
            reflection = min(max(reflection, -1 + 1e-9), 1 - 1e-9)
            filters[order, :order] = last + reflection * last[::-1]
            filters[order, order] = reflection
            variance *= 1 - reflection**2
        return filters
