"""A sweep gives the counts of a user's code as it is now."""

import importlib
import json
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import cgt_jax as cgt
from cgt_jax.experiments import sweep, workers
from cgt_jax.experiments.earlier import keeping_twins
from cgt_jax.experiments.fingerprint import STORED, Stored
from cgt_jax.experiments.grid import expand
from cgt_jax.experiments.program import Program

pytestmark = [
    pytest.mark.unoptimised,
    pytest.mark.filterwarnings("ignore:some cells used a single design"),
]
FIXTURES = Path(__file__).parents[1] / "fixtures"
SPEC = {"trials": 32, "population": {"families": 4, "size": 3}, "model": {"q": 0, "p": 0.5}}
FLAGGED = 1
TABLE = pd.DataFrame({"flagged": [2]})


def flag(count, evidence):
    """Nobody is infected, so the false positives of a trial are ``count``."""
    return cgt.Posterior.from_calls(
        jnp.tile(jnp.arange(12.0) < jnp.asarray(count, float), (len(evidence.positive), 1))
    )


def spec(decoder, **more):
    return SPEC | {"strategy": {"design": "bernoulli", "tests": 6, "decoder": decoder} | more}


def flagged(description, **options):
    return [row["false_positives"] // 32 for row in sweep(description, **options)]


def test_globals_properties_and_data_frames(tmp_path, monkeypatch):
    class Decoder:
        extra = property(lambda _: 0)

        def __call__(self, design, evidence, model):
            return flag(FLAGGED + self.extra + int(TABLE["flagged"][0]), evidence)

    description, journal = spec(Decoder()), tmp_path / "journal"
    assert flagged(description, journal=journal) == [3]
    monkeypatch.setitem(globals(), "FLAGGED", 2)
    assert flagged(description, journal=journal) == [4]
    Decoder.extra = property(lambda _: 3)
    assert flagged(description, journal=journal) == [7]
    before = journal.read_bytes()
    assert flagged(description, journal=journal) == [7] and journal.read_bytes() == before


@pytest.mark.slow
def test_a_part_inside_a_strategy_and_a_large_constant(monkeypatch):
    weights = jnp.zeros(5000)

    def decoder(design, evidence, model):
        return flag(jax.jit(lambda: weights.sum())(), evidence)

    options = {"algorithm": "retest", "tests": "6+2", "decoder": decoder}
    assert flagged(SPEC | {"strategy": options}) == [0]
    weights = weights.at[2500].set(2)
    assert flagged(SPEC | {"strategy": options}) == [2]


def test_a_callback_is_noticed(monkeypatch):
    def decoder(design, evidence, model):
        return flag(jax.pure_callback(lambda: jnp.int32(FLAGGED), jnp.int32(0)), evidence)

    for count in (1, 5):
        monkeypatch.setitem(globals(), "FLAGGED", count)
        with pytest.warns(UserWarning, match="calls back into Python"):
            assert flagged(spec(decoder)) == [count]


def test_an_edited_helper_module_and_a_worker_with_the_old_one(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited_helper.py").write_text("def count(): return 1")
    (tmp_path / "edited_part.py").write_text(
        "import cgt_jax as cgt, edited_helper, jax.numpy as jnp\n"
        "def decoder(design, evidence, model):\n"
        "    calls = jnp.arange(12) < edited_helper.count()\n"
        "    return cgt.Posterior.from_calls(jnp.tile(calls, (32, 1)))\n"
    )
    description, journal = spec("edited_part:decoder"), tmp_path / "journal"
    assert flagged(description, journal=journal) == [1]
    (cell,), _ = expand(description)
    old = Program(cell, {})
    assert old.id in journal.read_text()
    with workers.search_in(tmp_path):
        by_value = workers.dumps(cell)
    (tmp_path / "edited_helper.py").write_text("def count(): return 10")
    importlib.reload(sys.modules["edited_helper"])
    assert flagged(description, journal=journal) == [10]
    with pytest.raises(ValueError, match="a worker's code differs"):
        workers._count_remotely(workers.dumps(cell), old.id, old.x64, [(0, 32)])
    assert workers._count_remotely(by_value, old.id, old.x64, [(0, 32)])[0].plain[2] == 32


def test_revisions_are_part_of_the_id(tmp_path, monkeypatch):
    description, journal = spec("comp") | {"model": {"q": 0.3, "p": 0.5}}, tmp_path / "journal"
    usual = sweep(description, journal=journal)
    monkeypatch.setitem(STORED, cgt.COMP, Stored("COMP", revision=1))
    assert sweep(description, journal=journal) == usual
    assert len({json.loads(x[9:])["cell"] for x in journal.read_text().splitlines()[1:]}) == 2


@pytest.mark.slow
def test_built_in_parts_still_give_their_released_counts():
    """If this fails, raise the revision of the part that changed."""
    stored = cgt.io.read_rows(FIXTURES / "results-v1.csv")
    description = cgt.io.read_sweep(FIXTURES / "sweep.toml")
    description["strategy"][0]["design"] = keeping_twins(cgt.encoders.constant_column_weight)
    rows = sweep(description)
    assert all(
        {name: row[name] for name in old} | {"design": old["design"]} == pytest.approx(old)
        for row, old in zip(rows, stored, strict=True)
    )


@pytest.mark.parametrize(("name", "decoder"), [("v1", "comp"), ("0.2.0", "lbp")])
@pytest.mark.slow
def test_a_released_journal_of_a_users_part_is_adopted_only_for_the_same_code(
    tmp_path, monkeypatch, name, decoder
):
    def encoder(key, model, tests):
        return draw(key, model, tests, FLAGGED + 1)

    draw = keeping_twins(cgt.encoders.doubly_regular)

    description = SPEC | {"trials": 640, "model": {"q": 0.3, "p": 0.5}}
    description["strategy"] = {"design": encoder, "tests": 6, "decoder": decoder}
    released = FIXTURES / f"users-part-{name}.journal"
    journal = Path(shutil.copy(released, tmp_path))
    rows = sweep(description, journal=journal, progress=lambda *_: pytest.fail("work began"))
    unscored = [row | {"brier": None, "log_loss": None} for row in sweep(description)]
    assert rows == unscored == sweep(description, journal=journal)
    assert journal.read_text().count("\n") == released.read_text().count("\n") + 2
    draw = cgt.encoders.doubly_regular  # whose twins cost many errors on so small a plate
    with pytest.warns(UserWarning, match="are superseded"):
        (anew,) = sweep(description, journal=shutil.copy(released, tmp_path))
    assert anew["error_rate"] != rows[0]["error_rate"]
    monkeypatch.setitem(globals(), "FLAGGED", 2)
    with pytest.warns(UserWarning, match="from other code"):
        changed = sweep(description, journal=shutil.copy(released, tmp_path))
    assert changed == sweep(description)
    assert changed[0]["error_rate"] != rows[0]["error_rate"]


def test_closures_get_labels_and_functions_get_settings():
    def closure(count):
        return lambda design, evidence, model: flag(count, evidence)

    def decoder(design, evidence, model, count=0):
        return flag(count, evidence)

    rows = sweep(spec([closure(1), closure(2)]))
    assert [(x["decoder"], x["false_positives"]) for x in rows] == [
        ("<lambda> #1", 32),
        ("<lambda> #2", 64),
    ]
    assert flagged(spec(decoder, count=[3, 4])) == [3, 4]


def test_sizes_from_a_file(tmp_path):
    (tmp_path / "sizes.csv").write_text("place,1,2,3\nhere,0,0,1\nthere,1,0,0\n")
    size = {"file": str(tmp_path / "sizes.csv"), "row": "here"}
    assert sweep(spec("comp") | {"population": {"families": 4, "size": size}})[0]["members"] == 12


def test_communities_with_other_names_are_different():
    identity = jax.jit(lambda model: model)
    for names in ("ab", "xy"):
        model = cgt.ProbabilisticModel(cgt.Community.from_labels(list(names)), 0.1, 0.5)
        assert identity(model).community.names.tolist() == list(names)
        groups = cgt.Groups.from_labels(dict.fromkeys(names, (1, 1)))
        assert identity(cgt.OverlappingModel(groups, 0.1, 0.5)).groups.kinds == tuple(names)
