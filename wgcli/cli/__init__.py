"""The command line. Commands import what they need when they run, so `--help` is quick."""

import sys
import warnings
from typing import Any

import click

from wgcli.cli import completion, init, inspect, mesh, process, report, solve, study
from wgcli.cli.console import Console, discard
from wgcli.cli.options import verbosity
from wgcli.errors import MethodError, WgcliError
from wgcli.version import __version__

# A shell reports these statuses for a process that SIGINT or SIGPIPE has ended.
INTERRUPTED = 130
PIPE_CLOSED = 141


class Commands(click.Group):
    """The group of commands. It ends each foreseen failure with a message and no traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        console = Console.current()
        try:
            with warnings.catch_warnings():
                console.show_warnings()
                return super().invoke(ctx)
        except WgcliError as error:
            console.error(str(error))
            status = error.exit_status
        except MemoryError:
            console.error("Out of memory. Take a coarser mesh or a lower degree.")
            status = MethodError.exit_status
        except KeyboardInterrupt:
            status = INTERRUPTED
        except BrokenPipeError:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                discard(stream)
            status = PIPE_CLOSED
        except Exception:
            # A library that is interrupted, as in its import, may raise anything.
            if not (status := process.stop_status()):
                raise
        ctx.exit(status)


@click.group(
    cls=Commands,
    commands=[m.command for m in (study, solve, mesh, inspect, report, init, completion)],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="wgcli", message="%(prog)s %(version)s")
@verbosity
def wgcli() -> None:
    """Convergence studies with the auto-stabilized weak Galerkin method on polytopal meshes.

    \b
    Example:
      wgcli init > study.yaml
      wgcli study study.yaml
    """


def main() -> None:
    process.prepare_process()
    try:
        # On Windows, click would take the formula x*y for a pattern of file names.
        wgcli(prog_name="wgcli", windows_expand_args=False)
    finally:
        process.release_signals()
        process.skip_teardown()
        if status := process.stop_status():
            sys.exit(status)
