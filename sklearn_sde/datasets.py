"""Simulated Gaussian fields with known spectra.

A spectrum here is the power of each mode of the unitary FFT, in the order of
:func:`numpy.fft.fftn`, so that its mean is the field's variance.

"The paper" is Frank, Steininger and Enßlin, *Field dynamics inference via spectral density
estimation* (2017).
"""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from sklearn.utils import Bunch

from ._utils.validation import Seed, check_size, draw_seed, is_integer, require

__all__ = ["make_field", "make_oscillator", "make_structured", "make_wave", "sde_spectrum"]

# The gaps of both fields in time and space: some times, the last times, and some places.
_SPACE_TIME_GAPS = (np.s_[40:48], np.s_[112:], np.s_[:, 80:90])


def make_field(spectrum: ArrayLike, *, random_state: Seed = None) -> np.ndarray:
    """Draw a periodic Gaussian field with mean zero.

    Parameters
    ----------
    spectrum : array-like of any dimension
        Power of each mode. A real field has equal power at k and -k, so the two are
        averaged.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the draw.

    Returns
    -------
    field : ndarray with the shape of `spectrum`
        The draw.
    """
    power = np.asarray(spectrum, float)
    is_valid = power.ndim > 0 and power.size > 0 and np.all(np.isfinite(power) & (power >= 0))
    require(is_valid, "spectrum", power, "an array of finite powers, none negative")
    white_noise = _as_generator(random_state).standard_normal(power.shape)
    # White noise has a power of 1 in every mode, so scale each mode by the root of its power.
    return fft.ifftn(fft.fftn(white_noise) * np.sqrt(_symmetrize(power))).real


def sde_spectrum(
    coefficients: Mapping[tuple[int, ...], float] | Sequence[float], shape: int | Sequence[int]
) -> np.ndarray:
    """Return the spectrum of the field that a linear operator turns into white noise.

    Each axis spans 2 pi, so that a derivative multiplies mode k by ``1j * k``. If the whole
    operator multiplies it by ``L(k)``, the spectrum is ``1 / |L(k)|**2``.

    Parameters
    ----------
    coefficients : mapping or sequence
        Maps the orders of a derivative, one for each axis, to its coefficient:
        ``{(2, 0): a, (0, 2): -b, (0, 0): m}`` is ``a d2/dt2 - b d2/dx2 + m``. For one
        axis, the coefficients of orders 0, 1, 2, ... will do.
    shape : int or sequence of int
        Number of cells on each axis.

    Returns
    -------
    spectrum : ndarray of that shape
        Power of each mode.

    Examples
    --------
    >>> from sklearn_sde.datasets import sde_spectrum
    >>> sde_spectrum([1, 1], 4)  # dx/dt + x = noise
    array([1. , 0.5, 0.2, 0.5])
    """
    sizes = tuple(np.atleast_1d(shape).tolist())
    require(all(is_integer(n) and n > 0 for n in sizes), "shape", shape, "positive integers")
    check_size(sizes, "The spectrum")
    terms = coefficients.items() if isinstance(coefficients, Mapping) else enumerate(coefficients)
    wavenumbers = _wavenumbers(sizes)
    symbol = np.zeros(sizes, complex)  # L(k)
    for key, coefficient in terms:
        orders = np.atleast_1d(key).tolist()
        is_valid = len(orders) == len(sizes) and all(is_integer(n) and n >= 0 for n in orders)
        expected = f"keyed by {len(sizes)} derivative order(s), one for each axis"
        require(is_valid, "coefficients", coefficients, expected)
        derivative = prod((1j * k) ** order for k, order in zip(wavenumbers, orders, strict=True))
        symbol += coefficient * derivative
    expected = "those of an operator that vanishes at no mode; add a constant or damping"
    require(np.all(np.abs(symbol) > 0), "coefficients", coefficients, expected)
    return _symmetrize(np.abs(symbol) ** -2)


def make_oscillator(*, random_state: Seed = None) -> Bunch:
    """Draw the paper's damped oscillator: 1024 noisy samples with three gaps.

    Parameters
    ----------
    random_state : int, RandomState, Generator or None, default=None
        Seeds the field and the noise.

    Returns
    -------
    case : Bunch
        The noise-free ``field``, the ``data`` with noise and NaN gaps, the true
        ``spectrum``, the ``noise_variance``, and ``params``, the keywords with which
        :class:`~sklearn_sde.SpectralDensityEstimator` repeats the paper's fit.
    """
    gaps = [np.s_[200:260], np.s_[500:600], np.s_[900:]]
    # The coefficients of x, dx/dt and d2x/dt2.
    spectrum = sde_spectrum([0.5, 1e-3, 3e-4], 1024)
    return _make_case(spectrum, gaps, random_state, noise_variance=16.0, prior_scale=2.0)


def make_wave(*, random_state: Seed = None) -> Bunch:
    """Draw the paper's damped, drifting wave on 128 times by 128 places.

    Parameters
    ----------
    random_state : int, RandomState, Generator or None, default=None
        Seeds the field and the noise.

    Returns
    -------
    case : Bunch
        As from :func:`make_oscillator`.
    """
    operator = {(2, 0): 7e-5, (0, 2): -2e-4, (0, 1): -14e-4, (1, 0): -12e-4, (0, 0): 0.1}
    spectrum = sde_spectrum(operator, (128, 128))  # type: ignore[arg-type]
    return _make_case(spectrum, _SPACE_TIME_GAPS, random_state, noise_variance=7.0, prior_scale=2.5)


def make_structured(*, random_state: Seed = None) -> Bunch:
    """Draw the paper's field with many spectral ridges, on 128 times by 128 places.

    Parameters
    ----------
    random_state : int, RandomState, Generator or None, default=None
        Seeds the field and the noise.

    Returns
    -------
    case : Bunch
        As from :func:`make_oscillator`.
    """
    omega, k = _wavenumbers((128, 128))
    # The factor by which the operator multiplies each mode. Ridges lie where the sine is near 1.
    symbol = 1.1 - np.sin(25e-4 * k**2 - 11e-4 * omega**2) + 1j * (2e-3 * k + 4e-3 * omega)
    spectrum = _symmetrize(2 / np.abs(symbol) ** 2)
    return _make_case(spectrum, _SPACE_TIME_GAPS, random_state, noise_variance=1.0, prior_scale=4.0)


def _as_generator(random_state: Seed) -> np.random.Generator:
    """Convert `random_state` to a Generator. An integer is used as its seed directly."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    seed = draw_seed(random_state)  # also validates an integer
    return np.random.default_rng(random_state if is_integer(random_state) else seed)


def _wavenumbers(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return the integer wavenumbers of each axis in FFT order, shaped to broadcast together."""
    return np.ix_(*(n * fft.fftfreq(n) for n in shape))


def _symmetrize(power: np.ndarray) -> np.ndarray:
    """Average the power at k and -k, which are equal for a real field."""
    negated = np.ix_(*(-np.arange(n) for n in power.shape))
    return (power + power[negated]) / 2


def _make_case(
    spectrum: np.ndarray,
    gaps: Sequence[slice | tuple[slice, ...]],
    random_state: Seed,
    *,
    noise_variance: float,
    prior_scale: float,
) -> Bunch:
    """Draw a field, add noise and gaps, and return the Bunch that `make_oscillator` describes.

    `prior_scale` is the value of the smoothness parameters `sigma` and `mu` in the paper's fit.
    """
    rng = _as_generator(random_state)
    field = make_field(spectrum, random_state=rng)
    data = rng.normal(field, np.sqrt(noise_variance))
    for gap in gaps:
        data[gap] = np.nan
    params = {
        "sigma": prior_scale,
        "mu": prior_scale,
        "noise_variance": noise_variance,
        "periodic": True,
        "center": False,
        "baseline": None,
    }
    return Bunch(
        field=field, data=data, spectrum=spectrum, noise_variance=noise_variance, params=params
    )
