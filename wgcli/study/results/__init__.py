"""What a study gives: its shape, its rates, its verdict, and reading it back."""

from wgcli.study.results.schema import Inspection, Level, Results, Run

__all__ = ["Inspection", "Level", "Results", "Run"]
