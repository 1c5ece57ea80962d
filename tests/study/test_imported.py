"""A CSV file gives the same runs however it was saved, and nothing that it does not hold."""

import math

import pytest

from wgcli import format_results, run_study
from wgcli.errors import ConfigError
from wgcli.study.results.imported import read_csv
from wgcli.study.results.saved import read_results

CLEAN = "h,unknowns,l2,h1\n0.25,25,8.000e-2,0.8000\n0.125,1081,2.000e-2,0.4000\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text):
        (tmp_path / "fem.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_results("fem.csv")

    return read


def rows_of(results):
    return [line.split() for line in format_results(results).splitlines()]


def test_a_file_gives_its_figures_with_their_rates_and_no_others(read):
    results = read(CLEAN)
    (run,) = results["runs"]
    assert [run[key] for key in ("family", "k", "q", "r", "scheme")] == [None] * 5
    assert run["expected"] == {"l2": None, "h1": None}
    assert not {"dim", "cells", "r_min", "integral"} & run["levels"][0].keys()
    assert rows_of(results)[:2] == [
        ["Errors:", "fem.csv"],
        ["h", "unknowns", "l2", "rate", "h1", "rate"],
    ]
    assert rows_of(results)[4:6] == [
        ["1.250e-01", "1081", "2.000e-02", "2.00", "4.000e-01", "1.00"],
        ["fitted", "2.00", "1.00"],
    ]
    assert " ".join(rows_of(results)[6]).startswith("The figures of fem.csv are imported")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1081", "1.081"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "   "),
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("e-2", "D-02"),
        CLEAN.replace("e-", "×10^−"),
        CLEAN.replace("0.25", "1/4").replace("0.125", "2^-3"),
        CLEAN.replace("h,", "1/h,").replace("0.25", "4").replace("0.125", "8"),
        CLEAN.replace("h,unknowns,l2,h1", "H,DoFs,L² error,err_H1"),
        "Table 2: L2 errors against h\n\n" + CLEAN.replace("\n0.125", '\n# a "remark\n,,,\n0.125'),
        '"h", "dofs", "l2", h1\n"0,125","1,081","0,02000","0,4000"\n"0,25",25,"0,08000","0,8000"',
        "h,ndof,l2,rate,h1,EOC\n0.25,2.5e1,8.000e-2,-,0.8000\n0.125,1081.0,2.000e-2,7,0.4000,7,\n",
        ",h,unknowns,l2,h1\n0,0.25,25,8.000e-2,0.8000\n1,0.125,1081,2.000e-2,0.4000\n",
    ],
)
def test_a_file_as_users_save_it_gives_the_same_results(read, text):
    assert read(text) == read(CLEAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("h,l2\n0,25,0,08\n", "line 2: it has 4 fields.*decimals with a point"),
        ("h l2 rate h1 rate time\n0.25 0.08 0.8 3.1\n", "line 2: it has 4 fields"),
        ("h;l2\n0,25;1.234\n", "line 2, column 'l2': 1.234 can be read in two ways"),
        ("h;l2\n1/4;1,234\n", "Write 1.234e0 or 1234"),
        ("h,dofs,l2\n0.25,128.000,0.1\n", "Write 128 or 128000"),
        ("h,cells,l2\n0.25,12.5,0.1\n", "column 'cells': '12.5' is not a whole number"),
        ("h,l2\n0.25,-0.1\n", "line 2, column 'l2': '-0.1' is not a number"),
        ("h,l2\n0.25,8%\n", "'8%' is not a number"),
        ("h,l2\n0.25,1e999\n", "out of range"),
        ("h,l2\n\n,0.1\n", "line 3: h is missing"),
        ("h,l2\n0.25,0.1\n1/4,0.01\n", "line 3: h = 0.25 is on line 2 too"),
        ("name,h,l2\nP1,0.25,0.1\n,0.125,0.01\n", "line 3: the name is missing"),
        ("k,h,l2\n1,0.25,0.1\n,0.125,0.01\n", "line 3: the k is missing"),
        ("name,h,l2\n#1,0.25,0.1\n", "line 2: #1 may be a name"),
        ('name,h,l2\n"P1,0.25,0.1\n', "line 2: a quote is not closed"),
        ("h,l2,L2 error\n0.25,0.1,0.2\n", "line 1: the columns 'l2' and 'L2 error' both"),
        ("h,dim,l2\n0.25,2,0.1\n0.125,3,0.1\n", "several dimensions"),
        ("n,l2\n4,0.1\n", "no line of it is a CSV header with h and a norm"),
        ("h,log(l2)\n0.25,0.1\n", "no line of it is a CSV header"),
        ("h,l2\n", "has no errors below its header"),
    ],
)
def test_a_file_that_is_ambiguous_or_wrong_is_refused_with_its_place(read, text, message):
    with pytest.raises(ConfigError, match=f"^fem.csv.*{message}"):
        read(text)


def test_no_column_gains_a_digit_and_a_blank_cell_gives_no_rate(read):
    rows = rows_of(read("h,l2,h1\n0.35,0.08,0.123456\n0.177,2.1e-2,\n0.0625,0,0.0123\n"))
    assert rows[3:6] == [
        ["3.5e-01", "8.0e-02", "-", "1.235e-01", "-"],
        ["1.77e-01", "2.1e-02", f"{math.log(80 / 21) / math.log(350 / 177):.1f}", "-", "-"],
        ["6.250e-02", "0.0e+00", "-", "1.230e-02", "-"],
    ]


def test_each_name_and_k_is_a_run_and_other_columns_are_told_of(read):
    results = read("method,k,h,l2,cpu\nB,2,1/4,1,9\nA,1,1/8,2,9\nB,1,1/4,3,9\nA,1,1/4,4,9\n")
    found = [(r["name"], r["k"], [x["errors"]["l2"] for x in r["levels"]]) for r in results["runs"]]
    assert found == [("B", 1, [3]), ("B", 2, [1]), ("A", 1, [4, 2])]
    assert results["warnings"][0].startswith("fem.csv: These columns are not read: cpu.")


def test_relative_errors_alone_are_shown_as_such_and_are_rated(read):
    results = read("h,rel. L2 error\n1/4,0.160\n1/8,0.0400\n")
    assert "l2 (rel.)" in format_results(results)
    assert rows_of(results)[4] == ["1.250e-01", "4.00e-02", "2.00"]
    with pytest.raises(ConfigError, match=r"no absolute errors\. Pass --relative"):
        format_results(results, relative=False)


def study(problem, **mesh):
    mesh = {"family": "zigzag", "levels": [2, 4, 8]} | mesh
    return {"problem": problem, "mesh": mesh, "norms": ["l2", "h1"]}


@pytest.mark.parametrize(
    "config",
    [
        study({"exact": "exp(a*x)", "parameters": {"a": [1, 2]}}) | {"relative": True},
        study({"exact": "exp(x)"}) | {"method": [{"name": "=A", "k": [1, 2]}, {"scheme": "hho"}]},
        study({"exact": "exp(x)"}, levels=[2], adapt={"steps": 3}),
    ],
)
def test_our_own_csv_gives_back_its_runs_and_their_rates(read, config):
    results = run_study(config)
    back = read(format_results(results, "csv"))
    assert back["warnings"] == []
    for old, new in zip(results["runs"], back["runs"], strict=True):
        for key in ("family", "k", "scheme", "name", "swept", "meshes", "fitted"):
            assert new.get(key) == old.get(key)
        for key in ("h", "cells", "unknowns", "errors", "rates", "relative_errors"):
            assert [x.get(key) for x in new["levels"]] == [x.get(key) for x in old["levels"]]


def test_our_own_csv_gains_no_rate_of_round_off_and_no_digit_of_an_estimate(read):
    exact = read(format_results(run_study(study({"exact": "x + y"})), "csv"))
    assert {rate for x in exact["runs"][0]["levels"] for rate in x["rates"].values()} == {None}
    assert "may be round-off" in " ".join(format_results(exact).split())
    results = run_study(study({"source": 1}))
    text = format_results(read(format_results(results, "csv")))
    assert f" {results['runs'][0]['levels'][1]['errors']['l2']:.1e} " in text and "(est.)" in text


@pytest.mark.parametrize(
    ("errors", "digits"),
    [
        (["0.1", "0.025", "0.00625"], [3, 3, 3]),
        (["0.1000", "0.0250", "0.0063"], [4, 3, 2]),
        (["1.0e-1", "2.5e-2", "6.3e-3"], [2, 2, 2]),
    ],
)
def test_zeros_that_a_program_dropped_count_as_digits(errors, digits):
    rows = [f"1/{n},{error}" for n, error in zip((2, 4, 8), errors, strict=True)]
    (run,) = read_csv("\n".join(["h,l2", *rows]), "a.csv", "a.csv")["runs"]
    assert [level["digits"]["l2"] for level in run["levels"]] == digits
