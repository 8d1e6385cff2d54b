"""A sample is where the lab says it is, and robots' files read back. The files are invented."""

import csv
import io

import pytest

import cgt_jax as cgt
from cgt_jax.io import InputError, InputWarning, PickList, Sheet, read_design, read_roster, read_run
from cgt_jax.io.picks import ROBOTS, job_of, wells_for_controls


@pytest.fixture
def save(tmp_path):
    def write(*lines, name="file.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / name

    return write


def pairs(sheet):
    return {(sheet.pools[t], sheet.samples[i]) for t, i in zip(*sheet.design.pairs(), strict=True)}


@pytest.mark.parametrize(
    ("header", "first", "second", "numbering"),
    [
        ("Rack,Position", "R7,A2", "R8,B1", None),
        ("Box ID,Tube Location", "R7,A2", "R8,B1", None),
        ("Plate,Location,Well", "R7,B12,A2", "R8,B14,B1", None),
        ("Deck Slot,Well", "R7,A2", "R8,B1", None),
        ("Plate,Row,Column", "R7,A,2", "R8,b,1", None),
        ("Plate,Row,Col", "R7,1,2.0", "R8,2.0,1", None),
        ("Rack,Position", "R7,9", "R8,2", "columns"),
        ("Rack,Position", "R7,2", "R8,13", "rows"),
        ("Plate,Well", "R7,17", "R8,2", "columns-384"),
    ],
)
def test_a_roster_s_places(save, header, first, second, numbering):
    path = save(f"Sample,Household,{header}", f"K1,H1,{first}", f"K2,H1,{second}")
    roster = read_roster(path, well_numbers=numbering)
    assert roster.wells == ["R7:A2", "R8:B1"]
    assert ("not used" in roster.reading[0]) == (",Location," in header)


def test_numbered_places_are_not_guessed_and_a_job_is_no_place(save):
    roster = read_roster(save("Sample,Household,Rack,Position", "K1,H1,R7,9", "K2,H1,R7,2"))
    sheet = Sheet.of(cgt.Design.from_pools([[0, 1]], 2), roster.samples)
    with pytest.raises(ValueError, match="--well-numbers"):
        PickList(sheet, sources=roster.wells)
    roster = read_roster(save("Sample,Team,Plate,Position", "K1,T,R7,nurse", "K2,T,R7,cook"))
    assert not roster.wells and "not used: 'Plate', 'Position'" in roster.reading[0]


def test_a_roster_s_ids_are_those_of_the_design_and_not_names(save):
    path = save("Name,Student ID,Code,Class", "Ann,S2,x2,4a", "Bo,S1,x1,4b")
    assert read_roster(path).samples == ["S2", "S1"]
    for ids in (["x1", "x2"], ["Bo", "Ann"]):
        roster = read_roster(path, Sheet.of(cgt.Design.from_pools([[0, 1]], 2), ids))
        assert roster.community.names[roster.community.labels].tolist() == ["4b", "4a"]
    assert "names under 'Name'" in read_roster(save("Name,Class", "Ann,4a", "Bo,4b")).notes[0]


def test_two_numberings_of_wells_are_not_matched(save):
    picks = [f"Tubes,{k},K{k},Pools,{k}" for k in (1, 2, 9)]
    design = save("Source Rack,Source Position,Sample,Dest Rack,Dest Position", *picks)
    export = save("Well,Well Position,CT", "1,A1,0", "2,A2,24.8", "13,B1,0", name="export.csv")
    with pytest.raises(InputError, match="--well-numbers columns"):
        read_run(design, export)
    sheet, results = read_run(design, export, well_numbers="columns")
    assert (sheet.design.to_scipy().T @ results.positive).tolist() == [0, 0, 1]
    export = save("Well,Well Position,CT", "1,A1,0", "2,A2,24.8", name="export.csv")
    with pytest.warns(InputWarning, match="so pool 2 is well A2"):
        read_run(save("pool,sample", "1,a", "2,b"), export)


def test_a_deck_slot_is_a_plate_and_a_row_and_column_are_a_well(save):
    header = "source_labware,source_slot,source_well,dest_labware,dest_slot,dest_well"
    design = save(header, "s,1,A1,p,2,A1", "s,4,A1,p,3,A1")
    assert pairs(read_design(design)) == {("2:A1", "1:A1"), ("3:A1", "4:A1")}
    with pytest.raises(InputError, match="several plates"):
        read_run(design, save("Well,Ct", "A1,Undetermined", name="results.csv"))
    design = save("Source Plate,Source Well,Pool", "Tubes,A1,1", "TUBES,A1,2")
    assert read_design(design).samples == ["A1"]
    design = save("Source Row,Source Column,Destination Row,Destination Column", "2,3,A,1")
    assert pairs(read_design(design)) == {("A1", "B3")}


ECHO = (
    "Source Plate Name,Source Well,Destination Well,Transfer Volume,Actual Volume,Transfer Status"
)
MADE = "T,C3,E5,500,500,", "T,C4,E5,500,500,"


@pytest.mark.parametrize(
    "lines",
    [
        (ECHO, *MADE, "T,C6,E5,500,0,"),
        (ECHO, *MADE, "T,C6,E5,500,5,"),
        (ECHO, *MADE, "T,C6,E5,500,N/A,"),
        (ECHO + ",Status", *(f"{x},Finished" for x in MADE), "T,C6,E5,500,500,,Failed"),
        (ECHO + ",Error Code", *(f"{x},0" for x in MADE), "T,C6,E5,500,500,,17"),
        (ECHO, *MADE, "T,C6,E5,500,100,Not enough fluid"),
        (ECHO + ",Sample ID", *MADE, "T,C6,E5,500,0.0,"),
        (ECHO, "T,C3,E5,500,0,Clot", *MADE, "T,C6,E5,500,,"),
        ("Run ID,4", "[EXCEPTIONS]", ECHO, "T,C6,E5,500,500,", "[DETAILS]", ECHO, *MADE, "By,Us"),
    ],
)
def test_a_failed_transfer_puts_its_sample_in_no_pool(save, lines):
    with pytest.warns(InputWarning, match="failed"):
        sheet = read_design(save(*lines))
    assert pairs(sheet) == {("E5", "C3"), ("E5", "C4")} and "C6" in sheet.samples
    assert sheet.places.volume == 0.5


SHEET = Sheet.of(cgt.Design.from_pools([[0, 1], [1, 2]], 3), ["K1", "K2", "K3"])
SOURCES = ["R7:A2", "R7:B1", "R8:A2"]


@pytest.mark.parametrize("size", [96, 384])
@pytest.mark.parametrize("robot", ROBOTS)
def test_each_robot_s_file_reads_back(save, robot, size):
    job = job_of(PickList(SHEET, 2.5, size, size, sources=SOURCES))
    sheet = read_design(save(ROBOTS[robot].text(job), name=f"picks{ROBOTS[robot].suffix}"))
    assert pairs(sheet) == pairs(SHEET) and [*sheet.wells] == ["A1", "B1"]
    slots = ["2:A2", "2:B1", "3:A2"]
    assert sheet.places.samples == (slots if robot == "opentrons" else SOURCES)
    assert sheet.places.volume == 2.5
    assert robot == "echo" or sheet.places[3:5] == (size, size)


def test_each_robot_gets_its_own_layout_and_unit():
    job = job_of(PickList(SHEET, 5, sources=SOURCES))
    echo, deck = (next(csv.DictReader(io.StringIO(ROBOTS[x].text(job)))) for x in [*ROBOTS][:2])
    assert (echo["Source Plate Name"], echo["Transfer Volume"]) == ("R7", "5000")
    assert [*deck.values()][1:4] == ["2", "A2", "1"] and [*deck.values()][5:8] == ["1", "A1", "5"]
    records = ROBOTS["tecan"].text(job).split("\r\n")[2:5]
    assert records == ["A;R7;;;9;;5;;;;", "D;Destination 1;;;1;;5;;;;", "W;"]
    with pytest.raises(ValueError, match=r"multiples of 2\.5 nanolitres"):
        ROBOTS["echo"].text(job._replace(volume=0.004))


def test_a_worklist_without_ids(save):
    lines = "A;T;;;9;;50", "D;P;;;1;;25", "D;P;;;9;;25", "W;"
    assert pairs(read_design(save(*lines))) == {("A1", "9"), ("A2", "9")}
    assert pairs(read_design(save(lines[0], "D;P;;384 Well;9;;50"))) == {("I1", "9")}
    for extra, problem in (("D;P;;;2;;25", "follows no aspiration"), ("R;T;;;1;8", "only A and D")):
        with pytest.raises(InputError, match=f"line 5.*{problem}"):
            read_design(save(*lines, extra))


def test_later_pools_take_free_wells_and_spare_the_controls():
    sheet = Sheet.of(cgt.Design.from_pools([[0], [1], [2]], 3), SHEET.samples)
    picks = PickList(sheet, destinations=["Destination 1:E12"])
    wells = [(well.plate[-1], well.name) for well in picks.pool_wells]
    assert wells == [("1", "E12"), ("1", "F12"), ("2", "A1")]
    assert [well.name for well in wells_for_controls(picks)] == ["G12", "H12"] * 2


def test_no_plate_is_invented_or_named_twice(save):
    with pytest.raises(ValueError, match="K2 lacks a plate"):
        PickList(SHEET, sources=["R7:A1", "B1", "R8:A1"])
    assert PickList(SHEET, destinations=["Plate 1:F12"]).pool_wells[1].plate == "Destination 2"
    with pytest.warns(InputWarning, match="'Rack=sample-plate'"):
        sheet = read_design(save("Rack,Source Well,Sample,Pool", "R1,A1,a,1", "R2,B1,b,2"))
    assert not sheet.places.samples
