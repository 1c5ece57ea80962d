"""The numbers of XDMF's data items: in the XML, in HDF5 files or in raw binary ones."""

import math
import os
import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from wgcli.formats.containers.container import open_container
from wgcli.formats.parsing.compression import Allowance
from wgcli.formats.parsing.mesh_file import MeshFile, blaming
from wgcli.formats.parsing.scanning import Cursor, damaged, quoted, truncated, unreadable
from wgcli.formats.parsing.xml_tree import count_attribute

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_STEP = re.compile(r"""/(\w+)(?:\[@(\w+)\s*=\s*["']([^"']*)["']\])?(?:\[([1-9]\d{0,8})\])?""")


def referred_to(element: Element, root: Element) -> Element:
    """The element that this one stands for by a path such as /Xdmf/Domain/Grid[@Name='a'][1]."""
    if not (path := element.get("reference", "")):
        return element
    path = (element.text or "").strip() if path.upper() == "XML" else path
    found = [root]
    for tag, key, value, rank in _STEP.findall(path)[1:]:
        found = [child for parent in found for child in parent.iterfind(tag.lower())]
        found = [child for child in found if not key or child.get(key.lower()) == value]
        found = found[int(rank) - 1 : int(rank)] if rank else found
    if _STEP.sub("", path) or not found or found[0].get("reference"):
        raise unreadable(f"the XDMF reference {quoted(path)}")
    return found[0]


def dimensions(item: Element) -> list[int]:
    words = item.get("dimensions", "").split()
    if not all(re.fullmatch(r"[0-9]{1,15}", word) for word in words):
        raise damaged(f"the dimensions {quoted(item.get('dimensions', ''))} are no counts")
    return [int(word) for word in words]


def load_items(file: MeshFile, items: list[Element]) -> dict[Element, np.ndarray]:
    """The values of each, flat. Each file is opened once."""
    opened = cache(lambda path: file.open(path, "data file").data)
    values, in_hdf5 = {}, dict[Path, dict[Element, str]]()
    for item in items:
        form, text = item.get("format", "xml").lower(), (item.text or "").strip()
        if (kind := item.get("itemtype", item.get("type", "uniform"))).lower() != "uniform":
            raise unreadable(f"an XDMF data item of type {quoted(kind)}")
        if item.get("major", "row").lower() != "row":
            raise unreadable("an XDMF data item that is stored by columns (Major)")
        if form == "hdf":
            name, _, inner = text.rpartition(":/") if ":/" in text else text.rpartition(":")
            path = _find(file, name.strip())
            in_hdf5.setdefault(path, {})[item] = inner.strip("/ ")
        elif form == "binary":
            values[item] = _binary(opened(_find(file, text)), item)
        elif form == "xml" and len(item) == 0:
            values[item] = Cursor(text.encode(), "a data item", whole_file=False).take(None, "f8")
        else:
            raise unreadable(f"XDMF data in the format {quoted(form)}, or included from elsewhere")
    for path, names in in_hdf5.items():
        stored = file.need(path, "HDF5 file")
        with blaming(f"its HDF5 file {stored.name}"):
            unread = replace(file, data=b"", path=stored, packed=False)
            source = unread if stored.name == path.name else file.open(path, "HDF5 file")
            found = open_container(source, sorted(set(names.values())))
            values |= {item: found.numbers(name).ravel() for item, name in names.items()}
    for item, array in values.items():
        if dimensions(item) and len(array) != math.prod(dimensions(item)):
            raise truncated(f"exactly the dimensions {quoted(item.attrib['dimensions'])}")
    # Many items may name one array.
    Allowance(sum(path.stat().st_size for path in set(file.used)) + len(file.data)).spend(
        sum(array.nbytes for array in values.values())
    )
    return values


def _find(file: MeshFile, name: str) -> Path:
    """meshio names a binary file from where it ran, which repeats the XDMF file's own folder."""
    path = Path(name.replace("\\", "/"))
    folders = path.parent.parts
    repeated = folders and Path(os.path.abspath(file.folder)).parts[-len(folders) :] == folders
    return file.first_of(file.folder / path, file.folder / (path.name if repeated else path))


def _binary(data: bytes, item: Element) -> np.ndarray:
    name = item.get("numbertype", item.get("datatype", "float")).lower()
    size = count_attribute(item, "precision", 1 if name.endswith("char") else 4)
    if name not in _KINDS or size not in ((4, 8) if name == "float" else (1, 2, 4, 8)):
        raise unreadable(f"binary numbers of type {quoted(name)} and {size} bytes")
    if item.get("compression", "raw").lower() != "raw":
        raise unreadable("compressed binary XDMF data")
    big = item.get("endian", "").lower() == "big"
    start = count_attribute(item, "seek", 0)
    cursor = Cursor(data, "a binary data item", start, byte_order=">" if big else "<")
    return cursor.take(math.prod(dimensions(item)), f"{_KINDS[name]}{size}")
