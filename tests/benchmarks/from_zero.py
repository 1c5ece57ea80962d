"""The command line, with CG started from zero and not from the exact solution."""

from wgcli.cli import main
from wgcli.study.run.levels import SolvedLevel

build = SolvedLevel.__init__


def from_zero(*arguments):
    from wgcli.galerkin.solve import solve  # only now, so that start-up is as it usually is

    solve.__kwdefaults__["guess"] = False
    build(*arguments)


SolvedLevel.__init__ = from_zero
main()
