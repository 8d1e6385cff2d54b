"""The paper's non-adaptive design [G1; G2], which ``COMP`` decodes.

G1 pools whole families. G2 lays the families of a block row over each other, so that each member
is in one test. The paper's two steps, clearing families by G1 and then members by G2, together
clear exactly the members of negative pools, which is what ``COMP`` does.
"""

import bisect

import numpy as np
from jaxtyping import PRNGKeyArray

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.base.types import Counts
from cgt_jax.encoders.random import constant_column_weight
from cgt_jax.models.base import Population, community_of
from cgt_jax.models.groups import Community, member_tests
from cgt_jax.pooling.design import Design, check_design, from_slots, overflow_size, slots_of


def block_design(
    population: Population, block_rows: Counts, family_design: Design | None = None
) -> Design:
    """Build [G1; G2] for a community.

    Args:
        population: A community, or a model with one.
        block_rows: A number of rows of nearly equal size, or the number of families in each.
        family_design: G1 as a design with one column a family; by default one test a family.

    Returns:
        The design: the tests of G1, and then those of G2.

    Examples:
        >>> block_design(Community.from_sizes([2, 2, 2]), block_rows=2).to_scipy().toarray()
        array([[1, 1, 0, 0, 0, 0],
               [0, 0, 1, 1, 0, 0],
               [0, 0, 0, 0, 1, 1],
               [1, 0, 1, 0, 0, 0],
               [0, 1, 0, 1, 0, 0],
               [0, 0, 0, 0, 1, 0],
               [0, 0, 0, 0, 0, 1]], dtype=int32)

    References:
        Nikolopoulos et al., "Group testing for connected communities".
    """
    community = community_of(population)
    if family_design is None:
        first = from_slots(community.labels[None], community.n_families)
    else:
        first = _whole_families(community, family_design)
    tests = member_tests(community, block_rows)
    return Design.stack(first, from_slots(tests[None], int(tests.max()) + 1))


def community_blocks(
    key: PRNGKeyArray,
    population: Population,
    tests: int,
    family_tests: int | None = None,
    weight: int | None = None,
) -> Design:
    """``block_design`` within a budget: G2 gets as many block rows as G1 leaves room for.

    Args:
        key: A JAX random key, for a compressed G1.
        population: A community, or a model with one.
        tests: The budget.
        family_tests: The tests of G1; by default one for each family.
        weight: The column weight of G1, if it has fewer tests than that.

    Returns:
        The design, which may have a few tests less than the budget.
    """
    community = community_of(population)
    families = community.n_families
    tests = checks.integer("tests", tests, low=1)
    first = families if family_tests is None else family_tests
    first = checks.integer("family_tests", first, 1, families)
    rows = bisect.bisect_right(
        range(1, families + 1), tests - first, key=lambda b: member_tests(community, b).max() + 1
    )
    if rows == 0:
        raise UsageError(
            f"tests must be at least {first + community.sizes.max()}: {first} for the families and "
            f"{community.sizes.max()} for one block row, got {tests}; lower family_tests"
        )
    compressed = constant_column_weight(key, families, first, weight) if first < families else None
    return block_design(community, rows, compressed)


def _whole_families(community: Community, design: Design) -> Design:
    check_design(design)
    if design.n_members != community.n_families:
        raise UsageError(
            f"family_design must have one column per family ({community.n_families}), "
            f"got {design.n_members}"
        )
    if not overflow_size(design):
        return from_slots(slots_of(design)[:, community.labels], design.n_tests)
    if is_traced(design):
        raise UsageError("a traced family_design must have a constant column weight")
    return Design.from_matrix(design.to_scipy().tocsc()[:, np.asarray(community.labels)])
