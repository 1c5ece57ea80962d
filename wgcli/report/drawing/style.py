"""What all pictures share: the style, the file formats, and text that stays text."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import style
from matplotlib.figure import Figure

from wgcli.errors import ConfigError, WgcliWarning
from wgcli.findings import Finding
from wgcli.support.files import PathLike, write_atomically
from wgcli.support.text import one_line

DPI = 300  # Journals ask for this resolution.
INK = "#222222"

# Each format has these dates. With them left out, the same picture is the same file.
_DATES = {"png": (), "pdf": ("CreationDate",), "svg": ("Date",)}
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "svg.hashsalt": "wgcli",
}


def check_picture_path(path: PathLike) -> str:
    """The format that the name asks for. A name that is no picture's is refused."""
    kind = os.path.splitext(path)[1].lower().removeprefix(".")
    if kind not in _DATES:
        raise ConfigError(f"{path}: the name of a picture must end in .png, .pdf or .svg.")
    return kind


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure, in inches, that no display or matplotlibrc affects. Render it within the block."""
    with style.context(["default", _STYLE]), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing from")
        yield Figure((width, height), layout="constrained")
    letters: dict[str, None] = {}
    for each in caught:
        if glyph := re.match(r"Glyph ([0-9]+) ", str(each.message)):
            letters[chr(int(glyph[1]))] = None
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if letters:
        text = f"The font of the pictures lacks '{''.join(letters)}', which they show as boxes."
        finding = Finding("missing-letters", "", text, "Give the file a name in Latin letters.")
        warnings.warn(finding, WgcliWarning, stacklevel=1)


def render(figure: Figure, kind: str, dpi: int = DPI, description: str = "") -> bytes:
    """The figure as a file of this kind, with the `description` in its metadata."""
    buffer = io.BytesIO()
    metadata: dict[str, str | None] = dict.fromkeys(_DATES[kind])
    if description:
        metadata["Subject" if kind == "pdf" else "Description"] = description
    figure.savefig(
        buffer, format=kind, dpi=dpi, metadata=metadata, bbox_inches="tight", pad_inches=0.05
    )
    return buffer.getvalue()


def save(figure: Figure, path: PathLike) -> None:
    write_atomically(path, render(figure, check_picture_path(path)))


def literal(text: str, longest: int = 70) -> str:
    """A user's text as a label: on one line, of bounded length, and never read as mathtext."""
    text = one_line(text)
    if len(text) > longest:
        text = f"{text[: longest // 3]}…{text[-2 * longest // 3 :]}"
    # A legend leaves out a label that starts with an underscore.
    return (f" {text}" if text.startswith("_") else text).replace("$", r"\$")
