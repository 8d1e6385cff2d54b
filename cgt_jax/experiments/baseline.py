"""Comparing each cell's errors with those of its baseline, chunk by chunk."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.tally import CONFIDENCE, Tally, WithInterval

RATIO = "error_ratio", "error_ratio_low", "error_ratio_high"

Labels = Mapping[str, Any]


def baselines_of(
    given: Sequence[Labels], defaults: Sequence[Labels], wanted: Labels, linked: Collection[str]
) -> list[int | None]:
    """For each cell, the one with the ``wanted`` labels and otherwise its own; none for that one.

    Keys that are ``linked`` to those of ``wanted`` may differ, as may keys that only one cell has.
    """
    labels = [{**x, **y} for x, y in zip(defaults, given, strict=True)]
    found = {
        k: x for k, x in enumerate(given) if all(labels[k].get(n) == v for n, v in wanted.items())
    }
    # A cell that names the decoder comes before one that has it by default.
    found = {k: x for k, x in found.items() if {*wanted} <= {*x}} or found
    if not found:
        values = {name: sorted({str(x.get(name)) for x in labels}) for name in wanted}
        raise UsageError(f"no cell has the baseline {dict(wanted)}; the cells have {values}")
    free = {*wanted, *linked}
    matches: list[int | None] = []
    unmatched = []
    for k, own in enumerate(given):
        alike = [
            j for j, x in found.items() if all(own[n] == x[n] for n in own.keys() & x.keys() - free)
        ]
        if len(alike) > 1:
            alike = [j for j in alike if found[j].keys() - free == own.keys() - free]
        matches.append(alike[0] if len(alike) == 1 and k not in found else None)
        unmatched += [own] * (len(alike) != 1 and k not in found)
    if unmatched:
        warnings.warn(
            f"{len(unmatched)} cells, such as {unmatched[0]}, match no baseline or several, so "
            "have no "
            "ratio; name more keys in baseline",
            stacklevel=2,
        )
    return matches


def error_ratio(own: Tally, baseline: Tally) -> WithInterval:
    """The ratio of error rates over the chunks that both have, and its interval.

    Chunk k of both has the same populations, and pairs of chunks are independent. For the errors
    a and b with the totals A and B, the delta method gives

        Var log(A / B) = K / (K - 1) sum over the K chunks of (a / A - b / B)^2.

    Few chunks may show no difference by chance, so one more error on either side counts too.
    """
    count = min(own.chunks, baseline.chunks)
    (trials, errors, seen), (its_trials, its_errors, its_seen) = (
        np.array(x.by_chunk[:count], float).T for x in (own, baseline)
    )
    if not its_errors.sum():
        return None, None, None
    members = own.n_members * trials.sum() / (baseline.n_members * its_trials.sum())
    ratio = float(errors.sum() / its_errors.sum() / members)
    if not ratio:
        high, low = own.rate()[2], baseline.rate()[1]
        return 0.0, 0.0, high / low if high and low else None
    if count < 2:
        return ratio, None, None
    residuals = errors / errors.sum() - its_errors / its_errors.sum()
    variance = count / (count - 1) * residuals @ residuals + seen.sum() ** -2 + its_seen.sum() ** -2
    factor = math.exp(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * math.sqrt(variance))
    return ratio, ratio / factor, ratio * factor
