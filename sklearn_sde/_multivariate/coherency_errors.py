"""The errors of the modulus and the phase of an estimated coherency.

Smoothing over frequencies lowers the scatter of an estimate, but biases it: above all, it shrinks
the modulus wherever a lag turns the phase. The errors here are RMS errors, which include both.
"""

import numpy as np
from scipy import ndimage

from .._utils.linalg import TINY

BIAS_WIDTH = 4.0  # bands over which the bias is averaged, as the standard deviation of a Gaussian
MAX_PHASE_STD = np.pi / np.sqrt(3)  # that of a phase about which nothing is known


def sampling_errors(modulus: np.ndarray, n_modes: np.ndarray) -> np.ndarray:
    """Return the standard errors of modulus and phase, stacked, for so many independent modes.

    See Bendat and Piersol, "Random Data", on the errors of coherence estimates.
    """
    incoherent = np.maximum(1 - modulus**2, 0)
    modulus_std = incoherent / np.sqrt(2 * n_modes)
    phase_std = np.sqrt(incoherent / (2 * n_modes)) / (modulus + TINY)
    return np.array([np.minimum(modulus_std, 1), np.minimum(phase_std, MAX_PHASE_STD)])


def estimation_errors(
    estimate: np.ndarray, unsmoothed: np.ndarray, n_modes: np.ndarray
) -> np.ndarray:
    """Return `Coherence.errors`. All arguments have the shape (n_bands, n_series, n_series).

    `unsmoothed` holds noisy but unbiased values, and `n_modes` the effective number of modes behind
    each entry of the `estimate`. What nearby bands have in common of the difference is bias.
    """
    modulus = np.abs(estimate)
    # Turned by the estimated phase, the real part concerns the modulus and the other the phase.
    difference = (unsmoothed - estimate) * np.exp(-1j * np.angle(estimate))
    bias = ndimage.gaussian_filter1d(difference, BIAS_WIDTH, axis=0)
    modulus_std, phase_std = sampling_errors(modulus, n_modes)
    modulus_error = np.minimum(np.hypot(modulus_std, bias.real), 1)
    phase_error = np.minimum(np.hypot(phase_std, bias.imag / (modulus + TINY)), MAX_PHASE_STD)
    return np.array([modulus_error, phase_error], np.float32)
