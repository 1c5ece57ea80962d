"""Taking numbers and XML trees from a file's bytes, and never more than the file holds."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Literal
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.records import Records, as_ints, counted_rows
from wgcli.formats.parsing.refusals import damaged, quoted, surplus, truncated
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of
from wgcli.support.text import decode, is_wide

ByteOrder = Literal["<", ">"]


_WORD = re.compile(rb"\s*(\S*)")
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_HEADING = re.compile(rb"\n[ \t]*(?!(?:nan|inf|infinity)\b)(?=[^\s\d+.-])", re.IGNORECASE)
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_BARE_EXPONENT = re.compile(rb"(\.\d+)(?=[+-]\d{3}(?!\S))")  # Fortran prints 1e-100 as 1.0-100.
_WINDOW = 1 << 16  # So many bytes are searched for the first keyword.
# Words are skipped in steps: so many bytes for each word, within a most and a least.
_WORD_BYTES, _LONGEST_STEP, _SLACK = 24, 1 << 22, 1024
_LONGEST_KEYWORD = 200  # No format's keyword has so many bytes. This bounds the search.

# An entity that names a file or uses another entity: it reads what is not hashed, or multiplies.
_UNSAFE_ENTITY = re.compile(r"""<!ENTITY(?!\s+[\w.-]+\s+("[^"&%]{0,999}"|'[^'&%]{0,999}')\s*>)""")


def as_utf8(data: bytes) -> bytes:
    """A text file in UTF-8, with plain line ends, plain blanks and no byte-order mark."""
    if data.isascii() and b"\r" not in data and b"\x1a" not in data and not is_wide(data):
        return data
    return decode(data).replace("\xa0", " ").encode()


def without_comments(text: bytes) -> bytes:
    return re.sub(rb"#[^\n]*", b"", text)


def without_comment_lines(text: bytes) -> bytes:
    """The text without the lines that start with a #, for formats whose names may hold one."""
    return re.sub(rb"(?m)^[ \t]*#[^\n]*", b"", text)


def _parse(text: bytes, dtype: type) -> np.ndarray | None:
    if not text or text.isspace():
        return np.zeros(0, dtype)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # Older NumPy only warns.
            return None if b"\0" in text else np.fromstring(text, dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        return None


def _parse_fortran(text: bytes) -> np.ndarray | None:
    text = text.translate(_FORTRAN_EXPONENTS)
    values = _parse(text, np.float64)
    return _parse(_BARE_EXPONENT.sub(rb"\1e", text), np.float64) if values is None else values


def word_ends(text: bytes) -> Ints:
    """The position just past each word."""
    blank = np.append(np.frombuffer(text, np.uint8) <= ord(" "), True)
    return np.flatnonzero(blank[1:] & ~blank[:-1]) + 1


def words_per_line(text: bytes) -> Ints:
    breaks = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    before = np.searchsorted(word_ends(text), np.append(breaks, len(text)), side="right")
    return np.diff(before, prepend=0)


@dataclass
class Cursor:
    """A position in `data[:end]`, whose numbers are text, or binary in the given byte order."""

    data: bytes
    what: str  # Messages name this part of the file.
    position: int = 0
    end: int = -1
    byte_order: ByteOrder | None = None
    whole_file: bool = True  # Lines can be counted only if `data` is the whole file.

    def __post_init__(self) -> None:
        if self.end < 0:
            self.end = len(self.data)

    @classmethod
    def on_excerpt(cls, text: bytes, what: str) -> "Cursor":
        """A cursor on a piece of a text file, in which the file's lines cannot be counted."""
        return cls(text, what, whole_file=False)

    @property
    def unread(self) -> bytes:
        return self.data[self.position : self.end]

    @property
    def line_sizes(self) -> Ints:
        """The number of words on each unread line that is not blank."""
        sizes = words_per_line(self.unread)
        return sizes[sizes > 0]

    def word(self) -> bytes:
        """The next word; empty at the end."""
        return self._match(_WORD)

    def peek(self) -> bytes:
        """The next word, which is left unread."""
        return replace(self).word()

    def line(self) -> bytes:
        """The next line that is not blank; empty at the end."""
        return self._match(_LINE).strip()

    def count(self, dtype: str = "i4") -> int:
        """The next integer, which must not be negative."""
        value = int(self.ints(1, dtype)[0])
        if value < 0:
            raise damaged(f"in {self.what}, {value} is no valid count")
        return value

    def dimension(self) -> int:
        if not 1 <= (dim := self.count()) <= 3:
            raise damaged(f"its dimension is {dim}")
        return dim

    def ints(self, n: int | None = None, dtype: str = "i4") -> Ints:
        """The next n integers, or all that are left. `dtype` is their type if binary."""
        return as_ints(self.take(n, dtype), self.what)

    def floats(self, n: int | None = None, dtype: str = "f8") -> Floats:
        return self.take(n, dtype).astype(np.float64, copy=False)

    def table(self, width: int, dtype: str = "i4") -> np.ndarray:
        """A count, and then that many rows, with nothing after them."""
        return self.last_table(self.count(), width, dtype)

    def next_lines(self, n: int | None = None, dtype: str = "i4") -> Records:
        """The numbers on the next n lines of a text, or on all, a row for each."""
        sizes = self.line_sizes[:n]
        values = self.take(int(sizes.sum()), dtype)
        if n is not None and len(sizes) < n:
            raise truncated(self.what)
        return Records(values, offsets_of(sizes), self.what)

    def last_lines(self, n: int, dtype: str = "i4") -> Records:
        """The numbers on the next n lines, with nothing after them."""
        rows = self.next_lines(n, dtype)
        self.finish()
        return rows

    def counted_lines(self, dtype: str = "i4") -> Records:
        """A count, and then that many lines, with nothing after them."""
        return self.last_lines(self.count(), dtype)

    def counted_rows(self) -> Ragged:
        """A count, and then that many rows "m v1 ... vm", with nothing after them."""
        count = self.count()
        return counted_rows(self.ints(), count, self.what)

    def last_table(self, n: int, width: int, dtype: str = "i4") -> np.ndarray:
        """The next n rows of this width, with nothing after them."""
        read = self.floats if np.dtype(dtype).kind == "f" else self.ints
        values = read(n * width, dtype)
        self.finish()
        return values.reshape(n, width)

    def take(self, n: int | None, dtype: str | np.dtype) -> np.ndarray:
        start, kind = self.position, np.dtype(dtype)
        if n is None:
            self.position = self.end
        else:
            self.skip(n, kind)
        if self.byte_order:
            count = (self.position - start) // kind.itemsize
            return np.frombuffer(self.data, kind.newbyteorder(self.byte_order), count, start)
        text = self.data[start : self.position]
        signed = b"-" in text or b"+" in text  # A lone sign would pass for an integer.
        values = _parse(text, np.int64) if kind.kind != "f" and not signed else None
        if values is None:
            values = _parse_fortran(text)
        if values is None or n not in (None, len(values)):
            raise self._not_a_number(start, text)
        return values

    def skip(self, n: int, dtype: str | np.dtype) -> None:
        size = np.dtype(dtype).itemsize if self.byte_order else 1
        if n < 0 or n * size > self.end - self.position:
            raise truncated(self.what)
        if self.byte_order:
            self.position += n * size
            return
        while n > 0:
            stop = min(self.position + min(_WORD_BYTES * n, _LONGEST_STEP) + _SLACK, self.end)
            ends = word_ends(self.data[self.position : stop])
            if stop < self.end and len(ends) > 1:
                ends = ends[:-1]  # The window may have cut the last word.
            if len(ends) == 0 and stop == self.end:
                raise truncated(self.what)
            self.position = self.position + int(ends[:n][-1]) if len(ends) else stop
            n -= len(ends)

    def finish(self) -> None:
        """Refuse data beyond what the counts announced, since cells would be lost silently."""
        if self.peek():
            raise surplus(self.what)

    def _match(self, pattern: re.Pattern[bytes]) -> bytes:
        match = pattern.match(self.data, self.position, self.end)
        assert match is not None  # The patterns match the empty string.
        self.position = match.end()
        return match[1]

    def _not_a_number(self, start: int, text: bytes) -> MeshError:
        words = text.split()
        low, high = 0, len(words)
        while high - low > 1:
            middle = (low + high) // 2
            sound = _parse_fortran(b" ".join(words[low:middle])) is not None
            low, high = (middle, high) if sound else (low, middle)
        word = b"".join(words[low:high])
        place = self.what
        if self.whole_file:
            lines = np.searchsorted(words_per_line(text).cumsum(), low, side="right")
            first_line = self.data.count(b"\n", 0, start) + 1
            place = f"line {first_line + lines}, in {place}"
        return MeshError(
            f"{place}: {quoted(word)} stands where a number should. Correct it or the count "
            "before it; if the file is truncated, export it again."
        )


def next_heading(text: bytes, position: int) -> int:
    """Where the next line starts that does not begin with a number, or else the text's end."""
    match = _HEADING.search(text, position)
    return match.end() if match else len(text)


class Sections(list[tuple[str, Cursor]]):
    """The name of each section of a file, in lower case, with a cursor on its numbers."""

    def find(self, pattern: str) -> Cursor | None:
        """The first section whose whole name matches."""
        return next((cursor for name, cursor in self if re.fullmatch(pattern, name)), None)

    def need(self, title: str, pattern: str | None = None) -> Cursor:
        """The first section with this title, or whose name matches the pattern if one is given."""
        cursor = self.find(pattern or title)
        if cursor is None:
            raise truncated(f"a mesh, as the section '{title}' is missing")
        return cursor


def keyword_sections(text: bytes) -> Sections:
    """The sections of a text in which each line of words heads the numbers that follow it."""
    sections = Sections()
    keyword = re.compile(rb"[^\n]*?(?=[ \t]\d[\d \t.+eEdD-]*(?:\n|\Z)|\n|\Z)")
    start = next_heading(b"\n" + text[:_WINDOW], 0) - 1
    while start < len(text):
        match = keyword.match(text, start, start + _LONGEST_KEYWORD)
        assert match is not None  # The pattern matches up to the end, if nothing else.
        end = next_heading(text, match.end())
        name = " ".join(match[0].decode(errors="replace").lower().split()).rstrip(" :")
        sections.append((name, Cursor(text, f"the section {quoted(name)}", match.end(), end)))
        start = end
    return sections


def sections_before(text: bytes, closing: bytes) -> tuple[Sections, bool]:
    """The sections up to the pattern that closes them, and whether it is there."""
    end = re.search(closing, text, re.IGNORECASE | re.MULTILINE)
    return keyword_sections(text[: end.start()] if end else text), end is not None


def parse_xml(text: str, root_name: str, *, plain_entities: bool = False) -> Element:
    """The root element, less whatever follows it. XDMF names its files by `plain_entities`."""
    if _UNSAFE_ENTITY.search(text) if plain_entities else "<!ENTITY" in text:
        raise MeshError("it declares XML entities, which wgcli does not expand. Write them out.")
    if not (closing := re.search(rf"</{root_name}\s*>", text, re.IGNORECASE)):
        raise truncated(f"its XML, which has no closing </{root_name}>")
    text = text[: closing.end()]
    try:
        # The text is decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"<\?xml[^>]*>", "", text, count=1, flags=re.I))
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is not valid ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = {name.lower(): value.strip() for name, value in element.items()}
    return root


def count_attribute(element: Element, name: str, default: int | None = None) -> int:
    value = element.get(name, str(default))
    if not re.fullmatch(r"[0-9]{1,18}", value):
        raise damaged(f"the attribute '{name}' of <{element.tag}> is missing or no count")
    return int(value)
