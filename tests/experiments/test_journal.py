"""Resuming, growing and sharing sweeps. The subprocess tests use the real command."""

import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import pytest

import cgt_jax as cgt
from cgt_jax.experiments import sweep
from cgt_jax.experiments.journal import open_journal

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEXT = """
trials = 40000
[population]
families = 10
size = 4
[model]
q = 0.1
p = 0.7
[[strategy]]
design = "constant-column-weight"
tests = 20
decoder = "comp"
"""


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "sweep.toml").write_text(TEXT)
    return cgt.io.read_sweep(tmp_path / "sweep.toml")


# The child sets itself up and then becomes the command: preexec_fn can deadlock on JAX's threads.
START = """
import os, resource, signal, sys
signal.signal(signal.SIGINT, signal.SIG_DFL)
if room := int(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
os.execv(sys.executable, [sys.executable, "-m", "cgt_jax", *sys.argv[2:]])
"""


def launch(folder, *arguments, environment=None, room=0):
    """Start the sweep; a `room` above 0 caps the bytes of each file it writes."""
    command = [sys.executable, "-c", START, str(room), "sweep", "sweep.toml", "--out", "out.csv"]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)} | (environment or {})
    return subprocess.Popen(
        [*command, *arguments], cwd=folder, env=environment, stderr=subprocess.PIPE, text=True
    )


def records(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
def test_a_sweep_survives_interrupts_kills_and_a_full_disk(tmp_path, spec):
    journal = tmp_path / "out.csv.journal"
    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before = records(journal)
        process = launch(tmp_path)
        wait_for(lambda before=before: records(journal) > before + 20)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1] and process.returncode == status
    room = journal.stat().st_size + 1001
    process = launch(tmp_path, room=room)
    assert "cannot write to the journal" in process.communicate()[1] and process.returncode == 2
    assert journal.stat().st_size == room and not (tmp_path / "out.csv").exists()
    # Three devices finish what one began.
    process = launch(tmp_path, environment={"JAX_NUM_CPU_DEVICES": "3"})
    assert process.communicate()[1] == "wrote out.csv\n"
    assert cgt.io.read_rows(tmp_path / "out.csv") == sweep(spec)
    assert records(journal) == 1 + 40_000 // 32


@pytest.mark.slow
def test_dask_gives_the_same_counts_when_a_worker_is_killed(tmp_path, spec):
    from distributed import LocalCluster

    # Neither the scheduler nor the workers can import the module beside the sweep file.
    (tmp_path / "beside.py").write_text("import cgt_jax\ndef comp(*x): return cgt_jax.COMP()(*x)")
    text = TEXT.replace("40000", "6400").replace('"comp"', '"beside:comp"')
    (tmp_path / "sweep.toml").write_text(text)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options
    ) as cluster:
        process = launch(tmp_path, "--scheduler", cluster.scheduler_address)
        wait_for(lambda: records(tmp_path / "out.csv.journal") > 20)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert process.poll() is None
        assert process.wait(180) == 0, process.stderr.read()
    (row,) = cgt.io.read_rows(tmp_path / "out.csv")
    assert [row | {"decoder": "comp"}] == sweep(spec | {"trials": 6400})


@pytest.mark.slow
def test_dask_samples_by_importance_and_a_lost_scheduler_is_named(tmp_path, spec, monkeypatch):
    from distributed import Client, LocalCluster

    gather = Client._gather

    async def gather_as_the_worker_leaves(client, futures, *arguments, **settings):
        results = await gather(client, futures, *arguments, **settings)
        for future in futures:
            future._state.lose()
        return results

    monkeypatch.setattr(Client, "_gather", gather_as_the_worker_leaves)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    weighted = spec | {"trials": 256, "sampling": "importance"}
    (tmp_path / "sweep.toml").write_text(TEXT.replace("40000", "400000000"))
    with LocalCluster(n_workers=1, local_directory=tmp_path, **options) as cluster:
        assert sweep(weighted, scheduler=cluster.scheduler_address) == sweep(weighted)
        process = launch(tmp_path, "--scheduler", cluster.scheduler_address)
        wait_for(lambda: records(tmp_path / "out.csv.journal") > 20)
    assert "lost the Dask scheduler" in process.communicate(timeout=180)[1]
    assert process.returncode == 2


def test_only_what_is_new_is_computed_and_settings_never_mix(tmp_path, spec):
    journal = tmp_path / "journal"
    steps = [
        ({"trials": 64}, 2),
        ({"trials": 100}, 2),
        ({"trials": 64, "model": {"q": [0.1, 0.3], "p": 0.7}}, 2),
        ({"trials": 128}, 1),
        ({"trials": 100}, 0),
        ({"trials": 64, "seed": 1}, 2),
        ({"trials": 64, "noise": {"false_positive": 0.1}}, 2),
    ]
    for change, new in steps:
        before = max(records(journal), 1)
        assert sweep(spec | change, journal=journal) == sweep(spec | change)
        assert records(journal) - before == new


def test_damage_is_repaired_and_strangers_are_left_alone(tmp_path, spec):
    journal, spec = tmp_path / "journal", spec | {"trials": 128}
    rows = sweep(spec, journal=journal)
    whole = journal.read_bytes()
    for length in (10, len(whole) - 1, len(whole) - 40):
        journal.write_bytes(whole[:length])
        assert sweep(spec, journal=journal) == rows and records(journal) == 5
        with warnings.catch_warnings(action="error"):
            assert sweep(spec, journal=journal, progress=lambda *_: pytest.fail("lost")) == rows
    journal.write_bytes(whole.replace(b'"moments":[32', b'"moments":[33', 1))
    with pytest.warns(UserWarning, match="line 2 is damaged"):
        assert sweep(spec, journal=journal) == rows
    for content, message in (
        (b"my notes", "not a sweep journal"),
        (whole.replace(b": 1}", b": 2}", 1), "upgrade"),
    ):
        journal.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sweep(spec, journal=journal)
        assert journal.read_bytes() == content
    with open_journal(tmp_path / "busy"), pytest.raises(ValueError, match="another run"):
        sweep(spec, journal=tmp_path / "busy")


def test_version_1_files_still_open_whole(tmp_path, cgt_command):
    journal = Path(shutil.copy(FIXTURES / "sweep-v1.journal", tmp_path))
    rows = sweep(cgt.io.read_sweep(FIXTURES / "sweep.toml"), journal=journal, progress=pytest.fail)
    assert journal.read_bytes().startswith((FIXTURES / "sweep-v1.journal").read_bytes())
    stored = cgt.io.read_rows(FIXTURES / "results-v1.csv")
    assert len(stored) == 6 and all(
        {name: row[name] for name in old} == pytest.approx(old)
        for row, old in zip(rows, stored, strict=True)
    )
    frame = pd.read_csv(FIXTURES / "results-v1.csv")
    assert frame["false_negatives"].tolist() == [row["false_negatives"] for row in rows]

    figure = cgt.plots.curves(stored, "p", "false_negative_rate")
    first = figure.axes[0].containers[0]
    assert len(figure.axes[0].containers) == 3
    assert list(first[0].get_ydata()) == [row["false_negative_rate"] for row in stored[::3]]
    assert cgt_command("plot", FIXTURES / "results-v1.csv", "--out", tmp_path / "a.svg")[0] == 0
    status, _, err = cgt_command(
        "plot", FIXTURES / "results-v1.csv", "--y", "eror_rate", "--out", tmp_path / "b.png"
    )
    assert status == 2 and "did you mean 'error_rate'" in err
