"""Nobody is cleared who is still waiting or was never tested, in any round."""

import csv
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy import sparse

from cgt_jax.io.triage import Triage

NOISE = "--sensitivity", 0.95, "--specificity", 0.99
PEOPLE = "--roster", "roster.csv", "--q", 0.05, "--p", 0.6, *NOISE
WELLS = [f"{row}{column}" for column in range(1, 13) for row in "ABCDEFGH"]


def write(name, *lines):
    Path(name).write_text("\n".join(lines) + "\n")


def table(name):
    return [*csv.DictReader(Path(name).read_text().splitlines())]


def export(name, *positive):
    write(name, "Well,Ct", *(f"{x},{24 if x in positive else 'Undetermined'}" for x in WELLS))


@pytest.fixture(autouse=True)
def _first_round(tmp_path, monkeypatch):
    """Two households of three, each in a pool; the first is positive."""
    monkeypatch.chdir(tmp_path)
    write("roster.csv", "sample,household", *(f"S{k + 1},H{k // 3}" for k in range(6)))
    header = "Source Plate,Source Well,Destination Plate,Destination Well,Volume,Sample,Pool"
    rows = (
        f"R,{WELLS[k]},Destination 1,{WELLS[k // 3]},50,S{k + 1},{k // 3 + 1}" for k in range(6)
    )
    write("first.csv", header, *rows)
    write("list1.csv", "positive pools", "1")


@pytest.fixture
def decode(cgt_command):
    def call(design, results, *more, out="calls.csv"):
        files = [x for name in results.split() for x in ("--results", name)]
        return cgt_command("decode", "--design", design, *files, *PEOPLE, "--out", out, *more)

    return call


def statuses():
    return " ".join(row["status"] for row in table("calls.csv"))


WAITING = "pending pending pending negative negative negative"
SETTLED = "positive negative negative negative negative negative"


def test_the_summary_and_the_workbook_lead_with_the_status(decode):
    _, _, err = decode("first.csv", "list1.csv", out="calls.xlsx")
    summary = err.partition("wrote calls.xlsx\n")[2]
    assert summary.startswith("status: 0 positive, 3 pending, 3 negative, 0 not tested; ")
    assert summary.endswith("no pool tells apart the samples S1 = S2 = S3\n")  # and not S4 to S6
    sheet = openpyxl.load_workbook("calls.xlsx").active
    folded = [
        k for x in sheet.column_dimensions.values() if x.hidden for k in range(x.min, x.max + 1)
    ]
    shown = [[cell.value for cell in row if cell.column not in folded] for row in sheet.rows]
    assert shown[:2] == [["sample", "status", "own_result"], ["S1", "pending", None]]


def test_a_sample_that_is_positive_alone_is_never_negative(decode):
    write("design.csv", "pool,sample", *(f"{t},S{k}" for t in "ABC" for k in range(1, 7)), "R,S1")
    write("results.csv", "pool,result", "A,0", "B,0", "C,0", "R,1")
    _, _, err = decode("design.csv", "results.csv", "--doubt", 0.5)
    row = table("calls.csv")[0]
    assert [*row][:4] == ["sample", "status", "probability", "call"]
    assert (row["call"], row["status"], row["own_result"]) == ("pending", "pending", "positive")
    assert "1 pending (positive alone: S1)" in err


def test_someone_who_was_absent_is_not_tested_and_gets_no_retest_pool(decode):
    write("roster.csv", *Path("roster.csv").read_text().split(), "S7,H0")
    status, _, err = decode("first.csv", "list1.csv", "--next-round", "rounds.csv")
    absent = table("calls.csv")[-1]
    assert status == 0 and "S7 is on the roster but in no pool" in err
    assert (absent["sample"], absent["status"]) == ("S7", "not tested")
    family = float(absent["family_probability"])
    assert float(absent["probability"]) == pytest.approx(0.6 * family, abs=1e-5)
    assert [row["Sample"] for row in table("rounds.csv")[6:]] == ["S1", "S2", "S3"]

    write("roster.csv", *Path("roster.csv").read_text().split(), *(f"X{k},H9" for k in range(9)))
    status, _, err = decode("first.csv", "list1.csv")
    assert status == 2 and "only 6 of these 16 people" in err


def test_a_retest_that_is_awaited_keeps_its_sample_pending(decode):
    decode("first.csv", "list1.csv", "--next-round", "rounds.csv")
    write("results.csv", "pool,result", "1,1", "2,0", "3,1")
    decode("rounds.csv", "results.csv", "--doubt", 0.5)
    assert statuses() == "positive pending pending negative negative negative"


@pytest.mark.parametrize("more", [(), ("--next-tests", 2)])
def test_a_list_of_positives_speaks_only_of_its_round(decode, more):
    decode("first.csv", "list1.csv", "--next-round", "rounds.csv", *more)
    _, _, err = decode("rounds.csv", "list1.csv")
    assert statuses() == WAITING and "1 of 2 pools positive" in err


def test_each_round_has_its_own_list_and_an_empty_one_goes_by_its_place(decode):
    decode("first.csv", "list1.csv", "--next-round", "rounds.csv")
    write("list2.csv", "positive pools", "3")
    write("none.csv", "positive pools", "none")
    for files in ("list1.csv list2.csv", "list2.csv list1.csv"):
        decode("rounds.csv", files, "--doubt", 0.1)
        assert statuses() == SETTLED
    assert "1 of 5 pools positive" in decode("rounds.csv", "list1.csv none.csv")[2]
    assert "any of the design's 2 rounds" in decode("rounds.csv", "none.csv")[2]
    assert decode("rounds.csv", "none.csv list1.csv")[0] == 2


@pytest.mark.parametrize(
    ("more", "plate", "well"),
    [((), "Destination 1", "C1"), (["--fresh-plate"], "Destination 2", "A1")],
)
def test_each_round_may_be_a_plates_full_export(decode, more, plate, well):
    export("one.csv", "A1")
    second = "--next-round", "rounds.csv", "--pick-list", "next.csv", *more
    status, _, err = decode("first.csv", "one.csv", *second)
    assert status == 0, err
    transfer = table("next.csv")[0]
    assert (transfer["Destination Plate"], transfer["Destination Well"]) == (plate, well)
    status, _, _ = decode("rounds.csv", "one.csv", "--doubt", 0.1)
    assert status == 2 if more else statuses() == WAITING
    export("two.csv", well)
    assert decode("rounds.csv", "one.csv two.csv", "--doubt", 0.1)[0] == 0
    assert statuses() == SETTLED


@pytest.mark.parametrize("record", ["rounds.csv", "rounds.xlsx"])
def test_a_record_of_rounds_is_never_lost(decode, record):
    for _ in range(2):  # the same record again loses nothing
        assert decode("first.csv", "list1.csv", "--next-round", record)[0] == 0
    kept = Path(record).read_bytes()
    write("other.csv", "positive pools", "2")
    assert not [*Path().glob("rounds.1.*")]
    assert "kept the earlier" in decode("first.csv", "other.csv", "--next-round", record)[2]
    assert Path(record.replace(".", ".1.")).read_bytes() == kept != Path(record).read_bytes()


def test_later_rounds_keep_the_labware_and_the_height(decode):
    rack, plate = "opentrons_24_tuberack_nest_2ml_screwcap", "biorad_96_wellplate_200ul_pcr"
    header = "Source Labware,Source Slot,Source Well,Source Aspiration Height Above Bottom (in mm)"
    tubes = "A1", "B1", "C1", "D1", "A2", "B2"
    rows = (f"{rack},4,{x},25,{plate},7,{WELLS[k // 3]},20,S{k + 1}" for k, x in enumerate(tubes))
    write("picks.csv", f"{header},Dest Labware,Dest Slot,Dest Well,Volume (in ul),Sample", *rows)
    write("one.csv", "well,result", "A1,0", "B1,1")
    write("two.csv", "well,result", "C1,0", "D1,invalid", "E1,0")
    robot = "--volume", 20, "--robot", "opentrons", "--pick-list"
    decode("picks.csv", "one.csv", "--next-round", "both.csv", *robot, "second.csv")
    decode("both.csv", "one.csv two.csv", "--next-round", "all.csv", *robot, "third.csv")
    for name, well in (("second.csv", "D1"), ("third.csv", "A2")):
        assert [*table(name)[0].values()][:6] == [rack, "4", well, "25", plate, "7"]
    decode(
        "both.csv",
        "one.csv two.csv",
        "--next-round",
        "all.csv",
        "--volume",
        20,
        "--pick-list",
        "third.gwl",
    )
    assert "A;4;;;5;" in Path("third.gwl").read_text()


def test_a_call_that_the_samples_own_result_contradicts_is_pending():
    alone, positive = sparse.eye_array(2, format="csr"), np.array([False, True])
    sure, valid, unsure = np.array([0.99, 0.99]), np.ones(2, bool), np.zeros(2, bool)
    triage = Triage(alone, positive, valid, sure, 0.5, 0.05, unsure, failed_controls=())
    assert triage.statuses.tolist() == ["pending", "positive"]
