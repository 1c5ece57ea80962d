"""How a study tells its caller what is happening, since the library prints nothing."""

from wgcli.study.results import Level, Results, Run


class Observer:
    """Is told how a study is going. This one does nothing with it: the results hold it all."""

    def warn(self, text: str) -> None:
        """Something to say before a long wait."""

    def level_finished(self, run: Run, level: Level, reused: bool) -> None:
        """A level has been solved, or taken from the resume file."""

    def results_changed(self, results: Results) -> None:
        """Levels may have joined their runs, or runs ended."""
