"""A function of independent populations whose derivatives plain JAX can check."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from cgt_jax.base import primitive


def plain(matrix, x, scale):
    return jnp.tanh(x @ matrix) * jnp.broadcast_to(scale, (*x.shape[:-1], 1))


def through_primitive(matrix, x, scale):
    return primitive.apply(_Toy(), matrix, (x, scale))[0]


@dataclass(frozen=True)
class _Toy(primitive.BatchFunction):
    """Like a decoder, it also gives a count, and has a loop that JAX cannot reverse."""

    def shapes(self, matrix, flat):
        return jax.ShapeDtypeStruct(matrix.shape[1:], "f4"), jax.ShapeDtypeStruct((), "i4")

    def work(self, matrix, flat):
        return 1

    def run(self, platform, matrix, flat):
        values, count = self.replay(platform, matrix, flat, None)
        return jax.lax.while_loop(
            lambda x: x[1].max() < 1, lambda x: (x[0], x[1] + 1), (values, count)
        )

    def replay(self, platform, matrix, flat, record):
        values = plain(matrix, *flat)
        return values, jnp.zeros(values.shape[0], "i4")
