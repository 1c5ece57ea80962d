"""The syntax of OpenFOAM's files: a header, then lists and dictionaries, as text or binary."""

import re
from collections.abc import Iterator

import numpy as np

from wgcli.formats.parsing.compression import Allowance
from wgcli.formats.parsing.scanning import (
    ByteOrder,
    Cursor,
    as_utf8,
    counted_rows,
    damaged,
    quoted,
    rows_between,
    surplus,
    truncated,
    unreadable,
    whole,
)
from wgcli.numerics.arrays import Ints, Ragged
from wgcli.support.text import decode, is_wide

Entries = dict[str, str | Ints]

_COMMENT = rb"//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)"
_TOKEN = re.compile(rb'(?:\s+|%s)*+("[^"]*"|[{}();]|[^\s{}();"]*)' % _COMMENT)
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
_AS_TEXT = "Rewrite the mesh with `foamFormatConvert`, with 'writeFormat ascii' in controlDict."


class FoamFile:
    """A position in a file, just past its header."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = as_utf8(data) if is_wide(data) else data, 0
        self.data = self.data.removeprefix(b"\xef\xbb\xbf")
        self.byte_order: ByteOrder | None = None
        if self._token() != "FoamFile":
            raise damaged("it does not start with a FoamFile header")
        self.header = {key: str(value) for key, value in self._dictionary().items()}
        if self.header.get("format") == "binary":
            self.byte_order = ">" if "MSB" in self.header.get("arch", "") else "<"
        else:
            self.data = re.sub(_COMMENT, b" ", as_utf8(self.data[self.position :]))
            self.position = 0

    def labels(self) -> Ints:
        return whole(self._list("i8"), "its list")

    def vectors(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._list("f8", 3).reshape(-1, 3).astype(np.float64)

    def faces(self) -> Ragged:
        if self.header.get("class") == "faceCompactList":
            offsets = self.labels()
            return rows_between(self.labels(), offsets, "the faces")
        if self.byte_order:
            raise unreadable("binary faces that are no faceCompactList", _AS_TEXT)
        if re.match(rb"\s*(\d+\s*\(\s*)?\(", self.data):
            raise unreadable("faces that are listed without their counts", _AS_TEXT)
        count = self._count()
        self._expect("(")
        return counted_rows(self._text(nested=count).ints(), count, "its list")

    def dictionaries(self) -> Iterator[tuple[str, Entries]]:
        """A list of names, each followed by its entries."""
        count = None if self._peek() == "(" else self._count()
        self._expect("(")
        found = 0
        while (name := self._token()) != ")":
            if name != ";":  # which may follow the entries
                yield name.strip('"'), self._dictionary()
                found += 1
        if count not in (None, found):
            raise surplus("its list") if found > (count or 0) else truncated("its list")

    def _dictionary(self) -> Entries:
        self._expect("{")
        entries: Entries = {}
        depth = 1
        while depth:
            key = self._token()
            if key in ("{", "}", ";"):
                depth += {"{": 1, "}": -1, ";": 0}[key]
            elif self._peek() != "{":
                value = self._value(key)
                entries |= {key: value} if depth == 1 else {}
        return entries

    def _value(self, key: str) -> str | Ints:
        if key in ("cellLabels", "faceLabels", "flipMap"):
            if self._peek().startswith("List<"):
                self._token()
            if key != "flipMap":
                return self.labels()
            if self.byte_order:
                self._list("u1")
        return " ".join(iter(self._token, ";"))

    def _list(self, dtype: str, width: int = 1) -> np.ndarray:
        if self.byte_order is None and self._peek() == "(":  # as text, it needs no count
            self._expect("(")
            values = self._text(nested=int(width > 1)).take(None, dtype)
            if len(values) % width:
                raise damaged(f"not every entry of its list has {width} numbers")
            return values
        count = self._count()
        if self._peek() == "{" and width == 1:  # all are equal
            Allowance(len(self.data)).spend(8 * count)
            self._expect("{")
            value = self._count()
            self._expect("}")
            return np.full(count, value)
        if self.byte_order and count == 0 and self._peek() != "(":
            return np.zeros(0, dtype)
        self._expect("(")
        if self.byte_order is None:
            cursor = self._text(nested=count * (width > 1))
            values = cursor.take(count * width, dtype)
            cursor.finish()
            return values
        cursor = Cursor(self.data, "its list", self.position, byte_order=self.byte_order)
        values = cursor.take(count * width, self._stored_type(dtype, count * width))
        self.position = cursor.position + 1
        if self.data[cursor.position : self.position] != b")":
            raise damaged("its binary list does not end where its count says")
        return values

    def _stored_type(self, dtype: str, count: int) -> str:
        """Labels and scalars have 32 or 64 bits. The list shows which, as 'arch' may be absent."""
        if dtype == "f8":  # the points end their file
            return "f4" if self.data.rfind(b")") == self.position + 4 * count else dtype
        if dtype == "i8":
            end = self.position + 8 * count
            if self.data[end : end + 1] != b")":
                return "i4"
            # Read as 64 bits, a list of 32 bits and the text after it would give a huge label.
            labels = np.frombuffer(self.data, f"{self.byte_order}i8", count, self.position)
            return dtype if (labels == labels.astype(np.int32)).all() else "i4"
        return dtype

    def _text(self, nested: int) -> Cursor:
        """The numbers up to the list's end. One with `nested` brackets ends the file."""
        end = self.data.rfind(b")") if nested else self.data.find(b")", self.position)
        text, self.position = self.data[self.position : max(end, 0)], end + 1
        if end < 0 or text.count(b")") < nested:
            raise truncated("its list")
        return Cursor(text.translate(_NO_BRACKETS), "its list", whole_file=False)

    def _peek(self) -> str:
        match = _TOKEN.match(self.data, self.position)
        return decode(match[1]) if match else ""

    def _token(self) -> str:
        match = _TOKEN.match(self.data, self.position)
        if match is None or not match[1]:
            raise truncated("its entries")
        if match[1].startswith((b"#", b"$")):
            raise unreadable(f"the directive {quoted(match[1])}", _AS_TEXT)
        self.position = match.end()
        return decode(match[1])

    def _expect(self, wanted: str) -> None:
        if (token := self._token()) != wanted:
            raise damaged(f"{quoted(token)} stands where {wanted!r} should")

    def _count(self) -> int:
        if not re.fullmatch(r"[0-9]{1,15}", token := self._token()):
            raise damaged(f"{quoted(token)} stands where a count should")
        return int(token)
