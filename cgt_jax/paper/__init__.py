"""The experiments of the paper and its appendix. ``docs/reproduction.md`` gives the method."""

from collections.abc import Callable

from cgt_jax.paper import counts, one_round
from cgt_jax.paper.counts import Effort, Row

EXPERIMENTS: dict[str, Callable[[Effort], list[Row]]] = {
    "tests": counts.mean_tests,
    "error-vs-p": one_round.error_against_p,
    "error-vs-tests": one_round.error_against_tests,
    "noisy": one_round.noisy,
    "asymmetric": counts.asymmetric,
    "representatives": counts.representatives,
    "any-fp": counts.any_false_positive,
}
