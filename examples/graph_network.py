"""A small graph network learns how infectious each contact is, from pooled results alone.

Every example has a contact graph of its own, so the graphs are data: one program serves all steps.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

import cgt_jax as cgt

PEOPLE, PAIRS, GRAPHS, BATCH, OUTBREAKS, WIDTH = 60, 50, 256, 8, 16, 16
STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 300
design = cgt.encoders.doubly_regular(jax.random.key(0), PEOPLE, 40, 2)
noise = cgt.Noise(0.05, 0.01)

# Each graph has the hours of its contacts, and says who is vaccinated.
rng = np.random.default_rng(0)
every_pair = np.transpose(np.triu_indices(PEOPLE, 1))
pairs = np.stack([rng.choice(every_pair, PAIRS, replace=False) for _ in range(GRAPHS)])
hours = rng.uniform(0, 4, (GRAPHS, PAIRS)).astype(np.float32)
vaccinated = (rng.random((GRAPHS, PEOPLE)) < 0.4).astype(np.float32)
protected = np.take_along_axis(vaccinated[..., None], pairs, 1).sum(-1)
true_chances = -np.expm1(-0.3 * hours * 0.4**protected)


def model_of(pairs: Array, chances: Array) -> cgt.ContactModel:
    return cgt.ContactModel.from_pairs(PEOPLE, pairs, chances, initial=0.05)


def simulate(key: Array, pairs: Array, chances: Array) -> Array:
    people, tests = jax.random.split(key)
    return cgt.measure(tests, design, model_of(pairs, chances).sample(people, OUTBREAKS), noise)


def network(weights: PyTree, pairs: Array, hours: Array, vaccinated: Array) -> Array:
    """People hear from their contacts, and then each pair is scored from its two people."""
    heard = jnp.zeros(PEOPLE).at[pairs].add(hours[:, None] / 8)
    people = jnp.tanh(jnp.stack([vaccinated, heard], 1) @ weights["people"])
    hidden = jnp.tanh(people[pairs].sum(1) + (hours[:, None] / 2 - 1) @ weights["hours"])
    return jax.nn.sigmoid(hidden @ weights["out"] + weights["bias"])


def loss(weights: PyTree, graphs: PyTree, results: Array) -> Array:
    def one(graph: PyTree, results: Array) -> Array:
        model = model_of(graph[0], network(weights, *graph))
        decoder = cgt.LBP(30, 0.01)
        return cgt.log_likelihood(design, results, model, noise, decoder, with_converged=True)[
            0
        ].mean()

    return -jax.vmap(one)(graphs, results).mean()


@jax.jit
def step(weights: PyTree, state: PyTree, graphs: PyTree, results: Array) -> PyTree:
    updates, state = optimizer.update(jax.grad(loss)(weights, graphs, results), state)
    return optax.apply_updates(weights, updates), state


def error(weights: PyTree) -> float:
    graphs = map(jnp.asarray, (pairs, hours, vaccinated))
    chances = jax.vmap(network, (None, 0, 0, 0))(weights, *graphs)
    return float(jnp.abs(chances - true_chances).mean())


keys = jax.random.split(jax.random.key(1), GRAPHS)
results = np.asarray(jax.jit(jax.vmap(simulate))(keys, pairs, true_chances))
shapes = {"people": (2, WIDTH), "hours": (1, WIDTH), "out": (WIDTH,), "bias": ()}
weights = {name: jnp.float32(0.3 * rng.normal(size=shape)) for name, shape in shapes.items()}
optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))
state = optimizer.init(weights)
for _ in range(STEPS):
    chosen = rng.choice(GRAPHS, BATCH, replace=False)
    graphs = pairs[chosen], hours[chosen], vaccinated[chosen]
    weights, state = step(weights, state, graphs, results[chosen])

constant = np.abs(true_chances - np.median(true_chances)).mean()
print(
    f"mean error in a contact's chance: {error(weights):.3f}; the best constant has {constant:.3f}"
)
