"""Draw the pictures of equations.md by its own commands. Run `python docs/draw_equations.py`."""

import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

DOCS = Path(__file__).resolve().parent
WIDTH = 1200

if __name__ == "__main__":
    page = (DOCS / "equations.md").read_text(encoding="utf-8")
    script = "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", page))
    with TemporaryDirectory() as folder:
        Path(folder, "configs").symlink_to(DOCS.parent / "configs")
        subprocess.run(["bash", "-e", "-c", script], cwd=folder, check=True)
        for path in Path(folder).glob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((WIDTH, WIDTH))
            picture.save(DOCS / path.name)
