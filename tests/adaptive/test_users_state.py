"""``adaptive.run`` runs a user's part as it is now, wherever its state lies."""

import types

import jax
import jax.numpy as jnp
import numpy as np

import cgt_jax as cgt


class Kit:
    def __init__(self):
        self.detects = np.ones(2000, bool)


class Assay:
    """Its ``repr``, and that of its attributes, never change."""

    def __init__(self):
        self.kit = Kit()

    def simulate(self, key, design, infected):
        return (cgt.sum_to_pools(design, infected) > 0) & jnp.asarray(self.kit.detects)[1000]

    def log_likelihoods(self, design, readings):
        return cgt.Noise(0.5).log_likelihoods(design, readings)


def found(strategy, assay=None):
    return cgt.adaptive.run(jax.random.key(0), strategy, [1] * 6, assay).calls.sum()


def test_a_change_in_the_middle_of_an_assays_array(compilations):
    assay = Assay()
    assert found(cgt.adaptive.Individual(), assay) == 6
    compilations()
    assert found(cgt.adaptive.Individual(), assay) == 6 and not compilations()
    assay.kit.detects[1000] = False
    assert found(cgt.adaptive.Individual(), assay) == 0


def test_an_assay_that_holds_a_traced_value():
    def with_kit(detects):
        assay = Assay()
        assay.kit.detects = jnp.full(2000, detects)
        return found(cgt.adaptive.Individual(), assay)

    assert jax.vmap(with_kit)(jnp.array([True, False])).tolist() == [6, 0]


def test_a_decoder_inside_a_built_in_strategy():
    state = types.SimpleNamespace(flagged=0)

    def decoder(design, evidence, model):
        calls = jnp.arange(6) < state.flagged
        return cgt.Posterior.from_calls(jnp.tile(calls, (len(evidence.positive), 1)))

    strategy = cgt.adaptive.Retest(cgt.IndependentModel(6, 0.1), [4, 2], weight=1, decoder=decoder)
    for state.flagged in (1, 4):
        assert found(strategy) == state.flagged
