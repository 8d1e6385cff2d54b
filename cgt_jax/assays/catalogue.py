"""The built-in assays."""

from __future__ import annotations

from cgt_jax.assays.binary import Noise
from cgt_jax.assays.ct.assay import CtAssay

ASSAYS: list[type] = [Noise, CtAssay]
"""A sweep's ``[noise]`` table builds the last of these that takes one of its keys."""
