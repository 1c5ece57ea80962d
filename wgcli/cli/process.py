"""What the command line does to its process, and a library must not: streams, signals, settings."""

import gc
import io
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import LazyLoader
from types import ModuleType
from typing import Any

from wgcli.support.machine import BLAS_THREADS, tune_process
from wgcli.support.signals import STOP_SIGNALS

_GRACE = 3.0  # For so many seconds after a signal, while the work is saved, others are ignored.
_AGAIN = 0.1  # Within so many seconds, a finalizer that swallowed an interrupt has ended.

_received: list[tuple[int, float]] = []


class _OnFirstUse:
    """An import hook that defers two parts of NumPy, which SciPy imports and never uses.

    They would add 5 to 7% to the time of a short study.
    """

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in ("numpy.f2py", "numpy.testing") else None
        if spec and spec.loader:
            spec.loader = LazyLoader(spec.loader)
        return spec


def prepare_process() -> None:
    _reserve_stdout()
    for name in BLAS_THREADS:
        os.environ.setdefault(name, "1")
    # On a virtual machine a fresh huge page can stall for long, and chunks gain nothing from one.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # Pictures need no backend, and a notebook may name one that is not installed here.
    os.environ.pop("MPLBACKEND", None)
    if sys.platform == "darwin":  # Accelerate raises false floating-point flags: numpy#28687
        warnings.filterwarnings("ignore", ".* encountered in matmul", RuntimeWarning)
    sys.meta_path.insert(0, _OnFirstUse())
    tune_process()
    _handle_signals()


def stop_status() -> int:
    """The status that a shell reports for the signal that has come, or 0 if none has."""
    return 128 + _received[0][0] if _received else 0


def release_signals() -> None:
    """Let a signal end the process at once, since all is saved."""
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is _interrupt:
            signal.signal(number, signal.SIG_DFL)


def skip_teardown() -> None:
    """Leave the modules' objects to the system, since freeing them adds 15% to a short study.

    A cycle holds them, and frozen objects are never searched for cycles.
    """
    modules = [module for module in list(sys.modules.values()) if type(module) is ModuleType]
    held: list[object] = [vars(module).copy() for module in modules]
    held.append(held)
    gc.freeze()


def _handle_signals() -> None:
    """Have each signal to stop act as Ctrl-C does, unless it is ignored, as under `nohup`."""
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, _interrupt)
        sys.unraisablehook = _interrupt_again


def _interrupt(number: int, frame: object) -> None:
    if not _received or time.monotonic() > _received[-1][1] + _GRACE:
        _received.append((number, time.monotonic()))
        raise KeyboardInterrupt


def _interrupt_again(unraisable: Any) -> None:
    """Repeat an interrupt that fell within a finalizer or a callback, where Python drops it."""
    if unraisable.exc_type is KeyboardInterrupt and _received:
        threading.Timer(_AGAIN, signal.raise_signal, [_received.pop()[0]]).start()
    elif not _received:
        sys.__unraisablehook__(unraisable)


def _reserve_stdout() -> None:
    """Keep the results a descriptor of their own; what libraries and workers print goes to stderr.

    A closed stream gets the null device, lest the next file that is opened take its number.
    """
    while (number := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(number, True)
    os.close(number)
    if sys.stderr is None:
        sys.stderr = open(2, "w", errors="backslashreplace", closefd=False)  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
        if sys.stdout is sys.__stdout__ and os.name == "posix":
            sys.stdout = open(  # noqa: SIM115
                os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors
            )
            os.dup2(2, 1)
