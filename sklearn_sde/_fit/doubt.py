"""What the choice among rival models adds to the uncertainty of the spectrum."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import expit

from .hamiltonian import Spectrum

LEAST_SHARE = 0.05  # of the total, which the field keeps under any noise level
# A band of two standard deviations reaches a rival at a variance of a quarter of the squared
# distance, and should do so once the rival's chance is 5%.
REACH, WEIGHT_PER_CHANCE = 0.25, 5.0


class Doubt(NamedTuple):
    """The explanations that lost."""

    noise: float = 0.0  # the rival level
    chance: float = 0.0  # that it is right
    shape: tuple[np.ndarray, np.ndarray] | None = None  # frequencies, and a rival's log ratio

    @classmethod
    def of(cls, noise: float, margin: float) -> "Doubt":
        """Return the doubt that is left when a noise level has lost by `margin` nats."""
        return cls(noise, float(expit(-abs(margin))))

    @property
    def weight(self) -> float:
        """The share of the squared distance to the rival noise level that counts as variance."""
        return min(WEIGHT_PER_CHANCE * self.chance, REACH)

    def noise_std(self, spectrum: Spectrum, log_variance: np.ndarray) -> float:
        """Return the noise level's standard deviation, given that of log P without the doubt."""
        own = 0.0
        if spectrum.noise_prior is not None:
            # At the spectrum's lowest, what the noise gains the field loses.
            i = spectrum.total.argmin()
            field = spectrum.total.flat[i] - spectrum.noise
            own = min(field * np.sqrt(log_variance.flat[i]), spectrum.noise)
        return float(np.hypot(own, np.sqrt(self.weight) * (self.noise - spectrum.noise)))

    def variance(self, spectrum: Spectrum) -> np.ndarray:
        """Return what the doubt adds to the variance of log P at each mode."""
        # The data fix the total, and leave its split open.
        total = spectrum.total
        own = np.maximum(total - spectrum.noise, LEAST_SHARE * total)
        other = np.maximum(total - self.noise, LEAST_SHARE * total)
        variance = self.weight * np.log(own / other) ** 2
        if self.shape is not None:
            variance += REACH * np.interp(fft.rfftfreq(spectrum.knots.grid.size), *self.shape) ** 2
        return variance
