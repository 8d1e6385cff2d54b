"""What each built-in decoder can decode. ``docs/decoding.md`` has the table of their answers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from cgt_jax.assays.evidence import Traits
from cgt_jax.base.errors import UsageError
from cgt_jax.models.prior import Prior


class BuiltInDecoder:
    """It takes any batch axes, works out ``consistent`` itself, and declares its limits."""

    _traceable: ClassVar[bool] = True
    """Whether it works under ``jit``."""

    def _unsupported(self, traits: Traits, prior: Prior) -> str | None:
        """What it cannot decode of this assay and model, in words; ``None`` if it can."""
        return None

    @property
    def _label(self) -> str:
        """Its name in that refusal, with any setting that causes it."""
        return type(self).__name__


def is_traceable(decoder: object) -> bool:
    return not isinstance(decoder, BuiltInDecoder) or decoder._traceable  # noqa: SLF001


def supports(decoder: BuiltInDecoder, traits: Traits, prior: Prior) -> bool:
    return decoder._unsupported(traits, prior) is None  # noqa: SLF001


def require(
    decoder: BuiltInDecoder,
    traits: Traits,
    prior: Prior,
    others: Mapping[str, BuiltInDecoder] | None = None,
) -> None:
    """Raise unless the decoder supports these, and name those of the ``others`` that do."""
    if (what := decoder._unsupported(traits, prior)) is None:  # noqa: SLF001
        return
    instead = [name for name, other in (others or {}).items() if supports(other, traits, prior)]
    advice = f"; use {' or '.join(instead)}" if instead else ""
    raise UsageError(f"{decoder._label} does not support {what}{advice}")  # noqa: SLF001
