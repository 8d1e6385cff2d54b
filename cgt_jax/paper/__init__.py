"""The experiments of the paper and its appendix. ``docs/reproduction.md`` gives the method."""

from collections.abc import Callable

from cgt_jax.paper import adaptive, formulas, one_round
from cgt_jax.paper.setup import Effort, Row

EXPERIMENTS: dict[str, Callable[[Effort], list[Row]]] = {
    "tests": adaptive.mean_tests,
    "error-vs-p": one_round.error_against_p,
    "error-vs-tests": one_round.error_against_tests,
    "noisy": one_round.noisy,
    "asymmetric": adaptive.asymmetric,
    "representatives": formulas.representatives,
    "any-fp": formulas.any_false_positive,
}
