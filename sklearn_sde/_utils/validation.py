"""Checks of parameters and of the size of a problem."""

import sys
from collections.abc import Sequence
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

MAX_AXES = 6
MAX_CELLS = 200_000_000
MAX_RESULT = 10 * MAX_CELLS  # values in all the draws or quantiles of one call
MAX_DENSE = 10_000  # observed values

Seed = int | np.random.RandomState | np.random.Generator | None


def require(valid: bool | np.bool_, name: str, value: Any, expected: str) -> None:
    """Raise a ValueError that names an argument, its value and what it should be."""
    if not valid:
        raise ValueError(f"{name} must be {expected}; got {name}={value!r}.")


def advise(setting: str, nested: bool) -> str:
    """Say how to set a parameter of the estimator, also where an imputer holds it."""
    return f"pass estimator=SpectralDensityEstimator({setting})" if nested else f"set {setting}"


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def is_option(value: Any, *options: str | None) -> bool:
    return isinstance(value, str | None) and value in options


def check_option(name: str, value: Any, *options: str | None) -> None:
    require(is_option(value, *options), name, value, " or ".join(map(repr, options)))


def check_flag(name: str, value: Any) -> None:
    require(is_flag(value), name, value, "True or False")


def check_count(name: str, value: Any, least: int) -> None:
    valid = is_integer(value) and value >= least
    require(valid, name, value, f"an integer of at least {least}")


def check_verbose(value: Any) -> None:
    if not is_flag(value):
        check_count("verbose", value, 0)


def check_n_jobs(value: Any) -> None:
    valid = value is None or (is_integer(value) and value != 0)
    require(valid, "n_jobs", value, "None or an integer other than 0")


def per_axis(name: str, value: Any, n_axes: int) -> list[Any]:
    """Repeat a scalar for every axis, or check the length of a sequence."""
    if isinstance(value, str) or not np.iterable(value):
        return [value] * n_axes
    values = list(value)
    expected = f"one value, or one for each axis of the field, which has {n_axes}"
    expected += " (an imputer passes on a 2-D field only with strategy='grid')" * (n_axes == 1)
    require(len(values) == n_axes, name, value, expected)
    return values


def draw_seed(random_state: Seed) -> int:
    """Turn any of scikit-learn's and NumPy's sources of randomness into one integer."""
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
    """Refuse a shape past the limits, before anything of that size is allocated."""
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


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Test for the classes of an optional library, without importing it."""
    library = sys.modules.get(module)
    return library is not None and isinstance(
        value, tuple(getattr(library, name) for name in classes)
    )


def check_result(name: str, count: int, cells: int) -> None:
    """Refuse so many arrays of these cells as would not fit in memory."""
    if count * cells > MAX_RESULT:
        raise ValueError(
            f"{name} asks for {count:,} arrays of {cells:,} values; the limit is {MAX_RESULT:,} "
            f"values in all. Ask for at most {MAX_RESULT // cells:,} at a time."
        )
