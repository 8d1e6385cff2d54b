"""The commands name the right person, lose no file, keep to limits, and leave text as text."""

import csv
import io
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest

import cgt_jax as cgt
from cgt_jax.io import InputError, Sheet, read_design, read_results
from cgt_jax.tables.files import keeping_copies

# Samples 5 to 8 are retested alone, as pools 4 to 7.
ROUNDS = cgt.Design.from_pools([range(4), range(4, 8), range(8, 12), [4], [5], [6], [7]], 12)
SHEET = Sheet.of(ROUNDS, [str(k + 1) for k in range(12)])
IDS = ["=1+1", "w;=3+3", "x\t=4+4", 'y;"@z', "u\nv", "e\x1b[2J", "'=2", "$x^$", "a\\x1b"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def results(text, sheet=SHEET, **options):
    Path("results.csv").write_text(text.replace("|", "\n"))
    return read_results("results.csv", sheet, **options)


@pytest.mark.filterwarnings("ignore:.*missing or invalid")
@pytest.mark.parametrize(
    "text",
    [
        "Positive samples|6",
        "Positive samples: 6",
        "Sample,Result|5,neg|6,pos|7,neg",
        "Sample ID,Ct|5,Undetermined|6,25.1|7,Undetermined|8,Undetermined",
        "Sample,5,6,7|Tuesday,0,1,0",
        "Positive pools|5",
        "4,neg|5,pos|6,neg|7,neg",
        "pool,result|4,absent|5,present",
    ],
)
def test_retests_may_be_reported_by_sample(text):
    assert np.flatnonzero(results(text).positive).tolist() == [4]


@pytest.mark.parametrize(
    "text", ["6", "Positives|6", "5,neg|6,pos|7,neg", "Sample,Result|2,pos", "Positive samples|2"]
)
def test_a_number_that_may_be_a_pool_or_a_sample_is_refused(text):
    with pytest.raises(InputError, match="may be a pool or a sample"):
        results(text, ignore_unknown=True)


def test_absent_is_no_negative():
    with pytest.warns(UserWarning, match="no evidence"):
        assert results("pool,result|4,absent|5,pos").mask.tolist()[3:5] == [False, True]


def test_a_file_that_is_replaced_is_kept(cgt_command):
    Path("pools.csv").write_text("size,result\n5,1\n5,0\n")
    for number, old in enumerate(["my notes", "more notes"], 1):
        Path("out.csv").write_text(old)
        Path("out.csv").chmod(0o600)
        _, _, err = cgt_command("fit", "--pools", "pools.csv", "--out", "out.csv")
        kept = Path(f"out.{number}.csv")
        assert kept.name in err and (kept.read_text(), kept.stat().st_mode & 0o777) == (old, 0o600)
    assert "kept" not in cgt_command("fit", "--pools", "pools.csv", "--out", "out.csv")[2]
    with keeping_copies(pytest.fail):
        SHEET.write("sheet.xlsx")
        SHEET.write("sheet.xlsx")


@pytest.mark.parametrize(
    "command",
    [
        "screen --roster roster.csv --days 1000000000",
        "screen --roster roster.csv --runs 1000000000",
        "screen --roster roster.csv --runs 100000 --days 3000",
        "screen --roster roster.csv --delay 100000",
        "screen --roster roster.csv --quarantine class",
        "today --roster roster.csv --pools 2 --pool-size 100000",
        "design --samples 10 --tests 5000000",
        "plan --samples 10 --budget 5000000",
        "sweep deep.toml",
    ],
)
def test_what_is_past_a_limit_is_refused(cgt_command, command):
    Path("roster.csv").write_text("sample,household\na,1\nb,1\n")
    Path("deep.toml").write_text("x = " + "[" * 3000 + "]" * 3000)
    assert cgt_command(*command.split())[0] == 2


def test_a_small_workbook_cannot_take_much_memory():
    book = openpyxl.Workbook()
    book.active.append(["sample", "family"])
    book.active.append(["a", -1e18])
    book.active["B2"].number_format = "yyyy-mm-dd"
    book.save("date.xlsx")
    book.active["AT1048576"] = " "
    book.save("far.xlsx")
    with pytest.raises(InputError, match="reaches to column AT and row 1,048,576"):
        cgt.io.read_roster("far.xlsx")
    with pytest.raises(InputError, match=r"date\.xlsx"):
        cgt.io.read_roster("date.xlsx")
    with zipfile.ZipFile("long.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", f"<si>{'x' * 30_000}</si>")
        archive.writestr("sheet.xml", '<c r="A1" t="s"><v>0</v></c>' * 10_000)
    with pytest.raises(InputError, match="300,000,000 bytes"):
        cgt.io.read_roster("long.xlsx")


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx", "picks.gwl"])
def test_ids_are_read_back_as_they_were(name):
    from cgt_jax.io.picks import ROBOTS, job_of

    sheet = Sheet.of(cgt.Design.from_pools([range(len(IDS))], len(IDS)), IDS)
    if name.endswith("gwl"):
        Path(name).write_bytes(ROBOTS["tecan"].content(job_of(cgt.io.PickList(sheet))))
    else:
        sheet.write(name)
    assert sorted(read_design(name).samples) == sorted(IDS)
    for separator in ",;\t" * (not name.endswith("xlsx")):
        rows = csv.reader(io.StringIO(text := Path(name).read_text()), delimiter=separator)
        assert "\x1b" not in text
        assert not any(cell.startswith((*"=+-@",)) for row in rows for cell in row)


def test_ids_do_nothing_to_a_terminal_or_a_figure(cgt_command):
    sheet = Sheet.of(cgt.Design.from_pools([[0, 1]], 2), IDS[5:8:2])
    cgt.plots.plate_map(cgt.io.PickList(sheet, plate=6, source_plate=6), "map.svg")
    assert ElementTree.parse("map.svg").getroot().tag.endswith("svg")
    assert "\\x1b[2J" in cgt_command("check", "--roster", IDS[5])[2]
