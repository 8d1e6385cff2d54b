"""Small finite fields, and parallel classes of triples, for the structured designs."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

Classes = Int[np.ndarray, "classes triples 3"]


class Field(NamedTuple):
    """An element's digits, in the prime's base, are a polynomial's coefficients."""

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


def beth_classes(prime: int) -> Classes:
    """Classes whose translates hold every triple of the projective line once (Beth, 1974).

    The first is the orbits of x -> -(1 + x) / x, and the others are multiples of it. The number
    ``prime`` stands for the point at infinity.
    """
    cycle = {x: -(1 + x) * pow(x, -1, prime) % prime for x in range(1, prime - 1)}
    orbits = np.array([(x, y, cycle[y]) for x, y in cycle.items() if x < min(y, cycle[y])], int)
    first = np.concatenate([[(0, prime - 1, prime)], orbits.reshape(-1, 3)])
    scales = np.resize(field(prime).powers, prime)[1 : prime // 2 + 1, None, None]
    return np.where(first < prime, first * scales % prime, prime)


def has_kirkman(points: int) -> bool:
    if points % 6 != 3:
        return False
    return points == 3 or _suits(points // 2) or _suits(points // 3) or has_kirkman(points // 3)


def kirkman_classes(points: int) -> Classes:
    """Classes that hold every pair of points once, by Ray-Chaudhuri and Wilson's constructions."""
    if points == 3:
        return np.array([[[0, 1, 2]]])
    if _suits(points // 2):
        return _two_copies(points // 2)
    return (
        _three_copies(points // 3)
        if _suits(points // 3)
        else _tripled(kirkman_classes(points // 3))
    )


def _suits(order: int) -> bool:
    return order % 6 == 1 and prime_of(order) is not None


def _two_copies(q: int) -> Classes:
    """On two copies of a field, and one more point."""
    arithmetic = field(q)
    t = q // 6
    m = int(
        np.argmax(
            arithmetic.multiply[arithmetic.add[1, 1], arithmetic.powers]
            == arithmetic.add[arithmetic.powers[t], 1]
        )
    )
    mixed = [(i, i + t, i + m) for i in range(6 * t) if i // t % 2 == 0]
    pure = [(i + m + t, i + m + 3 * t, i + m + 5 * t) for i in range(t)]
    copies = np.array([(0, 0, 1)] * len(mixed) + [(1, 1, 1)] * t)
    triples = (
        np.moveaxis(arithmetic.add[arithmetic.powers[np.array(mixed + pure) % (q - 1)]], -1, 0)
        + q * copies
    )
    ends = np.stack([np.arange(q), q + np.arange(q), np.full(q, 2 * q)], -1)
    return np.concatenate([ends[:, None], triples], 1)


def _three_copies(q: int) -> Classes:
    arithmetic = field(q)
    t = q // 6
    exponents = np.arange(6 * t)[:, None] + 2 * t * np.arange(3)
    translates = np.moveaxis(arithmetic.add[arithmetic.powers[exponents % (q - 1)]], -1, 0)
    across = translates + q * np.arange(3)
    odd = np.arange(6 * t) // t % 2 == 1
    zeros = np.arange(q)[:, None, None] + q * np.arange(3)
    within = [translates[:, :t] + q * copy for copy in range(3)]
    developed = np.concatenate([zeros, *within, across[:, odd]], 1)
    return np.concatenate([developed, across[:, ~odd].swapaxes(0, 1)])


def _tripled(classes: Classes) -> Classes:
    """Each point becomes three, and each class three classes; one more joins the copies."""
    points = 3 * classes.shape[1]
    three = np.arange(3)
    copies = (three[:, None, None] * three + three[:, None]) % 3  # (class, triple, place)
    larger = (3 * classes[:, None, :, None] + copies[:, None]).reshape(-1, points, 3)
    return np.concatenate([larger, np.arange(3 * points).reshape(1, points, 3)])
