"""What a grid compiles and keeps, and what it survives."""

import errno
import fcntl
import gc
import os
import subprocess
import sys
import weakref

import cachetools
import filelock
import jax
import numpy as np
import pytest
from scipy.special import comb
from scipy.stats import chisquare

import cgt_jax as cgt
from cgt_jax.decoders.default import Corrected
from cgt_jax.experiments import compiled, sweep
from cgt_jax.experiments.cell import Keys

pytestmark = pytest.mark.unoptimised

SPEC = {"trials": 64, "population": {"families": 7, "size": 3}, "model": {"q": 0.2, "p": 0.7}}
COMP = SPEC | {"strategy": {"design": "constant-column-weight", "tests": 9, "decoder": "comp"}}


@pytest.mark.slow
def test_a_grid_compiles_one_decoder_and_counts_as_the_plain_calls_do(compilations):
    strategy = {
        "design": "constant-column-weight",
        "tests": [9, 14, 20],
        "iterations": [2, 9],
        "damping": [0.2, 0.5],
    }
    rows = sweep(SPEC | {"noise": {"false_negative": 0.1}, "strategy": strategy})
    assert sum("local" in name for name in compilations()) == 3
    model, noise = (
        cgt.ProbabilisticModel(cgt.Community.from_sizes([3] * 7), 0.2, 0.7),
        cgt.Noise(0.1),
    )
    for row in rows[4:8]:
        errors, decoder = 0, Corrected(cgt.LBP(row["iterations"], damping=row["damping"]))
        for keys in (Keys.of(0, 0), Keys.of(0, 1)):
            infected = model.sample(keys.model, 32)
            design = cgt.encoders.constant_column_weight(keys.strategy, model, 14)
            results = cgt.measure(keys.noise, design, infected, noise)
            errors += (cgt.decode(design, results, model, noise, decoder).calls != infected).sum()
        assert (row["mean_tests"], row["false_positives"] + row["false_negatives"]) == (14, errors)


@pytest.mark.slow
def test_programs_are_released_once_others_take_their_place(monkeypatch):
    made, compile_ = [], jax.stages.Lowered.compile

    def spy(lowered, options):
        program = compile_(lowered, options)
        made.append(weakref.ref(program._executable))
        return program

    keep_three = cachetools.cached(
        cachetools.LRUCache(3), key=compiled._recent_executable.cache_key
    )
    monkeypatch.setattr(compiled, "_recent_executable", keep_three(lambda _, make: make()))
    monkeypatch.setattr(jax.stages.Lowered, "compile", spy)
    for tests in range(5, 10):
        sweep(COMP | {"population": {"families": tests, "size": 1}})
    gc.collect()
    assert len(made) >= 7 and sum(ref() is not None for ref in made) <= 3


def test_a_journal_leaves_no_lock_and_needs_none(tmp_path, monkeypatch):
    rows = sweep(COMP, journal=tmp_path / "journal")
    assert os.listdir(tmp_path) == ["journal"]

    def unsupported(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    with pytest.warns(UserWarning, match="has no locks"):
        assert sweep(COMP, journal=tmp_path / "journal") == rows


@pytest.mark.slow
def test_a_truncated_entry_of_the_cache_is_replaced(tmp_path):
    (tmp_path / "design.csv").write_text("pool,sample\nP1,A\nP1,B")
    (tmp_path / "results.csv").write_text("pool,result\nP1,1")
    command = [
        sys.executable,
        "-m",
        "cgt_jax",
        "decode",
        "--design=design.csv",
        "--results=results.csv",
    ]
    environment = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run():
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, check=True
        ).stderr

    first, entries = run(), [*tmp_path.glob("cgt_jax/*-cache")]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    assert entries and run() == first and all(x.stat().st_size > 20 for x in entries)


@pytest.mark.parametrize("families", [0, 2, 4])
def test_model_i_draws_each_of_its_populations_equally_often(key, families):
    labels, counts = np.array([2, 0, 1, 0, 3, 2, 0, 2, 2]), [2, 1, 2, 1]
    model = cgt.CombinatorialModel(cgt.Community.from_labels(labels), families, counts)
    seen = np.bincount(np.asarray(model.sample(key, 40_000)) @ 2 ** np.arange(9), minlength=512)
    cases = (np.arange(512)[:, None] >> np.arange(9) & 1) @ np.eye(4)[labels]
    possible = ((cases == 0) | (cases == counts)).all(1) & ((cases > 0).sum(1) == families)
    chances = possible / comb(np.bincount(labels), cases).prod(1) / comb(4, families)
    assert not seen[~possible].any()
    assert families == 0 or chisquare(seen[possible], 40_000 * chances[possible]).pvalue > 1e-3


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_sweep_resumes_after_a_run_on_another_host(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    rows = sweep(COMP, journal=tmp_path / "journal")
    (tmp_path / "journal.lock").write_text("4242\nanother-host\n")  # as a killed run leaves it
    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.warns(UserWarning, match="has no locks"):
        assert sweep(COMP, journal=tmp_path / "journal", progress=pytest.fail) == rows
