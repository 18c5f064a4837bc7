"""The terms of an equation, and the checks of the parameters `terms` and `forcing`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._utils import validation as check

Term = tuple[int, ...]  # the order of a derivative along each axis

MAX_ORDER = 8  # beyond it, a spectrum spans more than double precision resolves
MAX_AUTO_ORDER = 6  # the highest that terms="auto" tries for a series


def pure_terms(orders: Sequence[int]) -> tuple[Term, ...]:
    """Return the constant term, and the unmixed derivatives up to each axis' order.

    For the orders ``[1, 2]`` these are ``(0, 0), (1, 0), (0, 1), (0, 2)``.
    """
    ndim = len(orders)
    terms = [(0,) * ndim]
    for axis, highest in enumerate(orders):
        for order in range(1, highest + 1):
            term = [0] * ndim
            term[axis] = order
            terms.append(tuple(term))
    return tuple(terms)


def check_terms(terms: Any, forcing: Any) -> None:
    """Check the parameters `terms` and `forcing`, as far as that does not depend on the data."""
    if isinstance(terms, Iterable) and not isinstance(terms, str):
        listed = _as_tuples(terms)
        valid = (
            all(_is_order(order) for term in listed for order in term)
            and any(any(term) for term in listed)
            and len(set(listed)) == len(listed)
        )
    else:
        valid = check.is_option(terms, "auto") or _is_order(terms, minimum=1)
    expected = (
        f"'auto', an order from 1 to {MAX_ORDER}, or a list of distinct tuples of such "
        "orders with at least one derivative, such as [(0,), (1,)]"
    )
    check.require(valid, "terms", terms, expected)
    valid = check.is_option(forcing, "auto") or _is_order(forcing)
    check.require(valid, "forcing", forcing, "'auto' or an order, from 0 up")


def resolve_terms(terms: Any, ndim: int) -> tuple[Term, ...] | None:
    """Return the parameter `terms` as tuples for a field of `ndim` axes, or None for "auto"."""
    if isinstance(terms, str):
        return None
    if check.is_integer(terms):
        return pure_terms([terms] * ndim)
    listed = _as_tuples(terms)
    expected = f"tuples of {ndim} order(s), one for each axis of X that is longer than 1"
    check.require(all(len(term) == ndim for term in listed), "terms", terms, expected)
    return tuple(tuple(map(int, term)) for term in listed)


def resolve_forcing(forcing: str | int, terms: Sequence[Term] | None, ndim: int) -> int | None:
    """Return the order of the forcing, or None to have it chosen along with the terms.

    `terms` is the result of `resolve_terms`. With given terms, "auto" means order 0.
    """
    if isinstance(forcing, str):
        return None if terms is None else 0
    order = int(forcing)
    if order > 0:
        expected = "0 or 'auto' for a field; only a series has one"
        check.require(ndim == 1, "forcing", order, expected)
        equation_order = MAX_AUTO_ORDER if terms is None else max(terms)[0]
        expected = (
            f"below the equation's order, so at most {equation_order - 1}, or the variance is "
            "infinite"
        )
        check.require(order < equation_order, "forcing", order, expected)
    return order


def _is_order(value: Any, minimum: int = 0) -> bool:
    return check.is_integer(value) and minimum <= value <= MAX_ORDER


def _as_tuples(terms: Iterable[Any]) -> list[tuple[Any, ...]]:
    """Return each term as a tuple. A series' terms may be given as bare integers."""
    return [tuple(term) if np.iterable(term) else (term,) for term in terms]
