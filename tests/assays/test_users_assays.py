"""A user's assay and decoder, in ``decode`` and in sweeps."""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cgt_jax as cgt
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.bp.inputs import supports
from cgt_jax.decoders.catalogue import DECODERS

pytestmark = pytest.mark.unoptimised

DESIGN = cgt.Design.from_pools([[0, 1, 2], [2, 3], [4]], 5)
MODEL = cgt.IndependentModel(5, 0.2)
SPEC = {"trials": 128, "population": {"families": 8, "size": 3}, "model": {"q": 0.1, "p": 0.7}}
DESIGNED = {"design": "doubly-regular", "tests": 10, "weight": 2}


@dataclasses.dataclass
class Fading:
    fade: float = 0.1

    def noise(self, design):
        return cgt.Noise(1 - (1 - self.fade) ** design.pool_sizes.astype(float), 0.0)

    def simulate(self, key, design, infected):
        return self.noise(design).simulate(key, design, infected)

    def log_likelihoods(self, design, readings):
        return self.noise(design).log_likelihoods(design, readings)


class Gaussian:
    def simulate(self, key, design, infected):
        hit = cgt.sum_to_pools(design, infected) > 0
        return jnp.where(hit, 2.0, 0.0) + jax.random.normal(key, hit.shape)

    def log_likelihoods(self, design, readings):
        return tuple(jax.scipy.stats.norm.logpdf(readings, mean) for mean in (0.0, 2.0))


@pytest.mark.parametrize("decoder", [cgt.LBP(), cgt.LBP(kernel="portable"), cgt.Exact(), cgt.DD()])
@pytest.mark.slow
def test_an_assay_decodes_as_its_equivalent_noise(decoder):
    results, same = np.array([[1, 0, 1], [1, 1, 0]], bool), cgt.Noise([0.271, 0.19, 0.1])
    ours, theirs = (cgt.decode(DESIGN, results, MODEL, x, decoder) for x in (Fading(), same))
    chex.assert_trees_all_close(ours.members, theirs.members, atol=1e-5)


def test_graded_readings_have_their_closed_form():
    alone, readings = cgt.Design.from_matrix(np.eye(5)), np.array([-1, 0.5, 1, 3, np.nan])
    healthy, ill = 0.8 * stats.norm.pdf(readings[:4]), 0.2 * stats.norm.pdf(readings[:4], 2)
    arguments, mask = (alone, readings, MODEL, Gaussian()), [1, 1, 1, 1, 0]
    members = cgt.decode(*arguments, mask=mask).members
    np.testing.assert_allclose(members, [*ill / (ill + healthy), 0.2], rtol=1e-4)
    value = cgt.log_likelihood(*arguments, mask=mask)
    assert value == pytest.approx(np.log(ill + healthy).sum(), rel=1e-4)


def test_a_faulty_assay_is_named(key):
    class Faulty(Gaussian):
        def simulate(self, key, design, infected):
            return infected

        def log_likelihoods(self, design, readings):
            return jnp.log(readings), readings

    with pytest.raises(ValueError, match=r"Faulty\.simulate must give"):
        cgt.measure(key, DESIGN, np.ones(5), Faulty())
    with pytest.raises(ValueError, match=r"Faulty\.log_likelihoods must be a number"):
        cgt.decode(DESIGN, [1.0, -1.0, 1.0], MODEL, Faulty())


def test_sums_are_the_matrix_products_even_when_traced():
    matrix, values = DESIGN.to_scipy().toarray(), np.arange(10.0).reshape(2, 5)
    pools = jax.jit(cgt.sum_to_pools)(DESIGN, values)
    np.testing.assert_array_equal(pools, values @ matrix.T)
    np.testing.assert_array_equal(cgt.sum_to_members(DESIGN, pools), values @ matrix.T @ matrix)
    slopes = jax.grad(lambda x: cgt.sum_to_pools(DESIGN, x).sum())(values)
    np.testing.assert_array_equal(slopes[0], matrix.sum(0))


@pytest.mark.slow
def test_comp_from_scratch_and_a_custom_assay_in_a_sweep():
    def comp(design, evidence, model):
        return cgt.Posterior.from_calls(cgt.sum_to_members(design, evidence.negative) == 0)

    noise = {"custom": Fading, "fade": [0.0, 0.05]}
    rows = cgt.experiments.sweep(
        SPEC | {"noise": noise, "strategy": DESIGNED | {"decoder": [comp, "comp"]}}
    )
    counts = [(row["false_positives"], row["false_negatives"]) for row in rows]
    assert counts[0] == counts[1] and counts[2] == counts[3] and counts[0][1] == 0 < counts[2][1]
    assert (rows[2]["noise_custom"], rows[2]["fade"]) == ("Fading", 0.05)


@pytest.mark.slow
def test_assumed_noise_changes_the_decoder_and_not_the_tests():
    strategy = DESIGNED | {"assumed_false_negative": [0.3, 0.0]}
    strategies = [strategy, DESIGNED, strategy | {"decoder": "comp"}]
    rows = cgt.experiments.sweep(SPEC | {"noise": {"false_negative": 0.3}, "strategy": strategies})
    right, wrong, plain, *comp = ((x["false_negatives"], x["false_positives"]) for x in rows)
    assert right == plain and sum(right) < sum(wrong) and comp[0] == comp[1]


@pytest.mark.slow
def test_ct_settings_are_axes():
    noise = {"limit": [38, 21], "quantitative": [True, False]}
    rows = cgt.experiments.sweep(SPEC | {"noise": noise, "strategy": DESIGNED})
    assert rows[0]["error_rate"] < rows[1]["error_rate"] < rows[3]["error_rate"]


@pytest.mark.parametrize(
    ("noise", "strategy", "message"),
    [
        ({"limit": 38, "false_negative": 0.1}, DESIGNED, "does not go with"),
        ({"limt": 38}, DESIGNED, "did you mean 'limit'"),
        ({}, DESIGNED | {"assumed_limit": 30}, "assumed_limit"),
        ({}, {"algorithm": "individual", "assumed_false_negative": 0.1}, "assumes nothing"),
    ],
)
def test_sweeps_refuse_what_has_no_meaning(noise, strategy, message):
    with pytest.raises(ValueError, match=message):
        cgt.experiments.sweep(SPEC | {"noise": noise, "strategy": strategy})


class CountRule(NamedTuple):
    counts: jax.Array
    variance: float

    def weights(self, logits):
        chance = jax.nn.sigmoid(logits)
        return jnp.stack([chance, chance * (1 - chance)])

    def message(self, others):
        return (self.counts - others[0] - 0.5) / (others[1] + self.variance)


@dataclasses.dataclass
class Counter(cgt.AssayBase):
    spread: float = 0.5

    def simulate(self, key, design, infected):
        cases = cgt.sum_to_pools(design, infected).astype(float)
        return cases + self.spread * jax.random.normal(key, cases.shape)

    def log_likelihoods(self, design, readings):
        return tuple(jax.scipy.stats.norm.logpdf(readings, x, self.spread) for x in (0.0, 1.0))

    def pool_rule(self, design, readings):
        return CountRule(readings, self.spread**2)


def test_a_users_rule_counts_cases_and_is_exact_for_single_members():
    """The last pool is not run, and member 3 is in no other."""
    design = cgt.Design.from_pools([[0, 1], [2], [4], [2, 3]], 5)
    readings, mask = np.array([[2.0, 0.8, 0.1, np.nan], [1.0, 0.2, 1.5, np.nan]]), [1, 1, 1, 0]

    def members(spread):
        return cgt.decode(design, readings, MODEL, Counter(spread), mask=mask).members

    found, slopes = jax.jvp(members, (0.3,), (1.0,))
    odds = 0.25 * np.exp((readings[:, 1:3] - 0.5) / 0.09)
    np.testing.assert_allclose(found[:, [2, 4]], odds / (1 + odds), rtol=1e-4)
    np.testing.assert_allclose(found[:, 3], 0.2, rtol=1e-5)
    # Members 0 and 1 are in no other pool, so each sees the other at its prior of 0.2.
    odds = 0.25 * np.exp((readings[:, [0, 0]] - 0.2 - 0.5) / (0.2 * 0.8 + 0.09))
    np.testing.assert_allclose(found[:, :2], odds / (1 + odds), rtol=1e-4)
    chex.assert_tree_all_finite(slopes)


def test_a_rule_that_is_no_pytree_or_has_the_wrong_shape_is_named():
    class Faulty(Counter):
        def pool_rule(self, design, readings):
            return self.spread if self.spread < 1 else CountRule(np.ones(7), 1.0)

    for spread, message in ((0.5, "must give a pytree"), (2.0, "one value per test")):
        with pytest.raises(ValueError, match=rf"Faulty\.pool_rule.*{message}"):
            cgt.decode(DESIGN, [1.0, 0.0, 1.0], MODEL, Faulty(spread))


def test_the_manuals_table_is_what_the_decoders_declare():
    homes = cgt.Groups.from_labels({"home": [0, 0, 1, 1, 2], "class": [0, 1, 0, 1, 0]})
    cases = [(MODEL, x) for x in (cgt.CtAssay(), cgt.CountAssay(), Counter())]
    cases += [(cgt.OverlappingModel(homes, 0.1, 0.5), None), (cgt.IndependentModel(23, 0.1), None)]
    page = (Path(__file__).parents[2] / "docs" / "decoding.md").read_text()
    table = page.split("## What each decoder supports")[1].split("\n## ")[0]
    listed = set()
    for names, *answers in (x.split(" | ") for x in re.findall(r"^\| (`.*) \|$", table, re.M)):
        for name in re.findall("`(.*?)`", names):
            decoder = eval(name, {x: getattr(cgt, x) for x in cgt.__all__})
            declared = [supports(decoder, traits_of(y), x._prior()) for x, y in cases]
            assert declared == [answer == "yes" for answer in answers], name
            listed.add(type(decoder))
    assert listed == {x for x in DECODERS.values() if isinstance(x, type)}


@pytest.mark.parametrize("decoder", [cgt.FamilyBP(), cgt.MCMC(), cgt.Exact(), cgt.LBP.paper()])
def test_a_refusal_names_the_assay_and_a_decoder_that_takes_it(decoder):
    with pytest.raises(ValueError, match=r"does not support Counter; use LBP\(\)$"):
        cgt.decode(DESIGN, [1.0, 0.0, 1.0], MODEL, Counter(), decoder)


def test_the_default_warns_where_it_has_to_keep_lbp():
    twice = cgt.Design.stack(DESIGN, DESIGN)
    with pytest.warns(UserWarning, match="does not support Counter.*can miss a positive household"):
        jax.eval_shape(lambda: cgt.decode(twice, np.zeros(6), MODEL, Counter()))
