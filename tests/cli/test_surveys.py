"""``cgt fit --pools`` on invented tables in the shapes that mosquito-control districts publish."""

import csv
import io

import pytest

RESULTS = ["positive"] + ["negative"] * 9


def rows(form, results=RESULTS):
    return [form.format(k=k, result=result) for k, result in enumerate(results, 1)]


def closed_form(positive, pools=10, size=25):
    return pytest.approx(1 - (1 - positive / pools) ** (1 / size), rel=1e-4, abs=1e-9)


@pytest.fixture
def fit(cgt_command, tmp_path):
    def call(lines, *options):
        (tmp_path / "survey.csv").write_text("\n".join(lines) + "\n")
        status, out, err = cgt_command("fit", "--pools", tmp_path / "survey.csv", *options)
        return status, [*csv.DictReader(io.StringIO(out))], err

    return call


PLAIN = ["pool_id,size,result", *rows("M{k},25,{result}")]
CTS = ["pool_id,size,Ct", *rows("M{k},25,{result}", ["24.7"] + ["Undetermined"] * 9)]
TOTALS = ["trap_type,num_pools,num_mosquitoes,num_positive", "gravid,6,150,1", "light,4,100,0"]


@pytest.mark.parametrize(
    ("lines", "options", "said"),
    [
        (TOTALS, ("--column", "num_mosquitoes=total"), "as equal in size"),
        (["pools,total_mosquitoes,positive", "10,250,1"], (), "as equal in size"),
        (["pool_id,count,result", *PLAIN[1:]], (), "sizes from 'count'"),
        (["pool_id,count,n_ticks,result", *rows("M{k},25,25,{result}")], (), "not needed: 'count'"),
        (["size,result,count", "25,positive,1", "25,negative,9"], (), "pools from 'count'"),
        ([*PLAIN, "Positive control,1,positive", "NTC,1,negative"], (), "line 12, 13 is a control"),
        ([*PLAIN, "NTC,,positive"], (), "negative control NTC failed"),
        ([*PLAIN, "spike,1,positive"], ("--positive-control", "spike"), "is a control"),
        ([PLAIN[0], "NC-1,25,positive", *PLAIN[2:]], (), "ids from"),
        ([PLAIN[0] + ",QC", *PLAIN[1:], "M11,25,negative,fail"], (), "did not pass QC"),
        ([PLAIN[0] + ",Ct", *PLAIN[1:-1], "M10,25,negative,22"], (), "negative but has a Ct"),
        ([*PLAIN, "M11,0,not tested"], (), "has no samples"),
        ([*PLAIN, "M11,25,invalid"], (), "line 12 has no valid result"),
        ([*PLAIN, "M11,25,Presumptive"], (), "not confirmed"),
        ([PLAIN[0], "M1,25,Confirmed", *PLAIN[2:]], (), "results from"),
        (["area,size,pools,positive", "N,25,6,1", "S,25,4,0", "All areas,25,10,1"], (), "a total"),
        (CTS, (), "any Ct above 0"),
        ([*CTS[:-1], "M10,25,39"], ("--ct-cutoff", 38), "up to 38"),
    ],
)
def test_one_positive_pool_of_ten(fit, lines, options, said):
    status, (row,), err = fit(lines, *options)
    assert status == 0 and said in err
    assert (row["pools"], row["positive"], row["samples"]) == ("10", "1", "250")
    assert float(row["prevalence"]) == closed_form(1)


def test_each_virus_has_its_own_estimate_whatever_the_groups(fit):
    both = rows("M{k},25,WNV,{result},x") + rows("M{k},25,SLEV,negative,x")
    _, found, _ = fit(["pool_id,size,test_target,result,zone", *both], "--group", "zone")
    estimates = {row["test_target"]: float(row["prevalence"]) for row in found}
    assert estimates == {"WNV": closed_form(1), "SLEV": closed_form(0)}


def test_a_total_that_does_not_divide_keeps_every_sample(fit):
    _, (row,), _ = fit(["pools,total_mosquitoes,positive", "10,253,1"])
    assert (row["pools"], row["positive"], row["samples"]) == ("10", "1", "253")


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        (TOTALS, "'num_mosquitoes=total'"),
        (["pool_id,size,kind,result", "M1,25,WNV,+", "M1,25,SLEV,-"], "one of 'kind' names"),
        (["size,total,positive", "10,20,1", "5,30,0"], "a row holds several pools"),
        (["size,pools,% positive", "10,50,4"], "expected one column of result"),
        (["sample,pool,size,result", "a,1,2,+", "b,1,2,+"], "pool 1 is also on line 2"),
        ([*PLAIN, PLAIN[1]], "M1 is also on line 2"),
        (["pool_id,size,count,result", "M1,25,3,+"], "may count pools or samples"),
        ([*PLAIN, "M11,0,positive"], "a pool of 0 samples"),
        (["pools,total_ticks,positive", "10,4,1"], "fewer samples than pools"),
    ],
)
def test_what_is_unclear_is_refused(fit, lines, problem):
    status, found, err = fit(lines)
    assert (status, found) == (2, []) and problem in err
