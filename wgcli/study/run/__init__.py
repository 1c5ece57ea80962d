"""Solving a study's levels, and telling the caller how it goes: the library prints nothing."""

from wgcli.study.results import Level, Results, Run


class Announcement(str):
    """A note, as on what a wait is for. It travels as a warning does, but nothing is amiss."""


class Progress(Announcement):
    """How far a long solve has come. The next one takes its place."""


class Observer:
    """Whoever is told how a study is going. This class does nothing: the results hold it all."""

    def warn(self, text: str) -> None:
        """A long wait begins, with this warning or `Announcement`."""

    def level_finished(self, run: Run, level: Level, reused: bool) -> None:
        """A level has been solved, or taken from the resume file."""

    def results_changed(self, results: Results) -> None:
        """Levels may have joined their runs, or runs ended."""
