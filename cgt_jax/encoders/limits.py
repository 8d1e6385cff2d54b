"""What a lab can pipette, and the designs that respect it."""

from __future__ import annotations

from dataclasses import dataclass

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError


@dataclass(frozen=True)
class Limits:
    """The most samples in a pool and the most pools for a sample; ``None`` for no limit."""

    pool_size: int | None = None
    pools_per_sample: int | None = None

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if limit is not None:
                checks.integer(name, limit, low=1)

    def fewest_tests(self, n: int) -> int:
        return -(-n // (self.pool_size or n))

    def most_weight(self, n: int, tests: int) -> int:
        """The most pools that each of ``n`` samples can be in, with pools of equal size."""
        if tests < self.fewest_tests(n):
            raise UsageError(
                f"{tests} pools of at most {self.pool_size} hold {tests * (self.pool_size or n)} "
                f"samples, but there are {n}; allow at least {self.fewest_tests(n)} tests, or "
                f"pools of {-(-n // tests)}"
            )
        return min(tests, self.pools_per_sample or tests, tests * (self.pool_size or n) // n)
