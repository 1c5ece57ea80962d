"""The rows and numbers of a CSV file, as other codes and spreadsheets write them."""

import csv
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal

from wgcli.errors import ConfigError
from wgcli.support.text import plain_dashes, plural

_DELIMITERS = ",;\t| "
_COMMENT = re.compile(r"\s*(?:#|%|//)+\s*")
_BLANKS = ("", "-", "--", "---", "—", "nan", "na", "n/a", "#n/a", "none", "null")
# Fortran writes D for the exponent, and no letter before one of three digits.
_REAL = re.compile(
    r"\+?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:(?:[ed]|[x×*·]10\^|(?=[-+][0-9]{3}$))([-+]?[0-9]{1,4}))?"
)
_FRACTION = re.compile(r"([0-9]{1,9})/([1-9][0-9]{0,8})|1/2\^([0-9]{1,2})|2\^-([0-9]{1,2})")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,'’ ])[0-9]{3}(?:\1[0-9]{3})*")
_LEAST, _MOST = 1e-300, 1e300  # Between these, a figure can be rated and drawn.


@dataclass(frozen=True)
class Cell:
    """A field, with its place for messages."""

    text: str
    place: str  # It names the file, the line and the column.

    @property
    def is_blank(self) -> bool:
        return plain_dashes(self.text).lower() in _BLANKS

    def error(self, message: str) -> ConfigError:
        return ConfigError(f"{self.place}: {message}")

    @property
    def decimal_mark(self) -> str:
        """The point or comma of a number in which it cannot part thousands, or else ""."""
        marks = re.findall("[.,]", self.text)
        return marks[0] if len(marks) == 1 and not _THOUSANDS.fullmatch(self.text) else ""

    def real(self, marks: set[str]) -> tuple[float, int | None]:
        """A number from 0 up, and its significant digits unless it is exact.

        `marks` are the decimal marks that the file's other numbers have.
        """
        text = "".join(plain_dashes(self.text).lower().split(" "))
        if found := _FRACTION.fullmatch(text):
            return int(found[1] or 1) / int(found[2] or 2 ** int(found[3] or found[4])), None
        found = _REAL.fullmatch(text)
        if not found or re.search(r"[0-9] +[0-9]", self.text):
            raise self.error(
                f"'{self.text}' is not a number from 0 up. Write one such as 0.125, 1.25e-1 or "
                "1/8, or leave the cell empty. A line that begins with # is passed over."
            )
        grouped = _THOUSANDS.fullmatch(text)
        if grouped and (marks or {"."}) != {grouped[1]}:
            whole, _, rest = text.partition(grouped[1])
            raise self.error(
                f"{text} can be read in two ways. Write {whole}.{rest}e0 or {whole}{rest}."
            )
        number = Decimal(f"{found[1].replace(',', '.')}e{found[2] or 0}")
        if number and not _LEAST < number < _MOST:
            raise self.error(f"{self.text} is out of range. Correct it, or leave the cell empty.")
        return float(number), len(number.as_tuple().digits)

    def whole(self, least: int) -> int:
        """A count. Its thousands may be parted, unless they could be the decimals .000."""
        text = " ".join(self.text.split())
        if grouped := _THOUSANDS.fullmatch(text):
            if text[-4:] in (".000", ",000") and text.count(grouped[1]) == 1:
                raise self.error(
                    f"{text} can be read in two ways. Write {text[:-4]} or {text[:-4]}000."
                )
            text = text.replace(grouped[1], "")
        found = _REAL.fullmatch(text.lower())
        value = float(f"{found[1].replace(',', '.')}e{found[2] or 0}") if found else math.nan
        if not (value.is_integer() and value >= least):
            raise self.error(f"'{self.text}' is not a whole number from {least} up. Correct it.")
        return int(value)


@dataclass(frozen=True)
class Rows:
    """The header of a file, and each later row under the number of its line."""

    header: list[str]
    header_line: int
    by_line: dict[int, list[str]]


def read_rows(
    text: str, name: str, is_header: Callable[[list[str]], bool], is_idle: Callable[[str], bool]
) -> Rows | None:
    """The table below the first line that is a header with some delimiter, if a line is.

    A row may end early if it lacks only idle columns, as a first row lacks its rates. Between
    spaces it may not, since nothing shows which of its fields is missing.
    """
    lines = text.split("\n")
    if not (found := _find_header(lines, is_header)):
        return None
    start, delimiter, header = found
    needed = max(place for place, title in enumerate(header) if not is_idle(title)) + 1
    needed, rows = len(header) if delimiter == " " else needed, {}
    for number, fields in _records(lines, start, delimiter, name, len(header)):
        if not any(fields) or fields == header:
            continue
        if len(fields) < needed or any(fields[len(header) :]):
            remedy = "Give every column a field, with - for a missing figure."
            if delimiter == "," and len(fields) > len(header):
                remedy = "Write decimals with a point, and put quotes round a text with a comma."
            raise ConfigError(
                f"{name}, line {number}: it has {plural(len(fields), 'field')}, and the header on "
                f"line {start} has {len(header)}. {remedy}"
            )
        rows[number] = fields
    return Rows(header, start, rows)


def _find_header(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, str, list[str]] | None:
    """The header's line, delimiter and fields. Failing all else, it is a comment, as in NumPy."""
    numbered = list(enumerate(lines, 1))
    plain = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    comments = [
        (number, line[c.end() :]) for number, line in numbered if (c := _COMMENT.match(line))
    ]
    for candidates, delimiters in (
        (plain, _DELIMITERS[:-1]),
        (plain + comments[::-1], _DELIMITERS),
    ):
        for number, line in candidates:
            for delimiter in delimiters:
                if is_header(fields := _fields(line, delimiter)):
                    return number, delimiter, fields
    return None


def _fields(line: str, delimiter: str) -> list[str]:
    """The fields of a line. It has none if it is empty, or is too long for the csv module."""
    line = line.expandtabs().strip() if delimiter == " " else line
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [field.strip() for field in fields]


def _records(
    lines: list[str], start: int, delimiter: str, name: str, columns: int
) -> Iterator[tuple[int, list[str]]]:
    """The number and the fields of each line after the first `start` ones, but for comments."""
    for number, line in enumerate(lines[start:], start + 1):
        fields = _fields(line, delimiter)
        # A spreadsheet may have put a comment in quotes, and added empty fields.
        is_remark = bool(fields and _COMMENT.match(fields[0])) and not any(fields[1:])
        if not (is_remark or _COMMENT.match(line)):
            if line.count('"') % 2 or (line.strip() and not fields):
                raise ConfigError(
                    f"{name}, line {number}: a quote is not closed, or a field is too long. Keep "
                    "each row on one line."
                )
            yield number, fields
        elif len(fields) == columns and re.fullmatch(r"#[0-9]+", fields[0]):
            raise ConfigError(
                f"{name}, line {number}: {fields[0]} may be a name, or may begin a comment. Put a "
                "name in quotes, or a space after the # of a comment."
            )
