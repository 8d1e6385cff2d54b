"""Where belief propagation can converge to a wrong answer, and the default has no correction."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from cgt_jax.models.contact import ContactPrior
from cgt_jax.pooling.copies import first_copies
from cgt_jax.pooling.design import Design, edge_list

_LIKELY = 0.3
_CLEARED = 0.05  # of the population's mean probability
_TRIANGLES = 0.05  # for each person; households of 4 at a chance of 0.3 have 0.16


@partial(jax.jit, static_argnums=3)
def has_rival(
    design: Design,
    logits: Float[Array, "*batch members"],
    groups: Int[Array, "memberships members"],
    only_twins: bool,
) -> Bool[Array, "*batch"]:
    """Whether a likely case shares two pools with an outsider who could take its place.

    Messages round that loop make one of the two certain. ``groups`` are those within which the
    decoder allows for loops; a negative label is none. Readings that are numbers tell two members
    apart unless they share all their pools, so for those ``only_twins`` count.
    """
    product = partial(jnp.matmul, precision="highest")
    pools, members = edge_list(design)
    matrix = jnp.zeros(design.shape, bool).at[pools, members].set(True, mode="drop")
    distinct = first_copies(design) == jnp.arange(design.n_tests, dtype=jnp.int32)
    matrix = (matrix & distinct[:, None]).astype(float)
    shared = product(matrix.T, matrix)
    related = ((groups[:, None] == groups[..., None]) & (groups[..., None] >= 0)).any(0)
    loops = (shared >= 2) & ~related & ~jnp.eye(design.n_members, dtype=bool)

    chances = jax.nn.sigmoid(logits)
    if only_twins:
        twins = loops & (shared == shared.diagonal()[None]) & (shared == shared.diagonal()[:, None])
        return (jnp.broadcast_to(twins.any(0), chances.shape) & (chances > _LIKELY)).any(-1)
    live = (chances > _CLEARED * chances.mean(-1, keepdims=True)).astype(float)
    alone_in_a_pool = product((product(live, matrix.T) == 1).astype(float), matrix) > 0
    rivalled = product(live, loops.astype(float)) > 0
    return ((chances > _LIKELY) & rivalled & ~alone_in_a_pool).any(-1)


@jax.jit
def in_close_groups(prior: ContactPrior, tables: PyTree) -> Bool[Array, ""]:
    """Whether messages on pairs would count many infections again, round triangles of contacts."""
    return prior.attached(tables).triangles() > _TRIANGLES
