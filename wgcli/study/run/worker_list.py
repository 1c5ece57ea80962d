"""Which workers a Dask scheduler has, with their memory, and whether their software is ours."""

import math
import time
import warnings
from pkgutil import resolve_name
from typing import Any

from wgcli.errors import ConfigError, WaitWarning, WgcliWarning
from wgcli.findings import Finding
from wgcli.study.run import worker
from wgcli.study.run.connection import version_warning
from wgcli.version import __version__

_RESTART_SECONDS = 30  # Within this time, Dask brings back a local worker that died.


class Workers:
    """The workers of a scheduler, as they were at the last `update`."""

    def __init__(self, client: Any, is_local: bool) -> None:
        self.client, self.is_local = client, is_local
        self.memory: dict[str, float] = {}  # bytes, by the address of each worker that may be used
        self.version_warning = ""  # It is empty unless their Python or Dask differs from ours.
        self._waiting_for = ""
        self._last_seen = -math.inf  # There was last a worker at this time.

    def update(self) -> None:
        """Examine workers that have joined, forget those that have gone, and announce a wait."""
        present = self._present()
        self.memory = {at: size for at, size in self.memory.items() if at in present}
        if new := [address for address in present if address not in self.memory]:
            self._admit(new)
        if present:
            self._last_seen = time.monotonic()
        if present or not self.is_local or time.monotonic() > self._last_seen + _RESTART_SECONDS:
            self._announce(list(present.values()))

    def _present(self) -> dict[str, dict[str, Any]]:
        """The scheduler's own list. `Client.scheduler_info` hides a failure, and may be stale."""
        return self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]

    def _admit(self, addresses: list[str]) -> None:
        self._compare_libraries()
        # A worker with any wgcli, or with none, can run this function of the standard library.
        for address, found in self._ask(addresses, resolve_name, "wgcli:__version__").items():
            if found != __version__:
                has = f"wgcli {found}" if isinstance(found, str) else f"no wgcli ({found})"
                raise self._refusal(f"The worker at {address} has {has}")
        for address, found in self._ask(addresses, worker.memory).items():
            if isinstance(found, Exception):
                raise self._refusal(f"The worker at {address} has other code ({found})")
            self.memory[address] = found

    def _ask(self, addresses: list[str], *call: Any) -> dict[str, Any]:
        """The answers, or the errors, of those workers that are still there."""
        answers = self.client.run(*call, workers=addresses, on_error="return")
        return {at: found for at, found in answers.items() if not isinstance(found, OSError)}

    def _refusal(self, fact: str) -> ConfigError:
        return ConfigError(
            f"{fact}, and this is wgcli {__version__}. Install the same wgcli for every worker, "
            f"and start them again. {self.version_warning}".rstrip()
        )

    def _compare_libraries(self) -> None:
        found = self.client.get_versions()
        text = version_warning([found["scheduler"], *found["workers"].values()])
        if text and not self.version_warning:
            self.version_warning = text
            warnings.warn(text, WgcliWarning, stacklevel=1)

    def _announce(self, records: list[dict[str, Any]]) -> None:
        if not records and self._last_seen > -math.inf:
            text = "has no workers left. Waiting for one to join"
        elif not records:
            text = "has no workers yet. Waiting for one to join"
        elif all(map(_is_stuck, records)):
            text = "has paused every worker, for lack of memory. Waiting for one to go on"
        else:
            text = ""
        if text and text != self._waiting_for:
            statement = f"The scheduler at {self.client.scheduler.address} {text}."
            remedy = "Ctrl-C ends the study and keeps its finished levels."
            warnings.warn(Finding("no-workers", "", statement, remedy), WaitWarning, stacklevel=1)
        self._waiting_for = text


def _is_stuck(record: dict[str, Any]) -> bool:
    """Whether a worker is paused and idle. One that is paused still finishes its level."""
    tasks = record.get("metrics", {}).get("task_counts", {})
    return record.get("status") == "paused" and not tasks.get("executing")
