"""Staged protocols whose costs are published: each closed form beside a simulation."""

import jax

import cgt_jax as cgt

SETUPS = [
    (0.01, (10, 1), cgt.Noise(0.01, 0.01)),
    (0.0193, (30, 10, 1), None),
    (0.0193, (16, 4, 1), None),
]

for prevalence, sizes, noise in SETUPS:
    exact = cgt.theory.hierarchical(prevalence, sizes, noise)
    infected = cgt.IndependentModel(2400, prevalence).sample(jax.random.key(0), (1000,))
    outcome = cgt.adaptive.run(jax.random.key(1), cgt.adaptive.Hierarchical(sizes), infected, noise)
    print(
        f"{sizes}: {exact.tests:.4f} tests a person (simulated {outcome.tests.mean() / 2400:.4f}), "
        f"sensitivity {exact.sensitivity:.4f} (simulated {outcome.calls[infected].mean():.4f})"
    )
