"""P-BEST, a real SARS-CoV-2 pooling run with two carriers."""

import csv
import io

import pytest


@pytest.mark.optimised  # it samples
@pytest.mark.parametrize("rates", [(0.95, 0.99), (1, 1)])
@pytest.mark.parametrize("results", ["results.csv", "ExpTwoCarriersResults.xlsx"])
@pytest.mark.parametrize(
    "design", ["pooling384_48_by_pool.txt", "pooling384_48_by_sample.txt", "poolingMatrix.mat"]
)
def test_every_file_gives_the_two_carriers(cgt_command, real_data, design, results, rates):
    status, out, err = cgt_command(
        *("decode", "--design", real_data / "pbest" / design),
        *("--results", real_data / "pbest" / results, "--prevalence", 0.01),
        *("--sensitivity", rates[0], "--specificity", rates[1]),
    )
    rows = list(csv.DictReader(io.StringIO(out)))
    called = [row["sample"].removeprefix("sample_") for row in rows if row["call"] == "positive"]
    assert (status, len(rows), called) == (0, 384, ["72", "142"])
    assert "no called sample explains positive pool 31" in err
    assert ("impossible" in err) == (rates == (1, 1))
