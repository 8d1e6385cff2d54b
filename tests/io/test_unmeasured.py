"""Files that could be taken for results that nobody measured, or for people who do not exist."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlsxwriter

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.io import InputError, InputWarning, PickList, Sheet, read_design, read_roster
from cgt_jax.io.picks import ROBOTS, job_of
from cgt_jax.io.results.request import Request
from cgt_jax.io.run import read_merged
from cgt_jax.io.surveys import read_survey

PAIRS = Sheet.of(cgt.Design.from_pools([[0, 1], [2, 3], [4, 5]], 6), [*"abcdef"])


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(*lines, name="file.csv"):
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def by_xlsxwriter(rows):
    with xlsxwriter.Workbook("file.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        for k, row in enumerate(rows):
            sheet.write_row(k, 0, row)
    return "file.xlsx"


def by_openpyxl(rows):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    workbook.save("file.xlsx")
    return "file.xlsx"


@pytest.mark.parametrize("writer", [by_xlsxwriter, by_openpyxl])
@pytest.mark.parametrize(("heading", "positive"), [("result", 1), ("Ct", 25)])
def test_a_formula_that_was_never_calculated_is_no_evidence(writer, heading, positive):
    path = writer([("pool", heading), (1, positive), (2, "=B2"), (3, 0)])
    with pytest.warns(InputWarning) as seen:
        results = cgt.io.read_results(path, PAIRS)
    assert "row 3 was never calculated" in str(seen[0].message)
    assert results.mask.tolist() == [True, False, True]


@pytest.mark.parametrize("writer", [by_xlsxwriter, by_openpyxl])
def test_such_a_formula_is_no_id_but_may_be_a_total(writer):
    with pytest.raises(InputError, match="never calculated"):
        read_roster(writer([("sample", "family"), ("a", "=A2"), ("b", "=A3")]))
    roster = read_roster(
        writer([("sample", "family", "total"), ("a", "x", "=1"), ("b", "x", "=1")])
    )
    assert roster.community.sizes.tolist() == [2]


def test_a_worklists_commands_that_move_liquid_are_refused():
    transfer = "A;T;;;1;;50", "D;P;;;1;;50", "W;"
    assert read_design(write(*transfer, "B;", 'B;Comment("x");', name="a.gwl")).samples == ["1"]
    with pytest.raises(InputError, match=r"line 4.*B;Aspirate"):
        read_design(write(*transfer, 'B;Aspirate(1,"Water","50",0);', name="a.gwl"))


def test_the_steps_of_a_transfer_add_up_but_one_id_in_two_wells_is_refused():
    steps = [f"A;T;;;{k};;600\nD;P;;;{k};;600\nW;" for k in (1, 1, 2, 2)]
    sheet = read_design(write(*steps, name="a.gwl"))
    assert sheet.design.to_scipy().toarray().tolist() == [[1, 0], [0, 1]]
    assert sheet.places.volume == 1200
    with pytest.raises(InputError, match="already in pool"):
        read_design(write("Source Well,Destination Well,Volume,Sample", "A1,A1,5,x", "B1,A1,5,x"))


def test_households_that_are_numbered_within_villages():
    rows = [f"s{k},{'NS'[k // 4]},{k // 2 % 2 + 1}" for k in range(8)]
    path = write("sample,village,household", *rows)
    with pytest.warns(InputWarning, match="another group in each"):
        assert read_roster(path).community.labels.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert read_roster(path, columns={"village": "ignore"}).community.n_families == 2

    path = write("sample,site,household", *(f"s{k},{'NS'[k > 6]},{k // 2}" for k in range(16)))
    with pytest.warns(InputWarning, match="household 3 .* read as one"):
        assert read_roster(path).community.n_families == 8
    assert read_roster(path, columns={"site": "within"}).community.n_families == 9


def test_siblings_at_two_schools_stay_one_household_and_their_classes_two():
    path = write("sample,household,school,class", "a,1,East,3A", "b,1,West,3A")
    with pytest.warns(InputWarning, match="class 3A"):
        roster = read_roster(path, groups=["household", "class"])
    assert roster.community.names.tolist() == ["1", "East:3A", "West:3A"]


def test_a_row_for_each_enrolment(cgt_command):
    classes = {"maths": "abc", "music": "adef"}
    rows = [f"{name}{x},{name},{x}" for name, pupils in classes.items() for x in pupils]
    path = write("sourcedId,class,userSourcedId", *rows)
    roster = read_roster(path)
    assert roster.samples == [*"abcdef"] and roster.community.sizes.tolist() == [3, 4]

    PAIRS.write("design.csv")
    files = "--design", "design.csv", "--results", write("0", "0", "1", name="results.csv")
    _, out, _ = cgt_command(
        "decode", *files, "--roster", path, "--q", 0.1, "--p", 0.5, "--sensitivity", 1
    )
    header, first, *_ = (line.split(",") for line in out.split())
    cells = dict(zip(header, first, strict=True))
    assert (cells["class"], cells["class_2"]) == ("maths", "music")
    # Three healthy pupils leave the class's odds at 0.1 / 0.9 / 2**3.
    assert float(cells["class_probability"]) == pytest.approx(1 / 73, abs=1e-5)


@pytest.mark.parametrize("rows", [("a,1,x", "a,2,y"), ("a,1,x", "a,1,x")])
def test_an_id_in_two_homes_or_twice_in_a_class_is_no_enrolment(rows):
    with pytest.raises(InputError, match="sample a is also on line 2"):
        read_roster(write("sample,household,class", *rows))


def robots_file(robot, picks):
    path = Path(f"picks{ROBOTS[robot].suffix}")
    path.write_bytes(ROBOTS[robot].content(job_of(picks)))
    return path


def test_a_plate_named_like_a_slot_does_not_move_the_pools():
    picks = PickList(PAIRS, control_wells=94, sources=[f"1:{x}1" for x in "ABCDEF"])
    results = write("plate,well,result", "Destination 2,A1,positive")
    with pytest.warns(InputWarning, match="pools 1, 2 are missing"):
        assert cgt.io.read_run(robots_file("opentrons", picks), results)[1].positive[2]
    header = "Source Slot,Source Well,Dest Slot,Dest Well"
    with pytest.raises(InputError, match="only by the slots 2, 3"):
        cgt.io.read_run(write(header, "1,A1,2,A1", "1,B1,3,A1", name="picks.csv"), results)


def test_a_worklist_numbers_a_rack_by_its_rows_and_reads_back():
    wells = "A1", "B1", "C1", "D1", "A2", "D6"
    path = robots_file("tecan", PickList(PAIRS, source_plate=24, sources=wells))
    positions = [x.split(";")[4] for x in path.read_text().splitlines() if x.startswith("A")]
    assert positions == ["1", "2", "3", "4", "5", "24"]
    assert [x.split(":")[1] for x in read_design(path).places.samples] == [*wells]


def test_a_worklist_for_what_may_be_a_rack_needs_its_size(cgt_command):
    wells = "A1", "B1", "C1", "D1", "A2"
    roster = write("sample,household,well", *(f"s{x},H,{x}" for x in wells))
    arguments = "--encoder households --max-pool-size 5 --pick-list a.gwl --volume 5 --out a.csv"
    status, _, err = cgt_command("design", "--roster", roster, *arguments.split())
    assert status == 2 and "--source-plate 24" in err and not Path("a.csv").exists()


@pytest.mark.parametrize(
    ("robot", "volume", "limit"),
    [
        ("opentrons", 56, None),
        ("opentrons", 57, "112"),
        ("echo", 10, None),
        ("echo", 11, "10,000"),
        ("tecan", 121, "240"),
    ],
)
def test_a_volume_past_a_limit_names_it(robot, volume, limit):
    excesses = ROBOTS[robot].excesses(job_of(PickList(PAIRS, volume, plate=384)))
    assert [f"limit of {limit} " in line for line in excesses] == [True] * bool(limit)


def test_names_are_printed_as_they_are_written():
    picks = PickList(PAIRS, sources=[f"-80 b\xf6x:{x}1" for x in "ABCDEF"])
    assert "'-80 b\xf6x," in robots_file("echo", picks).read_text()
    assert "labware '-80 b\xf6x," in ROBOTS["echo"].advice(job_of(picks))
    assert b"A;-80 b\xf6x;" in robots_file("tecan", picks).read_bytes()
    assert read_design("picks.gwl").places.samples[0] == "-80 b\xf6x:A1"
    with pytest.raises(UsageError, match="Latin-1"):
        robots_file("tecan", PickList(PAIRS, sources=[f"\u0142:{x}1" for x in "ABCDEF"]))


def test_a_surveys_ambiguous_size_is_refused_and_a_pool_is_no_total():
    with pytest.raises(InputError, match="may be 1 or 1000"):
        read_survey(write("size,result", "1.000,pos", "500,neg"), Request())
    path = write("pool,sex,size,result", "1,female,50,neg", "2,combined,50,pos", "3,female,50,neg")
    (counts,) = read_survey(path, Request()).groups.values()
    np.testing.assert_array_equal(counts.sum(1), [150, 1, 3])


def test_each_file_of_a_run_keeps_its_ct_values(tmp_path):
    sheet = cgt.io.Sheet.of(cgt.Design.from_pools([[0, 1], [2, 3], [0], [1]], 4), [*"abcd"])
    texts = "1,27.5\n2,Undetermined", "3,Undetermined\n4,26.1"
    paths = [tmp_path / "first.csv", tmp_path / "second.csv"]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(f"pool,ct\n{text}\n")
    merged = read_merged(paths, sheet, lambda path, _: cgt.io.read_results(path, sheet))
    assert merged.ct.tolist() == [27.5, float("inf"), float("inf"), 26.1]
