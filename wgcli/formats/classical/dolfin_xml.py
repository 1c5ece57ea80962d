"""The XML of legacy FEniCS, with the tags inside it or in the two files of dolfin-convert."""

from xml.etree.ElementTree import Element

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile, stored_as, unpacked_name
from wgcli.formats.parsing.records import as_ints, tagged_sets
from wgcli.formats.parsing.refusals import blaming, damaged, quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor, count_attribute, parse_xml
from wgcli.formats.parsing.shapes import SIMPLICES
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.rows import out_of_range
from wgcli.numerics.arrays import Ints
from wgcli.support.text import decode

_DIMENSIONS = {"interval": 1, "triangle": 2, "tetrahedron": 3}
_SIDE_FILES = ("physical_region", "facet_region")
_AS_XDMF = "Load it in FEniCS, and write the mesh and its tags with XDMFFile."


def read(file: MeshFile) -> RawMesh:
    mesh, listing = parse_xml(decode(file.data), "dolfin").find("mesh"), Listing()
    if mesh is None:
        raise MeshError("it holds DOLFIN's tags or values, but no mesh. Name the mesh's own file.")
    kind = mesh.get("celltype", "").lower()
    if (dim := _DIMENSIONS.get(kind)) is None:
        raise unreadable(f"DOLFIN cells of type {quoted(kind)}", _AS_XDMF)
    axes = list("xyz"[: count_attribute(mesh, "dim")] or "x")
    points = _indexed(mesh.find("vertices"), axes, "the vertices").astype(np.float64)
    corners = [f"v{i}" for i in range(dim + 1)]
    cells = as_ints(_indexed(mesh.find("cells"), corners, "the cells"), "the cells")
    places = listing.add(SIMPLICES[dim], cells)
    for table in mesh.iterfind("domains/mesh_value_collection"):
        listing.tag(*_tagged(listing, table, cells, places))
    stem = unpacked_name(file.path).stem if file.path else None
    beside = [file.folder / f"{stem}_{ending}.xml" for ending in _SIDE_FILES if stem]
    found = [file.open(path, "file of tags") for path in filter(stored_as, beside)]
    given = [other for other in file.tags if all(other.data != each.data for each in found)]
    for other in found + given:
        with blaming(f"its file of tags {other.path or '-'}"):
            root = parse_xml(decode(other.data), "dolfin")
            tables = [*root.iterfind(".//value/.."), *root.iterfind(".//entity/..")]
            if other in given and not tables:
                raise MeshError("it holds no tags. Name the file of a MeshFunction.")
            for tagged, values in (_tagged(listing, table, cells, places) for table in tables):
                if other in found:
                    listing.tag(tagged, values)
                    continue
                # Each file that the user names has numbers of its own.
                for number, rows in tagged_sets(values, even_if_zero=True).items():
                    listing.name(number, tagged[rows], other.path.stem if other.path else "tags")
    return listing.mesh(points)


def _table(parent: Element | None, keys: list[str], what: str) -> np.ndarray:
    """A table with a row for each child element, which holds the attributes `keys`."""
    if parent is None or len(parent) != count_attribute(parent, "size", len(parent)):
        raise truncated(f"exactly the size of {what}")
    text = " ".join([child.get(key) or f"no-{key}" for child in parent for key in keys]).encode()
    return Cursor.on_excerpt(text, what).last_table(len(parent), len(keys), "f8")


def _indexed(parent: Element | None, keys: list[str], what: str) -> np.ndarray:
    table = _table(parent, ["index", *keys], what)
    table = table[np.argsort(table[:, 0], kind="stable")]
    if (table[:, 0] != np.arange(len(table))).any():
        raise damaged(f"{what} are not numbered in turn from 0")
    return table[:, 1:]


def _tagged(listing: Listing, tags: Element, cells: Ints, places: Ints) -> tuple[Ints, Ints]:
    """The places of the tagged elements, and their tags. Facets are added to the listing.

    Facet i of a cell is opposite the i-th of its vertices in increasing order.
    """
    dim, own_dim = cells.shape[1] - 1, count_attribute(tags, "dim")
    if own_dim < dim - 1:
        return places[:0], places[:0]
    if tags.find("entity") is None:
        table = _table(tags, ["cell_index", "local_entity", "value"], "the tags")
    elif own_dim == dim:
        table = np.insert(_table(tags, ["index", "value"], "the tags"), 1, 0, axis=1)
    else:
        raise unreadable(
            "facet tags in the <entity> form, whose numbering only DOLFIN knows",
            f"{_AS_XDMF} To do without them, rename that file.",
        )
    table = table[np.abs(table[:, 2]) < np.iinfo(np.uint32).max]  # The largest value is "no tag".
    cell, local, value = as_ints(table, "the tags").T
    if (out_of_range(cell, len(cells)) | out_of_range(local, dim + 1)).any():
        raise damaged("a tag is on a cell or facet that is out of range")
    if own_dim == dim:
        return places[cell], value
    facets = np.sort(cells[cell])[np.arange(dim + 1) != local[:, None]].reshape(-1, dim)
    return listing.add(SIMPLICES[dim - 1], facets), value
