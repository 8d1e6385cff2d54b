"""Rotas and users' policies, against counts by hand and a simulator in NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import cgt_jax as cgt
from benchmarks import screening_baseline
from cgt_jax import adaptive, screening
from cgt_jax.adaptive import Dorfman, Individual
from cgt_jax.assays.ct.assay import read_wells
from cgt_jax.base.pytree import pytree
from cgt_jax.screening import Epidemic, LinearCourse, Programme, Rota, run

pytestmark = pytest.mark.unoptimised

HOMES = cgt.Community.from_labels(np.random.default_rng(0).integers(0, 24, 61))
PCR = cgt.CtAssay(noise=0.04, limit=35.4, failure=0.0)


def steady(initial, level=5.0, hazards=None):
    """Infections whose load stays the same for 30 days."""
    hazards = np.zeros((len(initial),) * 2) if hazards is None else hazards
    return Epidemic(hazards, initial, course=LinearCourse([level] * 2, [(30, 30)], latent=0.0))


@pytest.mark.parametrize(
    ("delay", "tests", "isolated"),
    [
        (0, [4, 1, 1, 4, 1, 1, 4, 1], [1] * 8),
        # The case is sampled on days 0 to 2, and each result starts the isolation again.
        (2, [4, 4, 4, 1, 1, 1, 1, 4], [0, 0, 1, 1, 1, 1, 1, 0]),
    ],
)
def test_results_arrive_and_isolation_ends(key, delay, tests, isolated):
    outcome = run(
        key, steady([0, 1, 0]), Rota(1, Dorfman(3)), days=8, runs=2, isolation=3, delay=delay
    )
    assert outcome.tests.tolist() == [tests] * 2 and outcome.isolated.tolist() == [isolated] * 2


def test_the_isolated_neither_infect_nor_are_infected(key):
    def infections(false_negative, false_positive, isolation):
        noise, epidemic = (
            cgt.Noise(false_negative, false_positive),
            steady([1, 0], 5, 1e9 * np.eye(2, k=-1)),
        )
        return run(key, epidemic, Rota(1, Individual()), noise, 3, 1, isolation).infections.sum()

    # The case is found; only the contact is, falsely; nobody is; and the case does not isolate.
    settings = jnp.array([0.0, 1, 1, 0]), jnp.array([0.0, 1, 0, 0]), jnp.array([5, 5, 5, 0])
    assert jax.jit(jax.vmap(infections))(*settings).tolist() == [1, 1, 2, 2]


@pytree
class OwnCt(cgt.CtAssay):
    """A subclass goes through ``simulate_loads``."""


@pytest.mark.parametrize("kind", [cgt.CtAssay, pytest.param(OwnCt, marks=pytest.mark.slow)])
def test_a_ct_assay_reads_the_load_diluted_by_those_present(key, kind):
    """The threshold of a Ct of 35.4 is a mean load of 24,834, whatever the assay's own mean."""
    for mean in (18.0, 30.0):
        assay = kind(mean, noise=0.0, limit=35.4, failure=0.0)
        for load, found in ((4 * 24_900, 1), (4 * 24_800, 0)):
            epidemic = steady([1, 0, 0, 0], np.log10(load))
            outcome = run(key, epidemic, Rota(1, Dorfman(5)), assay, days=1, runs=1)
            assert (int(outcome.isolated[0, 0]), int(outcome.tests[0, 0])) == (found, 1 + 4 * found)


def test_wells_fail_and_have_noise(key):
    assay, total = cgt.CtAssay(30.0, noise=1.0, limit=32.5, failure=0.3), jnp.ones(20_000)
    ct = read_wells(*jax.random.split(key), assay, total, 4 * total)
    positive = jnp.isfinite(ct)
    assert positive.mean() == pytest.approx(0.7 * stats.norm.cdf(0.5), abs=0.01)
    assert stats.kstest(ct[positive], stats.truncnorm(-np.inf, 0.5, 32).cdf).pvalue > 0.01


def turns(rota, key):
    state = rota.start(key, Programme(61, None, jnp.int32(14), 0))
    days = [rota.choose(state, jnp.int32(day), jnp.ones(61, bool))[1] for day in range(4, 8)]
    return [[x for x in day.people.tolist() if x >= 0] for day in days]


def test_everybody_has_one_turn_and_households_share_it(key):
    random = turns(Rota(4, Dorfman(5)), key)
    assert random != turns(Rota(4, Dorfman(5)), jax.random.key(1)) and random[0] != sorted(
        random[0]
    )
    together = turns(Rota(4, Dorfman(5, community=HOMES)), key)
    assert [*map(sorted, together)] == turns(Rota(4, adaptive.BinarySplitting(), HOMES), key)
    assert sum(len({*HOMES.labels[share]}) for share in together) == HOMES.n_families
    for shares in (random, together):
        assert sorted(sum(shares, [])) == [*range(61)]  # noqa: RUF017
        assert sorted(map(len, shares)) == [15, 15, 15, 16]


def test_a_household_is_in_one_pool(key):
    homes = cgt.Community.from_labels(np.arange(24) % 8)  # of three, who are not neighbours
    epidemic, rota = steady(homes.labels == 5), Rota(2, Dorfman(7, community=homes), homes)
    assert sorted(run(key, epidemic, rota, days=2, runs=1).tests[0].tolist()) == [2, 2 + 6]


MODEL = cgt.ProbabilisticModel(HOMES, 0.1, 0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "assay"),
    [
        (adaptive.Hierarchical((8, 4, 1), community=HOMES), None),
        (adaptive.ArrayTesting(3, 4, community=HOMES), PCR),
        (adaptive.BinarySplitting(), PCR),
        (adaptive.AcrossFamilies(HOMES), PCR),
        (adaptive.CommunityAdaptive(HOMES, 2), None),
        (adaptive.PriorAware(MODEL), None),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_strategy_without_errors_gives_the_same_epidemic(key, strategy, assay):
    strong = LinearCourse([9, 9], [(5, 9)])
    epidemic = Epidemic.from_groups(HOMES, 0.3, initial=0.1, outside=0.02, course=strong)
    alone, pooled = (
        run(key, epidemic, Rota(3, x, HOMES), y, days=12, runs=4, delay=1)
        for x, y in ((Individual(), None), (strategy, assay))
    )
    chex.assert_trees_all_equal(alone._replace(tests=0), pooled._replace(tests=0))
    assert alone.isolated.sum() > 100 and (alone.tests != pooled.tests).any()


def test_against_a_simulator_in_numpy(key):
    homes, random = cgt.Community.from_sizes([5] * 60), np.random.default_rng(0)
    others = np.triu(random.random((300, 300)) < 0.02, 1)
    hazards = 0.02 * (others + others.T) + 0.2 * (homes.labels[:, None] == homes.labels)
    pools = screening_baseline.household_pools(homes.labels, 6, 10)
    expected = screening_baseline.run(
        0, sparse.csr_array(hazards), pools, initial=0.05, days=50, runs=400
    )
    rota = Rota(6, Dorfman(10, community=homes))
    ours = run(key, Epidemic(hazards, 0.05), rota, PCR, days=50, runs=400)
    for counts, reference in zip(ours, expected, strict=False):
        np.testing.assert_allclose(
            np.cumsum(counts, 1).mean(0), reference.cumsum(1).mean(0), rtol=0.05
        )


class Follow:
    """Tests one person, and then whoever has the next number after each case that is found."""

    def __init__(self, first):
        self.first = first

    def start(self, key, programme):
        return jnp.int32(self.first)

    def choose(self, person, day, present):
        return person, screening.Testing(Individual(), jnp.stack([person, -1]))

    def update(self, person, tested, positive):
        return person + (tested & positive).sum(dtype=jnp.int32)


def test_a_users_policy(key):
    policy, epidemic = Follow(0), steady([1, 1, 0, 1])
    assert run(key, epidemic, policy, days=4, runs=1).isolated.tolist() == [[1, 2, 2, 2]]
    policy.first = 3
    with pytest.raises(ValueError, match="not one of 0 to 3"):
        run(key, epidemic, policy, days=4, runs=1)


@pytest.mark.slow
def test_in_double_precision(key):
    with jax.enable_x64(True):
        for policy in (
            Rota(1, Dorfman(3)),
            screening.Targeted(cgt.Community.from_sizes([3]), 1, 3),
        ):
            outcome = run(key, steady([0, 1, 0], 7.0), policy, PCR, days=2, runs=2)
            assert outcome.tests.tolist() == [[4, 1]] * 2


@pytest.mark.parametrize(
    ("policy", "assay", "message"),
    [
        (lambda: Rota(0, Individual()), None, "every must be"),
        (lambda: Rota(2, Dorfman), None, "strategy must be an instance"),
        (lambda: Dorfman(3), None, "goes inside a Rota"),
        (lambda: Rota(2, Dorfman(3), HOMES), None, "61 members, but the epidemic has 3 people"),
        (lambda: Rota(2, Dorfman(3, community=HOMES)), None, "the strategy's community has 61"),
        (lambda: Rota(2, adaptive.PriorAware(MODEL)), None, "is for 61 members"),
        (lambda: Rota(2, Individual()), "pcr", "assay must be a Noise"),
        (lambda: Rota(2, Individual()), cgt.Noise([0.1, 0.2]), "assay must have scalar rates"),
        (lambda: screening.Targeted(HOMES, 2, 5), None, "61 members, but the epidemic has 3"),
        (lambda: screening.Targeted(HOMES, 0, 5), None, "pools must be"),
        (
            lambda: screening.Targeted(HOMES, 2, 5, model=steady([1])),
            None,
            "the model has 1 people",
        ),
    ],
)
def test_bad_policies_are_named(key, policy, assay, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(key, steady([0, 1, 0]), policy(), assay, days=2, runs=1)
