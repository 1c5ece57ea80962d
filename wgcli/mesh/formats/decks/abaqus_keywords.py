"""The syntax of an Abaqus deck: keyword lines with options, each followed by its data."""

import re
from dataclasses import dataclass

from wgcli.errors import MeshError
from wgcli.mesh.formats.decks.includes import with_includes
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.parsing.scanning import Cursor, quoted
from wgcli.numerics.arrays import Ragged

# A line that ends in a comma goes on, if options follow.
_LINE = rb"[^\n]*(?:(?<=,)[ \t]*\n(?=[^*\n]*=|[ \t]*(?:generate|internal)\b)[^\n]*)*"
_KEYWORD = re.compile(rb"^[ \t]*\*(?!\*)(%s)" % _LINE, re.MULTILINE | re.IGNORECASE)
_INPUT = re.compile(
    rb"^[ \t]*(\*[ \t]*(include|node|element)[ \t]*(?:,[^\n]*?)?)"
    rb',\s*input[ \t]*=[ \t]*("[^"\n]*"|[^,\n]*)([^\n]*)',
    re.MULTILINE | re.IGNORECASE,
)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_BLANK_FIELD = re.compile(rb",(?=[ \t]*,[ \t,]*[^\s,])")
_NO_COMMAS = bytes.maketrans(b",", b" ")


@dataclass(frozen=True, eq=False)
class Keyword:
    name: str  # in lower case, without blanks, as are the keys of `options`
    options: dict[str, str]
    data: bytes
    title: str  # its line, for messages

    def option(self, key: str) -> str:
        if not self.options.get(key):
            raise MeshError(f"{self.title} lacks '{key}='. Add it.")
        return self.options[key]

    def numbers(self, dtype: str, data: bytes | None = None) -> Ragged:
        """A row for each line. A blank field is 0."""
        text = _BLANK_FIELD.sub(b",0", self.data if data is None else data).translate(_NO_COMMAS)
        return Cursor(text, f"the data of {self.title}", whole_file=False).next_lines(None, dtype)

    def words(self) -> list[list[str]]:
        """A row for each line that has any."""
        return list(filter(None, map(_fields, self.data.decode().split("\n"))))


def _fields(line: str) -> list[str]:
    return [word for field in _FIELD.findall(line) if (word := field.replace('"', "").strip())]


def _inserted(match: re.Match[bytes]) -> tuple[bytes, str]:
    """*Include is replaced by a file's text; *Node and *Element may have their data in one."""
    kept = b"" if match[2].lower() == b"include" else match[1] + match[4]
    return kept, match[3].decode().strip().strip('"')


def keywords_of(file: MeshFile) -> list[Keyword]:
    text = re.sub(rb"(?m)^[ \t]*\*\*[^\n]*", b"", with_includes(file, _INPUT, _inserted))
    parts, keywords = _KEYWORD.split(text), []
    for line, data in zip(parts[1::2], parts[2::2], strict=True):
        name, *fields = _fields(line.decode()) or [""]
        pairs = (field.partition("=") for field in fields)
        options = {_plain(key): value.strip() for key, _, value in pairs}
        keywords.append(Keyword(_plain(name), options, data, quoted(b"*" + line.strip())))
    return keywords


def _plain(word: str) -> str:
    return "".join(word.lower().split())
