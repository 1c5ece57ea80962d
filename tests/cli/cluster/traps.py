"""Preloaded by Dask workers: levels that kill their worker, or never end, at no cost in time."""

import os
import time
from pathlib import Path

DEADLY, DEADLY_ONCE, ENDLESS = 13, 11, 15  # cells per side


def dask_setup(worker):
    from wgcli.mesh.families import Family

    generate = Family.generate

    def trapped(family, n):
        tried = Path(f"tried-{n}")
        is_first = not tried.exists()
        tried.write_text(str(os.getpid()))
        if n == DEADLY or (n == DEADLY_ONCE and is_first):
            os._exit(9)
        while n == ENDLESS:
            time.sleep(1)
        return generate(family, n)

    Family.generate = trapped
