"""One plate for all small cases, so that they share a few compiled programs.

A case is padded with members who cannot be infected, pools that are not run, and copies of its
populations. Its design, families, rates, mask and the decoder's settings are then all data.
"""

import functools

import jax
import numpy as np

import cgt_jax as cgt

MEMBERS, POOLS, FAMILIES, POPULATIONS = 14, 12, 7, 16


def decode(matrix, results, model, noise=None, decoder=None, mask=True):
    """``cgt.decode``, in NumPy.  Only model II and independence get more members."""
    posterior = _on_the_plate(cgt.decode, matrix, results, model, noise, decoder, mask)
    n_members = np.shape(matrix)[1]
    return cgt.Posterior(
        posterior.member_logits[..., :n_members],
        np.asarray(posterior.family_logits)[..., : model.n_families],
        posterior.converged,
        posterior.consistent,
        posterior.iterations,
        decoder=posterior.decoder,
    )


def log_likelihood(matrix, results, model, noise=None, decoder=None, mask=True):
    return _on_the_plate(cgt.log_likelihood, matrix, results, model, noise, decoder, mask)


def _on_the_plate(function, matrix, results, model, noise, decoder, mask):
    tests, members = np.shape(matrix)
    grows = isinstance(model, cgt.ProbabilisticModel | cgt.IndependentModel)
    matrix = np.pad(
        np.asarray(matrix, bool), ((0, POOLS - tests), (0, grows * (MEMBERS - members)))
    )
    results = np.asarray(results)
    shape = results.shape[:-1]
    count = int(np.prod(shape))
    rows = -(-count // POPULATIONS) * POPULATIONS

    def padded(values, size, padded_size, dtype=np.float32):
        values = np.broadcast_to(values, (*shape, size)).reshape(count, size).astype(dtype)
        values = np.pad(values, ((0, 0), (0, padded_size - size)))
        return np.resize(values, (rows, padded_size)).reshape(-1, POPULATIONS, padded_size)

    kind = bool if isinstance(noise, cgt.Noise | None) else results.dtype
    data = {
        "results": padded(results, tests, POOLS, kind),
        "mask": padded(mask, tests, POOLS, bool),
    }
    if isinstance(noise, cgt.Noise | cgt.CountAssay | cgt.ThresholdAssay | None):
        data["assay"] = jax.tree.map(lambda x: padded(x, tests, POOLS), noise or cgt.Noise())
        noise = None
    labels = None
    if isinstance(model, cgt.ProbabilisticModel):
        further = np.minimum(model.n_families + np.arange(MEMBERS - members), FAMILIES - 1)
        labels = np.append(model.community.labels, further)
        assert labels.max() == FAMILIES - 1, "no family may be empty"
        data["rates"] = [padded(x, model.n_families, FAMILIES) for x in (model.q, model.p)]
        data["rates"].append(padded(1 if model.risk is None else model.risk, members, MEMBERS))
        model = None
    elif isinstance(model, cgt.IndependentModel):
        data["rates"], model = [padded(model.prevalence, members, MEMBERS)], None

    is_data = isinstance(decoder, cgt.LBP | cgt.FamilyBP)
    decoders = (None, decoder) if is_data else (decoder, None)
    parts = [
        jax.device_get(_run(function, *decoders, matrix, labels, model, noise, part))
        for k in range(rows // POPULATIONS)
        for part in [jax.tree.map(lambda x, k=k: x[k], data)]
    ]
    return jax.tree.map(
        lambda *x: np.concatenate(x)[:count].reshape(shape + x[0].shape[1:]), *parts
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(function, static_decoder, decoder, matrix, labels, model, noise, data):
    if labels is not None:
        community = cgt.Community.from_labels(labels, n_families=FAMILIES)
        model = cgt.ProbabilisticModel(community, *data["rates"])
    elif model is None:
        model = cgt.IndependentModel(MEMBERS, *data["rates"])
    inputs = cgt.Design.from_matrix(matrix), data["results"], model
    noise = noise or data["assay"]
    return function(*inputs, noise, decoder or static_decoder, mask=data["mask"])
