"""The commands of ``docs/published.md`` give the published numbers."""

import re
import runpy
from pathlib import Path

import pytest

import cgt_jax as cgt
from benchmarks import ct

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_staged_protocols(capsys):
    runpy.run_path(str(EXAMPLES / "protocols.py"))
    numbers = [*map(float, re.findall(r"\d\.\d{4}", capsys.readouterr().out))]
    assert numbers[::2] == [0.2037, 0.9801, 0.2547, 1, 0.2045, 1]
    assert numbers[1::2] == pytest.approx(numbers[::2], abs=0.003)


def test_wan_et_al(cgt_command, tmp_path):
    assert cgt_command("sweep", EXAMPLES / "wan.toml", "--out", tmp_path / "wan.csv")[0] == 0
    rows = cgt.io.read_rows(tmp_path / "wan.csv")
    assert [1 - x["false_negative_rate"] for x in rows] == pytest.approx([0.819, 0.860], abs=0.005)
    assert [x["members"] / x["mean_tests"] for x in rows] == pytest.approx([4.67, 4.83], abs=0.03)


def test_pooled_inf_rate(cgt_command):
    out = cgt_command("fit", "--pools", EXAMPLES / "pools.csv", "--firth")[1]
    numbers = [round(float(x), 8) for x in out.split()[1].split(",")[3:]]
    assert numbers == [0.01257911, 0.00072616, 0.07828496]


def test_tapestry(capsys):
    ct.tapestry()
    rows = re.findall(r"(0\.\d{3}) \| (0\.\d{3}) \| 0\.\d{3} \| 0", capsys.readouterr().out)
    assert [float(ours) for _, ours in rows] == pytest.approx([0.996, 0.985, 0.955], abs=0.005)
    assert all(ours > theirs for theirs, ours in rows)


@pytest.fixture
def town(real_data):
    example = runpy.run_path(str(EXAMPLES / "town.py"))
    return example, *example["load"](real_data / "town")


@pytest.mark.parametrize(("every", "size"), [("2", "5"), ("7", "10")])
def test_rotas_in_a_town(town, every, size):
    example, epidemic, homes, published = town
    (row,) = (x for x in published if (x["every_days"], x["pool_size"]) == (every, size))
    for name, ours in example["simulate"](epidemic, homes, row, runs=64).items():
        assert ours == pytest.approx(int(row[name]), rel=0.12 if "tests" in name else 0.1), name


def test_targeting_in_that_town(town, key):
    example, epidemic, homes, _ = town
    weekly = cgt.screening.Rota(7, cgt.adaptive.Dorfman(10, community=homes), homes)
    rota, targeted = (
        cgt.screening.run(key, epidemic, policy, example["ASSAY"], runs=64)
        for policy in (weekly, cgt.screening.Targeted(homes, pools=160, pool_size=10))
    )
    assert int(targeted.infections.sum()) <= 0.8 * int(rota.infections.sum())
    assert int(targeted.tests.sum()) <= 1.03 * int(rota.tests.sum())
