"""The paper's bounds and formulas. ``docs/paper.md`` maps each to its theorem or lemma.

Concrete rates give float64 NumPy values. Traced rates give JAX values, so the formulas of model II
work under ``jit``, ``vmap`` and ``grad``.
"""

from cgt_jax.theory.blocks import (
    any_false_positive,
    any_false_positive_paper,
    error_rate,
    error_rate_bound,
    fewest_block_rows,
    joint_probability,
)
from cgt_jax.theory.bounds import (
    best_representatives,
    counting_bound,
    expected_tests,
    heavy_fraction,
    lower_bound,
    tests_until_healthy,
)
from cgt_jax.theory.protocols import Characteristics, array_testing, hierarchical

__all__ = [
    "Characteristics",
    "any_false_positive",
    "any_false_positive_paper",
    "array_testing",
    "best_representatives",
    "counting_bound",
    "error_rate",
    "error_rate_bound",
    "expected_tests",
    "fewest_block_rows",
    "heavy_fraction",
    "hierarchical",
    "joint_probability",
    "lower_bound",
    "tests_until_healthy",
]
