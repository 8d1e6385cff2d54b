import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import Phase, settings

from cgt_jax.cli.app import run
from tests import signatures

# Else each worker, and each process that a test starts, would take three quarters of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Only profiles show the source line of each operation, and finding it slows every compilation.
jax.config.update("jax_traceback_in_locations_limit", 0)
signatures.install()
# Shrinking a failure would compile for minutes.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Tracing makes many objects, and each full collection would walk all imported modules."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture
def real_data():
    folder = os.environ.get("CGT_REAL_DATA")
    if not folder:
        pytest.skip("CGT_REAL_DATA does not name the folder of public data")
    return Path(folder)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def cgt_command(capsys):
    """Run the command in this process; gives its status, standard output and standard error."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
