"""Run by ``test_transformations.py`` in a process with four CPU devices."""

import re

import chex
import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import cgt_jax as cgt

key = jax.random.key(0)
model, noise = cgt.ProbabilisticModel(cgt.Community.from_sizes([3] * 8), 0.2, 0.7), cgt.Noise(0.1)
design = cgt.encoders.constant_column_weight(key, model, 12, 2)
infected = np.asarray(model.sample(key, 20))
results = np.asarray(cgt.measure(key, design, infected, noise))
decoder = cgt.LBP(6, blocks=1)


def decode(model, results):
    return cgt.decode(design, results, model, noise, decoder).members


def masked(model, results):
    return cgt.decode(design, results * 1.0, model, noise, decoder, mask=np.ones((20, 12))).members


def measure(model, infected):
    return cgt.measure(key, design, infected, noise)


def gradient(model, results):
    return jax.grad(lambda model: decode(model, results).sum())(model)


expected, slopes = decode(model, results), gradient(model, results)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("batch",), (kind,))
    sharding = NamedSharding(mesh, jax.P("batch"))
    with jax.set_mesh(mesh):
        for function, given, answer in (
            (decode, results, expected),
            (jax.vmap(decode, (None, 0)), results, expected),
            (masked, results, expected),
            (measure, infected, results),
            (gradient, results, slopes),
        ):
            given = jax.device_put(given, sharding)
            program = jax.jit(function).lower(model, given).compile()
            assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
            out = program(model, given)
            chex.assert_trees_all_close(*jax.device_get((out, answer)), rtol=1e-4, atol=1e-5)
            assert function is gradient or out.sharding.is_equivalent_to(sharding, 2)
    # With no mesh in context, and no jit.
    for function, given in ((decode, results), (measure, infected)):
        assert function(model, jax.device_put(given, sharding)).sharding.is_equivalent_to(
            sharding, 2
        )

specs = {"in_specs": (jax.P(), jax.P("batch")), "out_specs": jax.P("batch"), "mesh": mesh}
with jax.set_mesh(mesh):
    given, mapped = jax.device_put(results, sharding), jax.shard_map(decode, **specs)
    np.testing.assert_allclose(jax.jit(mapped)(model, given), np.asarray(expected), atol=1e-5)
    out = jax.jit(jax.grad(lambda model, results: mapped(model, results).sum()))(model, given)
    chex.assert_trees_all_close(*jax.device_get((out, slopes)), rtol=1e-4)
    perfect = jax.shard_map(lambda _, x: cgt.measure(key, design, x), **specs)
    hits = jax.jit(perfect)(None, jax.device_put(infected, sharding))
    np.testing.assert_array_equal(hits, infected @ design.to_scipy().T > 0)
