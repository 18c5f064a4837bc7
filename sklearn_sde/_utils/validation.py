"""Checks of parameters and of the size of a problem.

The ``is_*`` functions return a bool. `require` and the ``check_*`` functions raise ValueError.
"""

import os
import sys
from collections.abc import Sequence
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

# Limits on the size of a problem, so that it fails with advice instead of exhausting memory.
MAX_AXES = 6  # not counting those of length 1
MAX_CELLS = 200_000_000
MAX_RESULT_VALUES = 10 * MAX_CELLS  # in all the samples or quantiles of one call
MIN_CELLS_PER_ARRAY = 16  # the memory that even the smallest array takes
MAX_DENSE_OBSERVATIONS = 10_000  # the dense solver stores the square of this number


Seed = int | np.random.RandomState | np.random.Generator | None


def require(valid: bool | np.bool_, name: str, value: object, expected: str) -> None:
    """Unless `valid`, raise a ValueError that names an argument, its value and what it must be."""
    if not valid:
        raise ValueError(f"{name} must be {expected}; got {name}={value!r}.")


def advise(setting: str, nested: bool) -> str:
    """Return the part of a message that says how to apply a setting, such as ``"tol=0.1"``.

    `nested` means that the user called an imputer, which takes it through its `estimator`.
    """
    if nested:
        return f"pass estimator=SpectralDensityEstimator({setting})"
    return f"set {setting}"


def is_number(value: object) -> bool:
    """Return whether a value is a real number other than a bool or a time span."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def is_integer(value: object) -> bool:
    """Return whether a value is an integer other than a bool or a time span."""
    return isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)


def is_flag(value: object) -> bool:
    """Return whether a value is a Python or NumPy bool."""
    return isinstance(value, bool | np.bool_)


def is_option(value: object, *options: str | None) -> bool:
    """Return whether a value is one of the options. Unlike ``in``, this is safe for arrays."""
    return isinstance(value, str | None) and value in options


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Test for the named classes of an optional library, without importing it."""
    library = sys.modules.get(module)
    if library is None:
        return False
    return isinstance(value, tuple(getattr(library, name) for name in classes))


def check_option(name: str, value: object, *options: str | None) -> None:
    require(is_option(value, *options), name, value, " or ".join(map(repr, options)))


def check_flag(name: str, value: object) -> None:
    require(is_flag(value), name, value, "True or False")


def check_count(name: str, value: Any, minimum: int) -> None:
    valid = is_integer(value) and value >= minimum
    require(valid, name, value, f"an integer of at least {minimum}")


def check_verbose(value: object) -> None:
    if not is_flag(value):
        check_count("verbose", value, 0)


def check_n_jobs(value: object) -> None:
    valid = value is None or (is_integer(value) and value != 0)
    require(valid, "n_jobs", value, "None or an integer other than 0")


def per_axis(name: str, value: Any, n_axes: int) -> list[Any]:
    """Return a parameter's value for each axis: repeat a scalar, or check a sequence's length."""
    if isinstance(value, str) or not np.iterable(value):
        return [value] * n_axes
    values = list(value)
    expected = f"one value, or one for each axis of the field, which has {n_axes}"
    if n_axes == 1:
        expected += " (an imputer passes on a 2-D field only with strategy='grid')"
    require(len(values) == n_axes, name, value, expected)
    return values


def draw_seed(random_state: Seed) -> int:
    """Draw an integer seed from any of scikit-learn's and NumPy's sources of randomness."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    try:
        return int(check_random_state(random_state).randint(2**31))
    except ValueError:
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**32 - 1, a RandomState "
            f"or a Generator; got random_state={random_state!r}."
        ) from None


def check_size(shape: Sequence[int], what: str = "X") -> None:
    """Refuse a shape with too many axes or cells. `what` names the array in the message."""
    n_axes = sum(n > 1 for n in shape)
    if n_axes > MAX_AXES:
        raise ValueError(
            f"{what} has shape {tuple(shape)}, with {n_axes} axes; the limit is "
            f"{MAX_AXES}. Loop over the axes that are not time or space."
        )
    if prod(shape) > MAX_CELLS:
        raise ValueError(
            f"{what} has shape {tuple(shape)}, with {prod(shape):,} cells; the limit is "
            f"{MAX_CELLS:,}. Coarsen or split it, or give it to fill_gaps as a Dask array."
        )


def check_result(name: str, n_arrays: int, n_cells: int) -> None:
    """Refuse an argument that asks for more arrays of `n_cells` values than would fit in memory."""
    n_cells = max(n_cells, MIN_CELLS_PER_ARRAY)
    limit = min(MAX_RESULT_VALUES, _values_in_memory())
    if int(n_arrays) * n_cells > limit:
        raise ValueError(
            f"{name} asks for {n_arrays:,} arrays that each take the memory of {n_cells:,} values; "
            f"the limit is {limit:,} values in all. Ask for at most {limit // n_cells:,} at a time."
        )


def _values_in_memory() -> int:
    """Return how many floats fit into this machine's memory, if the system tells."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // np.dtype(float).itemsize
    except (AttributeError, OSError, ValueError):
        return MAX_RESULT_VALUES
