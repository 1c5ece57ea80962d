"""The command line. Commands import what they need when they run, so `--help` is quick."""

import gc
import io
import os
import sys
from contextlib import suppress
from typing import Any

import click

from wgcli.cli import completion, init, inspect, mesh, report, solve, study
from wgcli.cli.console import Console
from wgcli.cli.options import verbosity
from wgcli.errors import MethodError, WgcliError
from wgcli.version import __version__

# As a shell reports a process that the signal ended.
INTERRUPTED = 130
PIPE_CLOSED = 141
# Bytes: the largest array that glibc will take from its heap, and room for a few of them.
_HEAP_UP_TO, _KEPT_FREE = 2**25, 2**27
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # for Python's 700, so that an import sets off only a few

BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Commands(click.Group):
    """Ends each failure that a user can meet with its message and status, and no traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except WgcliError as error:
            Console.current().error(str(error))
            ctx.exit(error.exit_status)
        except MemoryError:
            Console.current().error("Out of memory. Take a coarser mesh or a lower degree.")
            ctx.exit(MethodError.exit_status)
        except KeyboardInterrupt:
            ctx.exit(INTERRUPTED)
        except BrokenPipeError:
            # Python would complain again when it flushes these on the way out.
            for stream in (sys.stdout, sys.stderr):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            ctx.exit(PIPE_CLOSED)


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


def _keep_freed_memory() -> None:
    """Have glibc reuse the memory of one chunk's arrays for the next, which saves page faults."""
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux":
        import ctypes

        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(mmap_threshold, _HEAP_UP_TO)
            ctypes.CDLL(None).mallopt(trim_threshold, _KEPT_FREE)


def main() -> None:
    # Chunks of cells run in threads of our own, which BLAS's would only contend with. BLAS reads
    # these when NumPy is first imported, here or in a worker that inherits them.
    for name in BLAS_THREADS:
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing SciPy and SymPy makes many objects and no garbage: searching them for cycles, then
    # and at exit, costs a noticeable share of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    _keep_freed_memory()
    try:
        wgcli(prog_name="wgcli")
    finally:
        gc.freeze()
