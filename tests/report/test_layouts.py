"""Aligned text: what is in a cell stays as it is, and a printed row never moves."""

from dataclasses import replace

import pytest

from wgcli.report.tabular.layouts import LAYOUTS
from wgcli.report.tabular.tables import Column, Table

FACTS = Table(
    "t", [Column("name", numeric=False), Column("x")], [[" 007", "1.000e-01"], ["None", "1.10"]]
)


def test_columns_fit_their_cells_and_no_number_is_rewritten():
    assert LAYOUTS["table"](FACTS).splitlines()[1:] == [
        "name          x",
        "----  ---------",
        " 007  1.000e-01",
        "None       1.10",
    ]
    assert LAYOUTS["markdown"](FACTS).splitlines()[2:] == [
        "| name |         x |",
        "| ---- | --------: |",
        "|  007 | 1.000e-01 |",
        "| None |      1.10 |",
    ]


@pytest.mark.parametrize("layout", LAYOUTS.values())
def test_a_row_that_overflows_moves_no_other(layout):
    columns = [Column("mesh", False, 5), Column("rate", width=5)]
    rows = [["a", "2.00"], ["網格|網格|網格", "-123.45"], ["c", "-"]]
    whole = Table("t", columns, rows, [["fitted", ""]], ["A remark."])
    for count in range(len(rows) + 1):
        part = replace(whole, rows=rows[:count], footer=[], remarks=[], complete=False)
        assert layout(whole).startswith(layout(part))
