"""Aligned text: what is in a cell stays as it is, and a printed row never moves."""

from dataclasses import replace

import pytest

from wgcli.report.tabular.grid import Band, Column, Role, Table, markdown, plain

ROWS = [[" 007", "1.000e-01"], ["None", "1.10"]]
FACTS = Table("t", [Column("name", numeric=False), Column("x")], [Band(ROWS)])


def test_columns_fit_their_cells_and_no_number_is_rewritten():
    assert plain(FACTS).splitlines()[1:] == [
        "name          x",
        "----  ---------",
        " 007  1.000e-01",
        "None       1.10",
    ]
    assert markdown(FACTS).splitlines()[2:] == [
        "| name |         x |",
        "| ---- | --------: |",
        "|  007 | 1.000e-01 |",
        "| None |      1.10 |",
    ]


@pytest.mark.parametrize("layout", [plain, markdown])
def test_a_row_that_overflows_moves_no_other(layout):
    columns = [Column("mesh", False, 5), Column("rate", width=5)]
    rows = [["a", "2.00"], ["網格|網格|網格", "-123.45"], ["c", "-"]]
    whole = Table("t", columns, [Band(rows, [["fitted", ""]])], ["A remark."])
    for count in range(len(rows) + 1):
        part = replace(whole, bands=[Band(rows[:count])], remarks=[], complete=False)
        assert layout(whole).startswith(layout(part))


@pytest.mark.parametrize("count", range(1, 12))
def test_a_folded_table_loses_no_figure_and_keeps_each_beside_its_key_and_rate(count):
    columns = [Column("n", width=3, role=Role.KEY), Column("spare", True, 9, Role.DETAIL, spare=1)]
    row = ["16", "s"]
    for i in range(count):
        columns += [Column(f"e{i}", width=9), Column("rate", width=4, role=Role.RATE)]
        row += [f"{i}e-01", f"{i}.0"]
    lines = plain(Table("t", columns, [Band([row])])).splitlines()
    assert max(map(len, lines)) <= 80
    parts = [line.split()[1:] for line in lines if line.split()[:1] == ["16"]]
    assert [text for part in parts for text in part if text != "s"] == row[2:]
    assert len(parts) == -(-count // 4) and all(part[-1].endswith(".0") for part in parts)
