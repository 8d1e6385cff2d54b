"""From a sheet to the bench and back: pick lists, plate maps and ``cgt check``."""

import csv
from pathlib import Path

import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.io import InputError, InputWarning, PickList, Sheet, read_design, read_results


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def transfers(path):
    return [*csv.DictReader(Path(path).read_text().splitlines())]


@pytest.mark.parametrize(
    ("plate", "last"), [(96, ("Destination 2", "F1")), (384, ("Destination 1", "D7"))]
)
@pytest.mark.parametrize("layout", ["grid", "rows"])
@pytest.mark.parametrize("ids", [True, False])
def test_results_by_well_find_their_samples_through_a_pick_list(plate, last, layout, ids):
    design = cgt.Design.from_pools([[k, k + 100] for k in range(100)], 200)
    PickList(Sheet.of(design, [f"S{k}" for k in range(200)]), 20, plate).write("picks.csv")
    rows = transfers("picks.csv")
    assert (rows[-1]["Destination Plate"], rows[-1]["Destination Well"]) == last
    assert (rows[-1]["Source Plate"], rows[-1]["Source Well"]) == ("Source 3", "H1")
    used = {(x["Destination Plate"][-1], x["Destination Well"]) for x in rows}

    def ct(*well):
        return (
            "" if well not in used else "25.5" if well == (last[0][-1], last[1]) else "Undetermined"
        )

    lines = ["Plate,Well,Ct", *(f"{k},{x[0]}{int(x[1:]):02},{ct(k, x)}" for k, x in sorted(used))]
    if layout == "grid":
        lines = []
        for k in sorted({k for k, _ in used}):
            lines += [f"Plate {k}", "," + ",".join(map(str, range(1, 25)))]
            lines += [
                ",".join([x, *(ct(k, f"{x}{y}") for y in range(1, 25))]) for x in "ABCDEFGHIJKLMNOP"
            ]
    Path("results.csv").write_text("\n".join(lines))
    if not ids:  # as a robot logs it
        text = Path("picks.csv").read_text().splitlines()
        Path("picks.csv").write_text("\n".join(x.rsplit(",", 2)[0] for x in text))
    sheet, results = cgt.io.read_run("picks.csv", "results.csv")
    assert results.mask.shape == (100,) and results.mask.all()
    members = np.flatnonzero(results.positive @ sheet.design.to_scipy())
    expected = ["S99", "S199"] if ids else ["Source 2:D1", "Source 3:H1"]
    assert [sheet.samples[i] for i in members] == expected


def test_wells_that_contradict_the_pick_list_are_named():
    PickList(Sheet.of(cgt.Design.from_pools([[0], [1]], 2), ["a", "b"])).write("picks.csv")
    Path("results.csv").write_text("Well,Sample,Result\nB1,1,pos\nA1,2,neg")
    with pytest.warns(InputWarning, match="another pool's well"):
        read_results("results.csv", read_design("picks.csv"))
    Path("results.csv").write_text("Well,Result\n1,pos\n2,neg")
    with pytest.raises(InputError, match="the wells are numbered"):
        read_results("results.csv", read_design("picks.csv"))


@pytest.mark.slow
def test_design_lays_out_the_rosters_wells_and_check_shows_the_reading(cgt_command):
    Path("roster.csv").write_text("sample,family,well\nK1,007,C5\nK2,007,C6\nK3,3-4,D1\nK4,3-4,H12")
    design = "design --roster roster.csv --tests 4 --weight 2 --out sheet.csv --volume 25"
    status, _, err = cgt_command(
        *design.split(), "--pick-list", "picks.csv", "--plate-map", "map.svg"
    )
    assert status == 0 and "a sample gives up to 50" in err
    assert {x["Source Well"] for x in transfers("picks.csv")} == {"C5", "C6", "D1", "H12"}
    assert read_design("picks.csv").to_csv() == Path("sheet.csv").read_text()
    assert "<!-- K3 -->" in Path("map.svg").read_text()
    Path("results.csv").write_text(
        "Well,Zyklus,Lot\nA1,25.5,7\nB1,Undetermined,7\nC1,invalid,7\nD1,0,7"
    )
    files = "--design", "picks.csv", "--results", "results.csv", "--column", "Zyklus=ct"
    status, out, err = cgt_command("check", *files)
    assert out.splitlines() == [
        "pool,result,ct",
        "1,positive,25.5",
        "2,negative,",
        "3,no evidence,",
        "4,negative,",
    ]
    assert status == 0 and "Ct from 'Zyklus'; not needed: 'Lot'" in err
    err = cgt_command("decode", *files, "--roster", "roster.csv", "--q", 0.1, "--p", 0.5)[2]
    assert "may change ids such as 007, 3-4" in err
