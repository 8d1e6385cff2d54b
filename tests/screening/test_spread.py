"""An epidemic without testing, against closed forms."""

import dataclasses
from math import comb

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import cgt_jax as cgt
from cgt_jax.screening import Epidemic, LinearCourse, run
from cgt_jax.screening.epidemic import exposure
from cgt_jax.screening.sparse import SparseMatrix

pytestmark = pytest.mark.unoptimised


def final_sizes(others, hazard):
    """Ball's (1986) triangular equations, for one index case and the default infectious period."""

    def escapes(rate):  # E exp(-rate x the period), which is a sum of four uniform phases
        phases = np.array([(3, 5), (1, 3), (7, 10), (5, 6)])
        return np.prod(-np.diff(np.exp(-rate * phases)) / (rate * np.diff(phases))) if rate else 1

    chances = []
    for j in range(others + 1):
        escape = escapes(hazard * (others - j))
        earlier = sum(
            comb(others - k, j - k) * p / escape ** (k + 1) for k, p in enumerate(chances)
        )
        chances.append((comb(others, j) - earlier) * escape ** (j + 1))
    return chances


def test_the_final_size_in_a_household(key):
    epidemic = Epidemic(0.03 * (1 - np.eye(4)), initial=[1, 0, 0, 0])
    sizes = np.sum(run(key, epidemic, days=100, runs=20_000).infections, 1)
    np.testing.assert_allclose(np.bincount(sizes)[1:] / 20_000, final_sizes(3, 0.03), atol=0.01)


def test_infection_from_outside_and_at_the_start(key):
    epidemic = Epidemic(sparse.csr_array((4, 4)), [0, 0.2, 0.4, 0.6], outside=[0.1, 0.1, 0.0, 0.3])
    infected = np.cumsum(run(key, epidemic, days=100, runs=20_000).infections, 1).mean(0)
    escaped = (1 - epidemic.initial) * np.exp(-np.arange(1, 101)[:, None] * epidemic.outside)
    np.testing.assert_allclose(infected, 4 - escaped.sum(1), atol=0.02)


@pytest.mark.parametrize(("latent", "days"), [(1.0, [0, 0, 1, 2]), (2.0, [0, 1, 3, 5])])
def test_a_hazard_runs_from_column_to_row_after_the_latent_days(key, latent, days):
    chain = np.diag([1e9] * 3, -1)  # to person k + 1 from person k
    forwards = Epidemic(chain, [1, 0, 0, 0], course=LinearCourse(latent=latent))
    assert (
        run(key, forwards, days=8, runs=16).infections == np.bincount(days, minlength=8)[None]
    ).all()
    backwards = dataclasses.replace(forwards, initial=[0, 0, 0, 1])
    assert (run(key, backwards, days=8, runs=16).infections.sum(1) == 1).all()


def test_no_infectious_day_is_lost_without_a_latent_period(key):
    brief = LinearCourse([3, 3], [(0.7, 0.7)], latent=0.0)
    chain = Epidemic(np.diag([1.0, 1.0, 0.0], -1), [1, 0, 0, 0], course=brief)
    passed_on = 1 - np.exp(-0.7)
    mean = run(key, chain, days=4, runs=8000).infections.sum(1).mean()
    assert mean == pytest.approx(1 + passed_on + passed_on**2, abs=0.03)


def test_the_default_load(key):
    course, ages = LinearCourse(), np.linspace(0, 26, 500, dtype=np.float32)
    ends = np.array(course.draw(key, 500))
    phases = np.diff(ends, axis=0, prepend=0)
    np.testing.assert_allclose(phases.min(1), [1, 3, 1, 7, 5], atol=0.05)
    np.testing.assert_allclose(phases.max(1), [1, 5, 3, 10, 6], atol=0.05)
    expected = [
        10 ** np.interp(age, [0, *corners], [0, 3, 6, 6, 3, 3], right=-np.inf)
        for age, corners in zip(ages, ends.T, strict=True)
    ]
    np.testing.assert_allclose(
        course.load([*jnp.array(ends)], jnp.array(ages)), expected, rtol=1e-4
    )


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_sparse_product(platform):
    random = np.random.default_rng(0)
    dense = random.random((40, 300)) * (
        random.random((40, 300)) < np.linspace(0, 1, 40)[:, None] ** 3
    )
    entries, vectors = sparse.coo_array(dense), random.random((5, 300), np.float32)
    order = random.permutation(entries.nnz)
    matrix = SparseMatrix.of(
        entries.row[order], entries.col[order], entries.data[order], dense.shape
    )
    product = jax.jit(lambda weights, x: matrix.pattern.run(platform, weights, x))
    np.testing.assert_allclose(product(matrix.weights, vectors), vectors @ dense.T, rtol=1e-5)


def hazards_of(epidemic):
    return np.array(exposure(epidemic, jnp.eye(epidemic.n_people))).T * (1 - np.eye(4))


def test_hazards_from_groups_and_from_contacts():
    groups = cgt.Groups.from_labels({"home": [1, 1, 2, 2], "class": ["a", "a", "a", None]})
    expected = [[0, 0.6, 0.1, 0], [0.6, 0, 0.1, 0], [0.1, 0.1, 0, 0.5], [0, 0, 0.5, 0]]
    epidemic = Epidemic.from_groups(groups, {"class": 0.1, "home": 0.5})
    np.testing.assert_allclose(hazards_of(epidemic), expected, rtol=1e-6)
    homes = cgt.Community.from_sizes([2, 1, 1])
    expected = [[0, 100 / 11, 1 / 11, 0], [10, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]]
    epidemic = Epidemic.from_contacts([(0, 1), (2, 0)], homes, scale=5)
    np.testing.assert_allclose(hazards_of(epidemic), expected, rtol=1e-6)


def test_vmap_sweeps_rates_in_one_program_and_flags_bad_ones(key, compilations):
    groups = cgt.Groups.from_labels({"home": np.arange(24) // 3, "class": np.arange(24) % 4})

    def outcome(rate, initial, runs=6):
        epidemic = Epidemic.from_groups(groups, {"home": 0.1, "class": rate}, initial=initial)
        return run(key, epidemic, days=30, runs=runs)

    swept = jax.vmap(outcome)(jnp.array([0.0, 0.05, -0.1, 0.1]), jnp.array([0.2, 0.2, 0.2, 1.5]))
    assert swept.valid.all(1).tolist() == swept.valid.any(1).tolist() == [True, True, False, False]
    assert swept.infections[0].sum() < swept.infections[1].sum()
    # A run does not depend on how many others there are.
    chex.assert_trees_all_equal(swept.infections[1], outcome(0.05, 0.2, runs=40).infections[:6])
    others = jnp.array([0.3] * 4)
    compilations()
    jax.vmap(outcome)(others, others), outcome(0.01, 0.5, runs=40)
    assert not compilations()


class Constant:
    """A user's course, which is no pytree."""

    def __init__(self, per_day):
        self.per_day = per_day

    def draw(self, key, people):
        return {"days": jax.random.exponential(key, (people, 2))}

    def load(self, drawn, age):
        return jnp.ones_like(age)

    def infectious_days(self, drawn, age):
        return self.per_day * jnp.minimum(age, drawn["days"].sum(1))


@pytest.mark.slow
def test_a_users_course_is_followed_as_it_changes(key):
    course = Constant(1.0)
    epidemic = Epidemic([[0, 0], [1.0, 0]], [1, 0], course=course)
    for course.per_day in (1.0, 0.25):
        mean = run(key, epidemic, days=20, runs=4000).infections.sum(1).mean()
        assert mean == pytest.approx(2 - (1 + course.per_day) ** -2, abs=0.025)  # a gamma period
    course.per_day = np.nan
    with pytest.raises(ValueError, match="a course gave a load or infectious days"):
        run(key, epidemic, days=20, runs=4000)


def test_a_course_that_gives_a_rate_for_a_total_is_refused(key):
    class DailyRate(Constant):
        def infectious_days(self, drawn, age):
            return jnp.where((age > 2) & (age < 8), 1.0, 0.0)

    with pytest.raises(ValueError, match="running total"):
        run(key, Epidemic([[0, 0], [1.0, 0]], [1, 0], course=DailyRate(1.0)), days=20, runs=2)


HOMES = cgt.Community.from_sizes([2, 1])
GROUPS = cgt.Groups.from_labels({"home": [1, 1, 2], "class": [1, 2, 2]})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Epidemic(sparse.csr_array([[0, -1.0], [0, 0]])),
            r"not negative, got -1.0 at \[0, 1",
        ),
        (lambda: Epidemic([[0, np.nan], [0, 0]]), "finite"),
        (lambda: Epidemic(sparse.csr_array((2, 3))), r"square.*\(2, 3\)"),
        (lambda: Epidemic("contacts.csv"), "hazards must be numeric"),
        (lambda: jax.jit(Epidemic)(jnp.eye(2)), "use scale"),
        (lambda: Epidemic(np.eye(2), initial=5), r"initial must be in \[0, 1\]"),
        (lambda: Epidemic(np.eye(2), initial=[0.1] * 3), "each of the 2 people"),
        (lambda: Epidemic(np.eye(2), outside=-1), "outside must be"),
        (lambda: Epidemic(np.eye(2), scale=[1, 2]), "use jax.vmap"),
        (lambda: Epidemic(np.eye(2), course=LinearCourse), "course must be"),
        (lambda: Epidemic.from_groups(GROUPS, {"home": 1}), "exactly the kinds"),
        (lambda: Epidemic.from_groups(GROUPS, {"home": 1, "class": -1}), r"rates\['class'\]"),
        (lambda: Epidemic.from_groups(HOMES, {"home": 1}), "one number"),
        (lambda: Epidemic.from_contacts([(0, 3)], HOMES), "among the people 0 to 2, got 3"),
        (lambda: Epidemic.from_contacts([(1, 1)], 3), "two different people"),
        (lambda: Epidemic.from_contacts([(0, 1), (1, 0)], 3), "listed once"),
        (lambda: Epidemic.from_contacts([(0, 1)], 3, weights=[0]), "weights must be above 0"),
        (lambda: LinearCourse(levels=[0, 6]), "one more entry"),
        (lambda: LinearCourse([0, 1e6], [(1, 2)]), "log10"),
        (lambda: LinearCourse([0, 6], [(2, 1)]), "the fewest days and then the most"),
        (lambda: run(jax.random.key(0), np.eye(2)), "epidemic must be an Epidemic"),
        (lambda: run(jax.random.key(0), Epidemic(np.eye(2)), days=0), "days must be"),
        (lambda: run(jax.random.key(0), Epidemic(np.eye(2)), delay=-1), "delay must be"),
        (lambda: run(jax.random.key(0), Epidemic(np.eye(2)), isolation=1.5), "isolation must be"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_isolation_does_not_keep_out_infections_from_outside(key):
    """Every test is falsely positive, so everybody is away from the first day."""
    epidemic = Epidemic.from_groups(cgt.Community.from_sizes([4] * 6), 0.0, initial=0, outside=0.1)
    daily = cgt.screening.Rota(1, cgt.adaptive.Individual())
    outcome = run(key, epidemic, daily, cgt.Noise(0.0, 1.0), days=10, runs=64, isolation=30)
    assert (outcome.isolated == 24).all()
    assert outcome.infections.sum(1).mean() / 24 == pytest.approx(1 - np.exp(-1), abs=0.04)
