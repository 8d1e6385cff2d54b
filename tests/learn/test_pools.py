"""Prevalence from a table of pools."""

import csv
import io

import numpy as np
import pytest
from scipy.stats import binom

import cgt_jax as cgt
from cgt_jax.learn import fit_pools


def estimate(*arguments, **options):
    fit = fit_pools(*arguments, **options)
    return fit.rates["prevalence"], *fit.intervals["prevalence"]


@pytest.mark.parametrize("positive", [0, 1, 7, 19, 20])
def test_equal_pools_have_closed_forms(positive):
    share = positive / 20
    assert estimate([10], [positive], 20)[0] == pytest.approx(1 - (1 - share) ** 0.1)
    burrows = 1 - (1 - positive / (20 + 9 / 20)) ** 0.1
    assert estimate([10], [positive], 20, firth=True)[0] == pytest.approx(burrows)
    clean = np.clip((0.875 - share) / (0.875 - 0.0625), 0, 1)
    assert estimate([10], [positive], 20, cgt.Noise(0.125, 0.0625))[0] == pytest.approx(
        1 - clean**0.1
    )


def test_no_positive_gives_wilsons_limit_and_too_few_draw_a_warning():
    assert estimate([1], [0], 100) == pytest.approx((0, 0, 1.959964**2 / (100 + 1.959964**2)))
    with pytest.warns(UserWarning, match="no prevalence fits"):
        assert estimate([10], [0], 500, cgt.Noise(0.0, 0.05))[:2] == (0, 0)


@pytest.mark.parametrize("errors", [(0.0, 0.0), (0.1, 0.02)])
def test_the_interval_covers(errors):
    limits = np.array([estimate([25], [k], 40, cgt.Noise(*errors))[1:] for k in range(39)])
    for p in (0.003, 0.01, 0.03):
        chance = 1 - errors[0] - (1 - sum(errors)) * (1 - p) ** 25
        covered = binom.pmf(range(39), 40, chance) @ ((limits[:, 0] <= p) & (p <= limits[:, 1]))
        assert 0.93 < covered < 0.995


def test_rows_and_counts_give_one_table_for_each_site(cgt_command, tmp_path):
    rows = "Site,Pool size,Result\n" + "a,10,pos\n" + "a,10,neg\n" * 3 + "b,5,neg\nb,5,invalid\n"
    tables = []
    for content in (rows, "site,size,pools,positive\na,10,3,1\nb,5,1,0\nA,10,1,0\nTotal,10,5,1\n"):
        (path := tmp_path / "pools.csv").write_text(content)
        status, out, err = cgt_command("fit", "--pools", path)
        assert status == 0 and ("line 7 has no valid result" in err) == (content == rows)
        tables.append([*csv.reader(io.StringIO(out))][1:])
    assert tables[0] == tables[1] and tables[0][0][:4] == ["a", "4", "1", "40"]
    assert float(tables[0][0][4]) == pytest.approx(1 - 0.75**0.1)
    model = "fit", "--pools", path, "--out", tmp_path / "model.json"
    assert "several groups" in cgt_command(*model)[2]
    assert cgt_command(*model, "--column", "site=ignore")[0] == 0
    assert (
        cgt.io.read_fit(tmp_path / "model.json").rates == fit_pools([10, 5], [1, 0], [4, 1]).rates
    )
    path.write_text("size,pools,positive\n10,4,5\n")
    assert "line 2: this row has more positive pools" in cgt_command("fit", "--pools", path)[2]
