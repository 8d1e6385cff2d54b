"""Logs of a testing programme, as schools keep them."""

import openpyxl
import pytest

from cgt_jax.io import InputError, InputWarning, read_history

PEOPLE = [*"abcd"]
CLEAN = "date,pool,sample,result\n{0},1,a,pos\n{0},1,b,pos\n{0},2,c,neg\n"
POOLS = [("2027-02-26", "ab", True), ("2027-02-26", "c", False)]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        if text is not None:
            (tmp_path / "log").write_text(text.replace("D,", "2027-02-26,").replace("|", "\n"))
        history, pools = read_history(tmp_path / "log", PEOPLE, **options), {}
        entries = history.dates, history.pools, history.members, history.positive
        for day, pool, member, positive in zip(*entries, strict=True):
            pools.setdefault((str(day), pool, bool(positive)), []).append([*PEOPLE, "?"][member])
        return sorted((day, "".join(sorted(x)), sign) for (day, _, sign), x in pools.items())

    return read


@pytest.mark.parametrize(
    "text",
    [
        *map(CLEAN.format, ["2/26/2027 8:15", "26.02.2027", "26 Feb 2027", "46444", "20270226"]),
        "date,pool,sample,result|D,1,a,pos|,,b,|,2,c,neg",
        "Day,Test date,Pool,Student id,Final result|Fri,D,1,a,+|Fri,D,Pool 1,B,+|Fri,D,2,c,-",
        "Date,Tube,Sample,Pool,Result|D,T1,a,1,1|D,T2,b,1,1|D,T3,c,2,0",
        "date,pool,sample,RNase P Ct,N1 Ct|D,1,a,27,31|D,1,b,27,31|D,2,c,26,41",
        "date,pool,sample,result|D,1,a,present|D,1,b,present|D,2,c,absent",
        "date,time,pool,sample,result|D,8:00,1,a,pos|D,8:05,1,b,pos|D,14:00,1,c,neg",
    ],
)
def test_layouts(read, text):
    assert read(text) == POOLS


def test_roles_and_the_order_of_dates_can_be_given(read, tmp_path):
    assert read(CLEAN.format("D").replace("result", "Final"), columns={"Final": "result"}) == POOLS
    reading = read_history(tmp_path / "log", PEOPLE, columns={"Final": "result"}).reading
    assert "results from 'Final'" in reading[0]
    assert read(CLEAN.format("3/2/2027"), date_order="dmy")[0][0] == "2027-02-03"
    assert read(CLEAN.format("3/2/2027") + "3/14/2027,1,d,neg")[0][0] == "2027-03-02"


@pytest.mark.parametrize(
    "text",
    [
        "date,pool,sample,result,Retest result|D,1,a,pos,pos|D,1,b,pos,neg",
        "date,pool,sample,result|D,1,a,pos|D,1,b,pos|D,retest,a,pos|D,retest,b,neg",
        "date,time,pool,sample,result|D,8:00,1,a,pos|D,8:00,1,b,pos|D,14:00,1,a,pos|D,14:00,2,b,neg",
    ],
)
def test_retests(read, text):
    assert [x[1:] for x in read(text)] == [("a", True), ("ab", True), ("b", False)]


@pytest.mark.parametrize(
    ("row", "warning", "more"),
    [
        ("D,3,d,absent", r"no sample of d \(absent", []),
        ("D,1,d,QNS", "no sample of d", []),
        ("D,3,d,inconclusive", r"pool 3 of 2027-02-26 \(inconclusive\) has no valid", []),
        ("D,3,z,neg", "z .* is not on the roster", [("2027-02-26", "?", False)]),
        ("2026-02-27,1,d,pos", "2026-02-27 .* is far from", [("2026-02-27", "d", True)]),
    ],
)
def test_what_is_odd_is_named(read, row, warning, more):
    with pytest.warns(InputWarning, match=warning):
        assert read(CLEAN.format("D") + row) == sorted(POOLS + more)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.format("26/2/2027") + "2/27/2027,1,d,neg", "in another order"),
        ("date,pool,sample,Final|D,1,a,pos", "no column of results .* HEADING=result"),
        ("date,pool,sample,N1 Ct,N2 Ct|D,1,a,20,21", "may be under any of"),
        (CLEAN.format("D") + "D,,d,neg", "line 5: this row has no pool"),
        ("date,pool,sample,result|D,1,x,pos", "none of the samples"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_every_tab_is_read(read, tmp_path):
    book, (header, *rows) = openpyxl.Workbook(), CLEAN.format("2027-02-26").split()
    for name, lines in ("Mon", rows[:2]), ("Tue", rows[2:]):
        sheet = book.create_sheet(name)
        for line in (header, *lines):
            sheet.append(line.split(","))
    book.save(tmp_path / "log")
    assert read(None) == POOLS and read(None, worksheet="Tue") == POOLS[1:]
