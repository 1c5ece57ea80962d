"""OpenVolumeMesh as text. Half 2i is edge or face i, counted from 0, and 2i + 1 its reverse."""

import re

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import tag_array
from wgcli.formats.parsing.refusals import damaged
from wgcli.formats.parsing.scanning import Sections, keyword_sections, without_comments
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.rows import out_of_range
from wgcli.numerics.arrays import Ints, Ragged


def read(file: MeshFile) -> RawMesh:
    sections, listing = keyword_sections(without_comments(file.text)), Listing()
    points = sections.need("vertices").table(3, "f8")
    ends = sections.need("edges").table(2).ravel()
    faces = _loops(sections.need("faces").counted_rows(), ends)
    half_faces = sections.need("polyhedra").counted_rows()
    _tag(listing, listing.add_polygons(faces), sections, "fprop")
    # A cell's half-faces point into it.
    listed, inward = Ragged(half_faces.values // 2, half_faces.offsets), half_faces.values % 2 == 0
    _tag(listing, listing.add_polyhedra(faces, listed, inward=inward), sections, "cprop")
    return listing.mesh(points)


def _loops(half_edges: Ragged, ends: Ints) -> Ragged:
    """The points of faces whose half-edges each start where the one before ends."""
    halves = half_edges.values
    if out_of_range(halves, len(ends)).any():
        raise damaged("a face lists a half-edge that is out of range")
    loops = Ragged(ends[halves], half_edges.offsets)
    if (broken := following(loops) != ends[halves ^ 1]).any():
        raise damaged(f"the half-edges of face {loops.owners[broken.argmax()]} form no loop")
    return loops


def _tag(listing: Listing, places: Ints, sections: Sections, kind: str) -> None:
    """Tag the elements by the integer property that is named like a tag, if there is one."""
    pattern = rf'{kind} (?:u?int|u?long|short) "(.*)"'
    matches = ((re.fullmatch(pattern, name), cursor) for name, cursor in sections)
    found = {match[1]: cursor for match, cursor in matches if match}
    if (name := tag_array(found)) is not None:
        listing.tag(places, found[name].ints(len(places)))
