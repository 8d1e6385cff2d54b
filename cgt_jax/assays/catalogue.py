"""The built-in assays."""

from __future__ import annotations

from cgt_jax.assays.binary import Noise
from cgt_jax.assays.counts import CountAssay, ThresholdAssay
from cgt_jax.assays.ct.assay import CtAssay

ASSAYS: list[type] = [Noise, ThresholdAssay, CountAssay, CtAssay]
"""A sweep's ``[noise]`` table builds the last of these that takes one of its keys, and has all that
it needs."""

NAMED = {"yes-or-no": Noise, "threshold": ThresholdAssay, "count": CountAssay, "ct": CtAssay}
"""For the key ``assay``, which overrules that."""
