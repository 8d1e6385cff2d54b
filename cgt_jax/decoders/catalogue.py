"""The built-in decoders."""

from collections.abc import Callable

from cgt_jax.bp.decoder import LBP
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.decoders.auto import Auto
from cgt_jax.decoders.classic import COMP, DD, SCOMP
from cgt_jax.decoders.exact import Exact
from cgt_jax.decoders.likeliest import MAP
from cgt_jax.decoders.mcmc import MCMC
from cgt_jax.pooling.posterior import NAMES

DECODERS: dict[str, Callable[..., object]] = {
    "lbp": LBP,
    "lbp-paper": LBP.paper,
    "lbp-fast": LBP.fast,
    "family-bp": FamilyBP,
    "family-bp-fast": FamilyBP.fast,
    "comp": COMP,
    "dd": DD,
    "scomp": SCOMP,
    "exact": Exact,
    "mcmc": MCMC,
    "map": MAP,
    "auto": Auto,
}
"""By their names in sweeps."""

ALTERNATIVES = {f"{type(x).__name__}()": x for x in (FamilyBP(), LBP(), MCMC())}
"""Those that an error message suggests, if they support what another decoder has refused."""


def name_of(decoder: object) -> str | None:
    """The name of a built-in decoder's class; ``None`` for any other decoder."""
    # A user may have added decoders of their own to the catalogue.
    return next((name for name in NAMES if DECODERS.get(name) is type(decoder)), None)
