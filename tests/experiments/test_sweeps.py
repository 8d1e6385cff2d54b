import dataclasses

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.base import batch
from cgt_jax.experiments import sweep, tally
from cgt_jax.experiments.grid import expand
from cgt_jax.experiments.program import Program

SPEC = {
    "seed": 1,
    "trials": 300,
    "population": {"families": 12, "size": 4},
    "model": {"q": 0.1, "p": 0.7},
    "strategy": {"design": "constant-column-weight", "tests": 20, "decoder": "comp"},
}


def strategy(**settings):
    return SPEC | {"strategy": SPEC["strategy"] | settings}


@pytest.mark.slow
def test_rates_match_closed_forms_and_strategies_share_populations():
    blocks = {"design": "community-blocks", "tests": 24, "decoder": "comp"}
    spec = SPEC | {"trials": 4000, "strategy": [blocks, {"algorithm": "dorfman", "pool_size": 4}]}
    comp, dorfman = sweep(spec)
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([4] * 12), 0.1, 0.7)
    expected = [
        (comp, "error_rate", cgt.theory.error_rate(model, 3)),
        (comp, "any_false_positive_rate", cgt.theory.any_false_positive(model, 3)),
        (dorfman, "mean_tests", 12 + 48 * 0.1 * (1 - 0.3**4)),
    ]
    for row, name, value in expected:
        assert row[f"{name}_low"] < value < row[f"{name}_high"] < 1.2 * value
    assert comp["infected"] == dorfman["infected"] and comp["trials"] == 4000
    assert comp["lower_bound"] == cgt.theory.lower_bound(model)
    assert (dorfman["exact_recovery_rate"], dorfman["tests"]) == (1, None)


def test_new_rates_and_seeds_compile_nothing_and_users_parts_plug_in(compilations):
    traces = []

    def encoder(key, model, tests, weight):
        return cgt.encoders.doubly_regular(key, model, tests, weight)

    @dataclasses.dataclass(frozen=True)
    class Everybody:
        def __call__(self, design, evidence, model):
            traces.append(1)
            return cgt.Posterior.from_calls(np.ones((len(evidence.positive), 48), bool))

    @dataclasses.dataclass(frozen=True)
    class FirstOnes:
        community: cgt.Community
        count: int

        @property
        def counterpart(self):
            return cgt.IndependentModel(48, 0.1)

        def sample(self, key, shape):
            return jax.numpy.broadcast_to(jax.numpy.arange(48) < self.count, (*shape, 48))

    spec = strategy(design=encoder, weight=2, decoder=Everybody())
    rows = sweep(
        spec | {"model": {"q": [0, 0.2], "p": [0.5, 1]}, "noise": {"false_negative": [0, 0.1]}}
    )
    assert len(rows) == 8 and len(traces) == 1
    compilations()
    sweep(spec | {"seed": 7})
    assert not compilations()
    assert rows[0]["false_negative_rate"] is None and rows[0]["false_positive_rate"] == 1
    (row,) = sweep(spec | {"model": {"custom": FirstOnes, "count": 3}})
    assert (row["false_positives"], row["lower_bound"]) == (45 * 300, None)


def test_stopping_rules():
    (row,) = sweep(SPEC | {"trials": 10**9, "errors": 1000})
    (before,) = sweep(SPEC | {"trials": row["trials"] - 32})
    assert (
        row["stopped_by"] == "errors" and before["false_positives"] < 1000 <= row["false_positives"]
    )
    (row,) = sweep(SPEC | {"trials": 10**9, "interval_width": 0.02})
    assert row["stopped_by"] == "interval_width"
    assert 0.015 < row["error_rate_high"] - row["error_rate_low"] <= 0.02


@pytest.mark.parametrize("spread", [0, 0.3])
def test_intervals_cover_when_errors_cluster_in_populations_and_designs(spread):
    rng, covered, naive = np.random.default_rng(0), 0, 0
    for _ in range(400):
        counts = tally.Tally(100, shared_design=True)
        for quality in rng.uniform(1 - 2 * spread, 1 + 2 * spread, 10):
            chunk = np.zeros((64, len(tally.VARIABLES)), int)
            chunk[:, 1] = (rng.random(64) < 0.2 * quality) * rng.integers(1, 20, 64)
            counts.add(tally.Moments.of(chunk))
        rate, low, high = counts.rate()
        covered += low <= 0.02 <= high
        naive += abs(rate - 0.02) < 1.96 * np.sqrt(rate / 64_000)
    assert 0.93 <= covered / 400 <= 0.995 and naive / 400 < 0.5


def test_intervals_of_real_sweeps_cover_the_true_rate():
    # One pool a member: a healthy member is flagged if any of the 47 others is a case in its pool.
    spec = strategy(weight=1) | {"model": {"prevalence": 0.05}, "trials": 256}
    truth = 1 - (1 - 0.05 / 20) ** 47
    rows = [sweep(spec | {"seed": seed})[0] for seed in range(100)]
    assert (
        sum(r["false_positive_rate_low"] <= truth <= r["false_positive_rate_high"] for r in rows)
        >= 91
    )


def test_counts_cannot_overflow():
    counts = tally.Tally(5_000_000, shared_design=True)
    for _ in range(3000):
        counts.add(tally.Moments.of(np.full((512, len(tally.VARIABLES)), 2_000_000, np.int32)))
    assert counts.errors == 3000 * 512 * 4_000_000 and counts.rate()[0] == 0.8


@pytest.mark.slow
@pytest.mark.unoptimised
def test_drawn_sizes():
    spec = SPEC | {"trials": 2, "strategy": {"algorithm": "individual"}}
    sizes = [{"min": 2, "max": 4}, {"shares": [1, 0, 3]}]
    rows = sweep(spec | {"population": {"families": 400, "size": sizes}})
    assert [row["members"] / 400 for row in rows] == pytest.approx([3, 2.5], rel=0.05)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            {"trails" if k == "trials" else k: v for k, v in SPEC.items()},
            "'trails'.*did you mean 'trials'",
        ),
        (SPEC | {"noise": {"false_negativ": 0.1}}, "did you mean 'false_negative'"),
        (SPEC | {"model": {"q": [0.1, 1.5], "p": 0.5}}, r"\[model\] q = 1.5"),
        (SPEC | {"model": {"q": 0.1}}, "needs q and p"),
        (SPEC | {"model": {"q": [], "p": 0.5}}, "empty list"),
        (SPEC | {"trials": 2.5}, "trials = 2.5"),
        (strategy(decoder="lpb"), "did you mean 'lbp'"),
        (strategy(wieght=3), "did you mean 'weight'"),
        (strategy(iterations=3), "'iterations'.*no effect"),
        (strategy(tests=[20, 3], weight=4), "weight must.*tests = 3"),
        (strategy(decoder="exact"), "at most 22"),
        (SPEC | {"strategy": {"design": "bernoulli", "test": 5}}, "did you mean 'tests'"),
        (SPEC | {"strategy": {"algorithm": "dorfman"}}, "pool_size"),
        (strategy(tests=range(1, 200), weight=range(1, 200)), "39,601 cells"),
    ],
)
def test_mistakes_are_refused_before_any_work(spec, message, compilations):
    with pytest.raises(ValueError, match=message):
        sweep(spec, progress=lambda *_: pytest.fail("work began"))
    assert not any("local" in name for name in compilations())  # the step of any cell


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.unoptimised
@pytest.mark.slow
def test_chunks_in_one_launch_count_as_they_do_alone(platform):
    strategy = {"design": "doubly-regular", "tests": 8, "weight": 2}
    spec = {"trials": 999, "population": {"families": 5, "size": 3}, "model": {"q": 0.2, "p": 0.7}}
    program = Program(expand(spec | {"strategy": strategy})[0][0], {})
    alone = [program.simulate([chunk])[0] for chunk in (4, 0, 9)]
    with batch.assuming(platform):
        assert program.launch_size(platform) >= 3
        np.testing.assert_array_equal(program.simulate([4, 0, 9]), alone)
    assert not np.array_equal(alone[0], alone[1])


@pytest.mark.unoptimised
@pytest.mark.slow
def test_rows_name_defaults_and_bound_an_error_that_was_never_seen():
    spec = {"trials": 50, "population": {"families": 4, "size": 3}, "model": {"q": 0, "p": 0.5}}
    rows = cgt.experiments.sweep(spec | {"strategy": {"design": "bernoulli", "tests": [8, 16]}})
    assert [(row["decoder"], row["density"]) for row in rows] == [("lbp", 0.5), ("lbp", 0.25)]
    assert len(cgt.plots.curves(rows, "tests").axes[0].containers) == 1
    assert (rows[0]["error_rate"], rows[0]["error_rate_low"]) == (0, 0)
    assert rows[0]["error_rate_high"] == pytest.approx(1 - 0.025 ** (1 / 50))  # 0.0711
