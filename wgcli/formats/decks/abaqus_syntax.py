"""The syntax of an Abaqus deck: keyword lines with parameters, each followed by its data.

Keywords, parameters and their values may be cut short, and blanks outside quotes do not count.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches

from wgcli.errors import MeshError
from wgcli.formats.decks.includes import with_includes
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.scanning import Cursor, quoted, unreadable
from wgcli.numerics.arrays import Ragged

WRITE_OUT = "Import the deck into Abaqus/CAE and write it out again, which lists every node."
# The keywords that are read, each with the parameters that are read or that change nothing.
_READ = {
    "node": "nset system",
    "element": "type elset",
    "nset": "nset elset generate instance internal unsorted",
    "elset": "elset generate instance internal unsorted",
    "surface": "name type combine internal property trim definition filletradius regiontype "
    "maxratio nooffset nothick scalethick",
    "instance": "name part",
    **dict.fromkeys(("part", "assembly"), "name"),
    **dict.fromkeys(("system", "endpart", "endinstance", "endassembly"), ""),
}
# Keywords that make or move nodes or elements by rule.
_UNREAD = (
    "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "imperfection", "adjust",
    "symmetricmodelgeneration", "parametershapevariation", "include",
)  # fmt: skip
# *Parameter and *End are whole keywords, though others start with the same letters.
_KNOWN = (*_READ, *_UNREAD, "parameter", "end")
_MISSPELT = 0.83  # a word this like a keyword that is read is a slip: no real keyword comes so near


def _abbreviations(*words: str, least: int = 1) -> bytes:
    """A pattern for the first `least` or more letters of any of the words."""
    starts = (word[:end] for word in words for end in range(least, len(word) + 1))
    return "(?:{})".format("|".join(map(r"[ \t]*".join, starts))).encode()


# A line by which a deck is told from the files of other formats.
TELLING_KEYWORD = rb"^[ \t]*\*[ \t]*%s[ \t]*[,\n]" % _abbreviations(
    "node", "heading", "include", "part", least=3
)
# A line that ends in a comma goes on, if parameters follow.
_FLAG = _abbreviations("generate", "internal", "unsorted")
_LINE = rb"[^\n]*(?:(?<=,)[ \t]*\n(?=[^*\n]*=|[ \t]*%s[ \t]*[,\n])[^\n]*)*" % _FLAG
_KEYWORD = re.compile(rb"^[ \t]*\*(?!\*)(%s)" % _LINE, re.MULTILINE | re.IGNORECASE)
_INPUT = re.compile(
    rb'^[ \t]*(\*[ \t]*(%s)[ \t]*(?:,[^\n]*?)?),\s*%s[ \t]*=[ \t]*("[^"\n]*"|[^,\n]*)([^\n]*)'
    % (_abbreviations("include", "node", "element", least=3), _abbreviations("input")),
    re.MULTILINE | re.IGNORECASE,
)
_COMMENT = re.compile(rb"^[ \t]*\*(?:\*[^\n]*|[ \t]*$)\n?", re.MULTILINE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_BLANK_FIELD = re.compile(rb",(?=,+[^\s,])")
_VARIABLE = re.compile(rb"<\w+>")


@dataclass(frozen=True, eq=False)
class Keyword:
    name: str  # in full, in lower case and without blanks, as are the keys of `options`
    options: dict[str, str]
    data: bytes
    title: str  # its line, for messages

    def option(self, key: str) -> str:
        if not self.options.get(key):
            raise MeshError(f"{self.title} lacks '{key}='. Add it.")
        return self.options[key]

    def choice(self, key: str, values: Collection[str], default: str = "") -> str:
        """Which of the values a parameter has."""
        if key not in self.options:
            return default
        if value := _in_full(plain(self.options[key]), values, self.title):
            return value
        raise unreadable(f"the {key} {quoted(self.options[key])} in {self.title}", WRITE_OUT)

    def numbers(self, dtype: str) -> Ragged:
        """A row for each line. A blank field is 0. Blanks separate numbers only if no commas do."""
        text = self.data.translate(None, b" \t") if b"," in self.data else self.data
        text = _BLANK_FIELD.sub(b",0", text).replace(b",", b" ")
        return Cursor(text, f"the data of {self.title}", whole_file=False).next_lines(None, dtype)

    def words(self) -> list[list[str]]:
        """A row for each line that has any."""
        return list(filter(None, map(_fields, self.data.decode().split("\n"))))


def plain(word: str) -> str:
    """The form in which two spellings of one word are equal."""
    return re.sub(r'"([^"]*)"|\s', r"\1", word).lower()


def _fields(line: str) -> list[str]:
    return [word for field in _FIELD.findall(line) if (word := field.strip())]


def _in_full(start: str, words: Collection[str], title: str) -> str | None:
    """The word that starts so, if there is one. `title` is the line, for a refusal."""
    found = [start] if start in words else [word for word in words if word.startswith(start)]
    if len(found) > 1:
        raise MeshError(f"in {title}, {start!r} may stand for {' or '.join(found)}. Spell it out.")
    return found[0] if found else None


def _inserted(match: re.Match[bytes]) -> tuple[bytes, str]:
    """*Include is replaced by a file's text; *Node and *Element may have their data in one."""
    kept = b"" if match[2].lower().startswith(b"i") else match[1] + match[4]
    return kept, match[3].decode().strip().strip('"')


def keywords_of(file: MeshFile) -> list[Keyword]:
    """The keywords that make nodes, elements and sets."""
    parts = _KEYWORD.split(_COMMENT.sub(b"", with_includes(file, _INPUT, _inserted)))
    keywords, has_variables = [], False
    for line, data in zip(parts[1::2], parts[2::2], strict=True):
        word, *fields = _fields(line.decode()) or [""]
        title = quoted(b"*" + line.strip())
        name = _in_full(plain(word), _KNOWN, title) if word else None
        if name in _UNREAD:
            raise unreadable(f"the Abaqus keyword {title}", WRITE_OUT)
        has_variables |= name == "parameter"
        may_be_slip = name is None and word.isalpha()
        if may_be_slip and (meant := get_close_matches(word.lower(), _READ, 1, _MISSPELT)):
            raise MeshError(f"{title} is no keyword of Abaqus. Write *{meant[0].upper()}.")
        if name in _READ:
            if has_variables and (variable := _VARIABLE.search(line + data)):
                raise unreadable(f"the *Parameter {quoted(variable[0])} in {title}", WRITE_OUT)
            options = _options(fields, _READ[name].split(), title)
            keywords.append(Keyword(name, options, data, title))
    return keywords


def _options(fields: list[str], known: list[str], title: str) -> dict[str, str]:
    options = {}
    for key, _, value in (field.partition("=") for field in fields):
        if (parameter := _in_full(plain(key), known, title)) is None:
            raise unreadable(f"the parameter {quoted(key.strip())} of {title}", WRITE_OUT)
        options[parameter] = value.strip()
    return options
