"""Arithmetic in small finite fields, as tables."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int


class Field(NamedTuple):
    """Elements are the numbers whose digits, in the prime's base, are a polynomial's
    coefficients.
    """

    add: Int[np.ndarray, "order order"]
    multiply: Int[np.ndarray, "order order"]
    powers: Int[np.ndarray, " order-1"]  # of a primitive element


def prime_of(order: int) -> int | None:
    """The prime of which ``order`` is a power, if there is one."""
    factors = [k for k in range(2, order + 1) if order % k == 0]
    return factors[0] if factors and all(k % factors[0] == 0 for k in factors) else None


@functools.lru_cache(maxsize=8)
def field(order: int) -> Field:
    """The field of a prime power's order, modulo the first primitive polynomial."""
    prime = prime_of(order)
    assert prime is not None
    places = prime ** np.arange(round(np.log(order) / np.log(prime)))
    digits = np.arange(order)[:, None] // places % prime
    for reduction in itertools.islice(digits, 1, None):  # x ** degree, in lower powers
        times_x = (np.pad(digits[:, :-1], ((0, 0), (1, 0))) + digits[:, -1:] * reduction) % prime
        step = (times_x @ places).tolist()
        powers = [1]
        for _ in range(order - 2):
            powers.append(step[powers[-1]])
        if len(set(powers) - {0}) == order - 1 and step[powers[-1]] == 1:
            break
    logs = np.argsort(powers)
    products = np.array(powers)[(logs[:, None] + logs) % (order - 1)]
    sums = sum((x[:, None] + x) % prime * place for x, place in zip(digits.T, places, strict=True))
    return Field(sums, np.pad(products, (1, 0)), np.array(powers))  # type: ignore[arg-type]
