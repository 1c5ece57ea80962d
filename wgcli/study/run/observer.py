"""How a study tells its caller what is happening, since the library prints nothing."""

from wgcli.study.results import Level, Results, Run


class Announcement(str):
    """Says what a wait is for. It travels as a warning does, but nothing is amiss."""


class Observer:
    """Is told how a study is going. This one does nothing with it: the results hold it all."""

    def warn(self, text: str) -> None:
        """Something to say before a long wait: a warning, or an `Announcement`."""

    def level_finished(self, run: Run, level: Level, reused: bool) -> None:
        """A level has been solved, or taken from the resume file."""

    def results_changed(self, results: Results) -> None:
        """Levels may have joined their runs, or runs ended."""
