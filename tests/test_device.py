"""The command that checks a device must be able to fail."""

import time

import numpy as np
import pytest

from benchmarks import device

WANTED = np.array([[0.1, 0.9], [0.5, 0.5], [np.nan, np.nan], [0.0, 1.0]])


@pytest.mark.parametrize(
    ("found", "verdict"),
    [
        (np.nan_to_num(WANTED) + 0.001, "right"),
        (WANTED + np.array([0, 0.02]), "WRONG"),
        (WANTED + np.array([0, np.nan]), "WRONG"),
        (WANTED * np.nan, "WRONG"),
    ],
)
def test_answers_are_compared_where_they_converged(found, verdict):
    assert device.compare(found, WANTED, 0.01)[1] == verdict


def test_a_step_that_hangs_is_stopped():
    with pytest.raises(TimeoutError, match="no answer"):
        device.within(time.monotonic() + 0.5, time.sleep, 600)
