"""The share of transmission that regular testing leaves, after Larremore et al.

Each case is tested every few days, from a random day, and isolates when a positive result arrives.
The share is of the transmission with isolation on symptoms alone. As in their model, time passes in
whole days, and a case who is found on some day infects nobody on it.
"""

import jax
import jax.numpy as jnp

from cgt_jax.screening import PeakedCourse

CASES = 20_000
DAYS = 42  # after which no load is detectable
INFECTIOUS_LOAD = 1e6


def transmission_left(every: int, limit: float, delay: int = 0) -> float:
    """For a test every so many days, which detects a load of ``limit``."""
    course = PeakedCourse()
    drawn = course.draw(jax.random.key(0), CASES)
    days = jnp.arange(float(DAYS))[:, None] * jnp.ones((1, CASES))
    loads = jax.vmap(lambda age: course.load(drawn, age))(days)
    infectiousness = jnp.log10(jnp.maximum(loads / INFECTIOUS_LOAD, 1))
    untested = jnp.where(days < course.symptom_onset(drawn)[None], infectiousness, 0)
    first_test = jnp.arange(float(CASES))[None] % every
    positive = (days % every == first_test) & (loads >= limit)
    isolates_on = jnp.where(positive, days + delay, DAYS).min(0, keepdims=True)
    return float(jnp.where(days < isolates_on, untested, 0).sum() / untested.sum())


if __name__ == "__main__":
    settings = [(1e3, 0), (1e5, 0), (1e6, 0), (1e3, 1), (1e3, 2)]
    print("every", *(f"limit {limit:.0e}, delay {delay}" for limit, delay in settings), sep=" | ")
    for every in (1, 3, 5, 7, 14):
        print(every, *(f"{transmission_left(every, *x):.2f}" for x in settings), sep=" | ")
