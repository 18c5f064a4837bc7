"""Exponentially weighted sums over nearby steps, and over the same phase of nearby cycles.

If `causal`, a sum includes no later steps.
"""

import numpy as np
from scipy import ndimage, signal

MEMORY_CYCLES = 4.0  # cycles over which the weight of a value at the same phase falls by e
# For every so many steps in a period, blurring includes one more adjacent phase on either side.
STEPS_PER_BLURRED_PHASE = 48


def sum_around(stack: np.ndarray, memory: float, causal: bool) -> np.ndarray:
    """Sum a stack of records along all their axes, with weights that fall by e over `memory`.

    The cell itself has the weight 1.
    """
    numerator = np.ones(1, stack.dtype)
    denominator = np.array([1, -np.exp(-1 / memory)], stack.dtype)
    for axis in range(1, stack.ndim):
        total = signal.lfilter(numerator, denominator, stack, axis)
        if not causal:
            backward = signal.lfilter(numerator, denominator, np.flip(stack, axis), axis)
            total += np.flip(backward, axis) - stack
        stack = total
    return stack


def sum_nearby(values: np.ndarray, memory: float, n_excluded: int, causal: bool) -> np.ndarray:
    """Sum the values around each step, with weights that fall by e over `memory` steps.

    Time is the last axis. The step itself and the nearest `n_excluded` on either side are left out,
    and the next has weight 1.
    """
    decay = np.exp(-1 / memory)
    first_lag = 1 + n_excluded
    directions = (1,) if causal else (1, -1)
    total = np.zeros(values.shape)
    for direction in directions:
        # running[t] = values[t] + decay * running[t - 1], forward and then backward in time.
        running = signal.lfilter([1], [1, -decay], values[..., ::direction])
        total[..., ::direction][..., first_lag:] += running[..., :-first_lag]
    return total


def sum_at_same_phase(values: np.ndarray, period: int, causal: bool, blur: bool) -> np.ndarray:
    """Sum non-negative values over the same phase of other cycles, the nearest weighing most.

    With `blur`, a long cycle also includes the adjacent phases, which are much alike.
    """
    *batch_shape, n_steps = values.shape
    n_cycles = -(-n_steps // period)  # rounded up
    padded = np.zeros((*batch_shape, n_cycles * period))
    padded[..., :n_steps] = values
    by_phase = padded.reshape(*batch_shape, -1, period).swapaxes(-1, -2)
    sums = sum_nearby(by_phase, MEMORY_CYCLES, 0, causal)
    total = sums.swapaxes(-1, -2).reshape(padded.shape)[..., :n_steps]

    width = 1 + 2 * (period // STEPS_PER_BLURRED_PHASE)
    if blur and width > 1:
        # Multiplying by the width turns the moving mean into a sum. Rounding may make it negative.
        return ndimage.uniform_filter1d(total, width, mode="nearest").clip(0) * width
    return total
