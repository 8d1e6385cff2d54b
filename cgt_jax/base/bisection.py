"""The search by which sweeps and the planner find the fewest tests that are enough."""

import math
from collections.abc import Generator


def bisection(too_few: float, enough: int, precision: float = 0.0) -> Generator[int, bool, int]:
    """Yields numbers to try, is sent whether each is enough, and returns the least that was.

    It halves the range's logarithm, and stops once the ends are within ``precision`` of each other.
    """
    while enough > (1 + precision) * too_few + 1:
        middle = round(math.sqrt(max(too_few, 1) * enough))
        middle = min(max(middle, math.floor(too_few) + 1), enough - 1)
        if (yield middle):
            enough = middle
        else:
            too_few = middle
    return enough
