"""The variables of a MATLAB file of level 5 (`save -v6` and `-v7`).

SciPy's reader can crash on a damaged file, and makes one object for each cell of a cell array.
Here the arrays inside a cell array are all located first and then gathered together.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.formats.parsing.compression import Allowance, unpack
from wgcli.mesh.formats.parsing.elements import Block
from wgcli.mesh.formats.parsing.scanning import damaged, record_starts, truncated, whole
from wgcli.numerics.arrays import Floats, Ints, Ragged, equal_groups, offsets_of, ranges

_MATRIX, _COMPRESSED = 14, 15  # types of data element
_CELL, _STRUCT, _FIRST_NUMERIC, _LAST_NUMERIC = 1, 2, 6, 15  # classes of array
_NUMBERS = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
# In a nameless 2D array, the words that hold its class, its rows, and its first child or data.
_CLASS, _ROWS, _BODY = 4, 8, 12


@dataclass(frozen=True, eq=False)
class Variable:
    kind: int
    shape: list[int]
    body: np.ndarray  # the 32-bit words after its name, in the file's byte order

    @property
    def is_cell_array(self) -> bool:
        return self.kind == _CELL


def is_matlab(data: bytes) -> bool:
    """By the version and byte order that end the header, or by the text that starts it."""
    titled = re.match(rb"MATLAB \d\.\d MAT-file", data, re.IGNORECASE)
    return data[124:128] in (b"\0\1IM", b"\1\0MI") or bool(titled)


def variables_of(data: bytes) -> dict[str, Variable]:
    if not is_matlab(data):
        raise MeshError("it is no MATLAB file of level 5. Save it again with `save -v7`.")
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    if len(data) < 128:
        raise truncated("its header")
    if order is None or data[124:126] not in (b"\0\1", b"\1\0"):
        raise MeshError(
            "only MATLAB's formats -v6 and -v7 can be read, not -v7.3. "
            "Save it again: save('mesh.mat', 'node', 'elem', '-v7')."
        )
    return dict(_variables(data, order))


def _variables(data: bytes, order: str) -> Iterator[tuple[str, Variable]]:
    """The variables, and the fields of those that are structures."""
    position, allowance = 128, Allowance(len(data))
    while len(data) - position >= 8:
        kind, size = np.frombuffer(data, order + "u4", 2, position).tolist()
        if kind not in (_MATRIX, _COMPRESSED):
            return
        element = data[position : position + 8 + size]
        if len(element) < 8 + size:
            raise truncated("its variables")
        position += 8 + size
        if kind == _COMPRESSED:
            element, _ = unpack(element[8:], "zlib", allowance.left)
            allowance.spend(len(element))
        name, array = _array(np.frombuffer(element, order + "u4", len(element) // 4)[2:])
        if array.kind == _STRUCT and array.shape == [1, 1]:
            yield from _fields(array.body)
        else:
            yield name, array


def _split(words: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """The first data element's words and its size in bytes, and the words that follow it."""
    if len(words) < 2:
        raise truncated("a variable")
    if size := int(words[0]) >> 16:  # up to four bytes share the element with its tag
        return words[1:2], size, words[2:]
    size = int(words[1])
    end = 2 + (size + 7) // 8 * 2
    return words[2:end], size, words[end:]


def _array(words: np.ndarray) -> tuple[str, Variable]:
    if len(words) == 0:
        return "", Variable(0, [0, 0], words)
    flags, _, words = _split(words)
    shape, shape_size, words = _split(words)
    name, name_size, words = _split(words)
    kind = int(flags[0]) & 0xFF if len(flags) else 0
    array = Variable(kind, shape[: shape_size // 4].tolist(), words)
    return name.tobytes()[:name_size].decode("latin-1"), array


def _fields(words: np.ndarray) -> Iterator[tuple[str, Variable]]:
    width, _, words = _split(words)
    names, size, words = _split(words)
    step, text = max(int(width[:1].sum()), 1), names.tobytes()[:size]
    for start in range(0, len(text), step):
        field, _, words = _split(words)
        yield text[start : start + step].split(b"\0")[0].decode("latin-1"), _array(field)[1]


def _numbers(words: np.ndarray, tags: Ints, counts: Ints, what: str) -> Floats:
    """The contents of the numeric data elements that start at `tags`, one after another."""
    if len(tags) and tags.max() + 2 > len(words):
        raise truncated(what)
    first = words[tags].astype(np.int64)
    small = first >> 16 > 0
    sizes = np.where(small, first >> 16, words[tags + 1])
    starts = 4 * (tags + 2 - small)
    if (starts + sizes > words.nbytes).any() or sizes.sum() > words.nbytes:
        raise truncated(what)
    if ((counts < 0) | (counts > sizes)).any():
        raise damaged(f"the sizes of {what} do not match their data")
    values, offsets = np.zeros(counts.sum()), offsets_of(counts)
    for rows in equal_groups(first & 0xFFFF):
        code = _NUMBERS.get(int(first[rows[0]]) & 0xFFFF)
        if code is None or (counts[rows] * int(code[1]) != sizes[rows]).any():
            raise damaged(f"the sizes of {what} do not match their data")
        dtype = np.dtype(code).newbyteorder(words.dtype.byteorder)
        typed = np.frombuffer(words.data, dtype, words.nbytes // dtype.itemsize)
        with np.errstate(invalid="ignore"):
            found = typed[ranges(starts[rows] // dtype.itemsize, counts[rows])]
            values[ranges(offsets[rows], counts[rows])] = found
    return values


def matrix_of(array: Variable, what: str) -> Floats:
    numeric = _FIRST_NUMERIC <= array.kind <= _LAST_NUMERIC and len(array.shape) == 2
    if not numeric or not 0 < array.shape[0] * array.shape[1] < 2**53:
        raise MeshError(f"{what} are not a full matrix of numbers. Save them as one, a row each.")
    count = np.array([array.shape[0] * array.shape[1]])
    return _numbers(array.body, np.zeros(1, np.int64), count, what).reshape(array.shape, order="F")


def listed_cells(array: Variable) -> Block:
    """Each entry is a polygon's row, or a polyhedron: a cell array of rows, or a matrix of them."""
    words, what = array.body, "the cells"

    def word(at: Ints) -> Ints:
        return words.take(at, mode="clip").astype(np.int64)

    def lengths_at(at: Ints) -> Ints:
        """Step into a cell array, and over any other."""
        lengths = np.where(word(at + _CLASS) & 0xFF == _CELL, _BODY, 2 + word(at + 1) // 4)
        return np.where((word(at) == _MATRIX) & (word(at + 1) >= 4 * (_BODY - 2)), lengths, 0)

    starts, _ = record_starts(len(words), lengths_at, what)
    kinds, rows, columns = word(starts + _CLASS) & 0xFF, word(starts + _ROWS), word(starts + 9)
    nested, counts = kinds == _CELL, rows * columns
    if not (nested | (kinds >= _FIRST_NUMERIC) & (kinds <= _LAST_NUMERIC)).all():
        raise MeshError("the cells hold something other than numbers. Save rows of point numbers.")
    n_cells = int(np.prod(array.shape, dtype=object))
    values = whole(_numbers(words, starts[~nested] + _BODY, counts[~nested], what), what)
    loops = Ragged.from_sizes(values, counts[~nested])
    if nested.any():
        face_counts = np.diff(np.flatnonzero(nested), append=len(starts)) - 1
        if not nested[0] or nested.sum() != n_cells or (face_counts != counts[nested]).any():
            raise damaged("the cells are not all cell arrays of faces")
        return Block(3, np.arange(n_cells), loops, face_counts)
    if len(loops) != n_cells:
        raise truncated(what)
    if (np.minimum(rows, columns) <= 1).all():
        return Block(1 if (counts == 2).all() else 2, np.arange(n_cells), loops)
    return Block(3, np.arange(n_cells), _matrix_rows(loops, rows, columns), rows)


def _matrix_rows(matrices: Ragged, rows: Ints, columns: Ints) -> Ragged:
    """The rows of matrices that are each stored column by column."""
    if (columns == 0).any():
        raise damaged("a cell is empty")
    sizes = np.repeat(columns, rows)
    firsts = np.repeat(ranges(matrices.offsets[:-1], rows), sizes)
    steps = np.repeat(np.repeat(rows, rows), sizes)
    return Ragged.from_sizes(matrices.values[firsts + steps * ranges(0 * sizes, sizes)], sizes)
