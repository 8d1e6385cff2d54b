"""Encoders: pure functions ``encoder(key, population, tests, **settings)`` that give a Design."""

from cgt_jax.encoders.blocks import block_design, community_blocks
from cgt_jax.encoders.partitions import partition
from cgt_jax.encoders.random import (
    Encoder,
    bernoulli,
    constant_column_weight,
    doubly_regular,
    near_constant_column_weight,
    usual_weight,
)
from cgt_jax.encoders.search import optimized
from cgt_jax.encoders.structured import array, hyper, hypercube, kirkman_triples, reed_solomon

__all__ = [
    "Encoder",
    "array",
    "bernoulli",
    "block_design",
    "community_blocks",
    "constant_column_weight",
    "doubly_regular",
    "hyper",
    "hypercube",
    "kirkman_triples",
    "near_constant_column_weight",
    "optimized",
    "partition",
    "reed_solomon",
    "usual_weight",
]
