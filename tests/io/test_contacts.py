"""Lists of contacts."""

import gzip

import numpy as np
import pytest

from cgt_jax.io import InputError, InputWarning, read_contacts


@pytest.fixture
def read(tmp_path):
    def read(content, people=None, **options):
        path = tmp_path / "contacts.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_contacts(path, people, **options)

    return read


LOG = "20 10 2\n20 2 1\n40 2 10\n60 10 2\n"
PACKED = gzip.compress(LOG.encode(), mtime=0)  # a time would make the ids of tests differ by worker


@pytest.mark.parametrize(
    ("content", "weights"),
    [
        ("2,1\n10,2\n", [1, 1]),
        ("1 2\n2 1\n2 10\n10 2\n", [1, 1]),
        ("pupil;friend\n1;2\n2;10\n", [1, 1]),
        ("Minutes,Source,Target\n0.5,1,2\n30,10,2\n", [0.5, 30]),
        ("1 2 7\n2 10 30\n", [7, 30]),
        ("Contacts in March\n\ni,j,minutes,Remarks\n1,2,1.500,at lunch\n2,10,3\n", [1.5, 3]),
        ("i;j;minutes\n1;2;1,500\n2;10;0,5\n", [1.5, 0.5]),
        (LOG, [1, 3]),
        (PACKED, [1, 3]),
        (LOG.replace("\n", " 5A 5B\n"), [1, 3]),
        ("id1,id2,timestamp\n1,2,Mon 9:00\n2,10,Mon 9:05\n10,2,Tue 8:00\n", [1, 2]),
        *((f"{headings}\n1,2\n2,10\n", [1, 1]) for headings in ("p1,p2", "V1,V2", "ego,alter")),
        ("1 2 {}\n2 10 {}\n", [1, 1]),
        ("1 2 {'weight': 7, 'kind': 'home'}\n2 10 {'weight': 30}\n", [7, 30]),
        ("# Nodes: 3\n# FromNodeId\tToNodeId\n1\t2\n2\t10\n", [1, 1]),
        ("from,to,length\n1,2,15\n1,2,15\n2,10,15\n", [30, 15]),
        ("from,to,minutes\n1,2,30\n2,1,30\n2,10,30\n", [30, 30]),
        ("id1,id2,start,end\n1,2,08:00,08:05\n2,10,09:00,12:00\n", [5, 180]),
        ("% sym positive\n1 2 1 1804000000\n1 2 1 1804000600\n2 10 1 1804000100\n", [2, 1]),
        ("1\t2\t03-03-2027\n2\t10\t04-03-2027\n1\t2\t05-03-2027\n", [2, 1]),
        (
            "onset,terminus,tail,head,duration,edge.id\n3,4,1,2,1,1\n8,10,1,2,2,1\n5,6,2,10,1,2",
            [3, 1],
        ),
        ("from,to,minutes\n1,2,15\n2,1,15\n2,10,5\n10,2,5\n", [15, 5]),
        ("date,i,j,minutes\n2021-03-01,1,2,30\n2021-03-02,1,2,20\n2021-03-01,2,10,5\n", [50, 5]),
    ],
)
def test_layouts(read, content, weights):
    contacts = read(content)
    assert (contacts.people, contacts.pairs.tolist()) == (["1", "2", "10"], [[0, 1], [1, 2]])
    assert contacts.weights.tolist() == weights


def test_a_roster_gives_the_order_and_hazards_follow_the_weights(read):
    contacts = read("from,to,weight\nann,Bo,1\nCy,Ann,3\n", ["Cy", "Di", "Bo", "Ann"])
    expected = [[0, 0, 0, 0.15], [0, 0, 0, 0], [0, 0, 0, 0.05], [0.15, 0, 0.05, 0]]
    np.testing.assert_allclose(contacts.hazards(0.1).toarray(), expected)
    assert "no contact is listed for Di" in contacts.notes
    assert len(read("Ann,Bo\nCy,Di\n").pairs) == 2  # names are no headings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("i,j\n1,2\n2,7\n", "line 3: 7 is not in the roster"),
        ("1 2 20\n1 3 5020\n2 3 9020\n3 1 9520\n", "not clear what the columns hold"),
        ("i,j\n1,2\n3\n", "line 3: a contact needs two people"),
        ("i,j\n1,2\n2,3,9\n", "line 3: this row has 3 cells"),
        ("i,j,weight\n1,2,-1\n", "a weight must be a number above 0, got '-1'"),
        ('i,j,weight\n1,2,"1,500"\n2,3,0.5\n', "line 2: the weight 1,500 may have a separator"),
        ("i;j;weight\n1;2;0,5\n2;3;1.500\n", "line 3: the weight 1.500 may have a separator"),
        ("i,j,weight\n1,2,\n", "a weight must be"),
        ("i,j,weight\n1,2,1\n2,1,4\n", "line 3: this pair has another weight on line 2"),
        ("Student,Class\n1,A\n2,B\n", "'Class' holds groups"),
        ("Name,Family,Class\nAnn,Li,A\nBo,Ng,B\n", "'Family' holds groups"),
        ("weight,i,j,minutes\n9,1,2,4\n", "is the weight; pass --contacts-column"),
        ("1 2 3\n2 3 1\n3 1 2\n", "add a first line of headings"),
        ("1\n2\n", "add a first line of headings"),
        ("i,j\n", "no contacts"),
        (PACKED[:-9], "damaged or cut short"),
    ],
)
def test_bad_lists_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, ["1", "2", "3"])


def test_nobody_is_invented(read):
    with pytest.warns(InputWarning, match="the total on line 4"):
        assert read("time,i,j\n20,1,2\n40,2,3\nTotal,3,5\n").people == ["1", "2", "3"]
    for second, message in (
        ("1.0", "may be one"),
        ("ANN", "may be one"),
        ("#N/A", "missing id"),
        ("NA", "missing id"),
        ("Ann.", "may be one"),
    ):
        with pytest.raises(InputError, match=message):
            read(f"i,j\n1,Ann\n2,{second}\n")
    assert len(read("i,j\n7,007\nBo,7\n").people) == 3
    assert len(read("i,j\nann,Ann\n", ["Ann", "ann"]).pairs) == 1
    with pytest.raises(InputError, match="looks like a list"):
        read("name,contacts\nAnn,Bob;Cy\nBob,Ann\nCy,Ann\n")
    assert read("P1,P2\nP3,P4\n").people == ["P1", "P2", "P3", "P4"]


@pytest.mark.parametrize(
    ("content", "weights", "warning"),
    [
        ("20 1 2\n40 1 2\n40 10 10\n60 2 10\n", [2, 1], "line 3 is a contact with oneself"),
        ("t,user_a,user_b\n0,1,2\n0,10,-1\n9,2,10\n", [1, 1], "line 3 has a negative id"),
        (
            "t,duration_sec,indid1,indid2,hh\n0,40,1,2,a\n60,20,2,10,a\n",
            [40, 20],
            "'hh' was not used",
        ),
        ("from,to,minutes\n1,2,30\n2,1,15\n2,10,15\n", [45, 15], "of different lengths"),
        ("p1,p2,beta\n1,2,1.0\n2,10,0.5\n", [1, 1], "'beta' was not used"),
        ("t,i,j,distance\n1,1,2,3\n2,1,2,9\n2,2,10,1\n", [2, 1], "whatever its distance"),
    ],
)
def test_what_is_left_out_is_named(read, content, weights, warning):
    with pytest.warns(InputWarning, match=warning):
        contacts = read(content)
    assert (contacts.people, contacts.weights.tolist()) == (["1", "2", "10"], weights)


def test_roles_distances_and_matrices(read):
    assert read("p1,p2,beta\n1,2,0.5\n", columns={"beta": "weight"}).weights.tolist() == [0.5]
    assert read("1 2 20\n1 2 40\n2 3 60\n3 4 80\n", columns={"3": "time"}).weights.tolist() == [
        2,
        1,
        1,
    ]
    near = read("t,i,j,distance\n1,1,3,15\n1,2,4,9\n2,2,4,9\n", max_distance=10)
    assert (len(near.people), near.pairs.tolist(), near.weights.tolist()) == (4, [[1, 3]], [2])
    matrix = read("%MatrixMarket matrix coordinate pattern symmetric\n% x\n4 4 2\n2 1\n3 1\n")
    assert (len(matrix.people), matrix.pairs.tolist()) == (4, [[0, 1], [0, 2]])


def test_a_hazard_for_each_minute_means_the_same_in_every_file(read):
    whole, cut = (read(f"i,j,minutes\n1,2,60\n2,3,{minutes}\n") for minutes in (60, 6))
    assert whole.hazards(per_unit=0.01)[0, 1] == cut.hazards(per_unit=0.01)[0, 1] == 0.6
    assert cut.chances(per_unit=0.01)[1, 2] == pytest.approx(1 - np.exp(-0.06))


def test_a_row_at_the_greatest_distance_counts(tmp_path):
    (tmp_path / "log.csv").write_text("t,i,j,distance\n1,a,b,2\n2,a,b,1\n3,a,b,2.5\n")
    assert read_contacts(tmp_path / "log.csv", max_distance=2).weights.tolist() == [2]


def test_a_code_for_nobody_is_named_and_can_be_left_out(read):
    text = "id,contactId\n" + "".join(f"{k},99\n{k},{k + 1}\n" for k in range(4100, 4112))
    with pytest.warns(InputWarning, match="--contacts-ignore 99"):
        read(text)
    with pytest.warns(InputWarning, match="marks nobody"):
        assert len(read(text, ignore=["99"]).pairs) == 12


@pytest.mark.parametrize(("heading", "hour"), [("minutes", 60), ("seconds", 3600), ("weight", 1)])
def test_an_ordinary_contact_does_not_depend_on_the_other_rows(read, heading, hour):
    assert read(f"i,j,{heading}\n1,2,10\n3,4,2000\n").ordinary == hour
