"""Nastran's bulk data, with each element's property as its region or group."""

import re
from itertools import groupby

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.decks.frames import Frame, from_cylindrical, from_spherical
from wgcli.formats.decks.nastran_cards import WRITE_OUT, Card, cards_of, integer, real
from wgcli.formats.parsing import elements as shapes
from wgcli.formats.parsing.collector import collector_paused
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.numbering import Numbering
from wgcli.formats.parsing.scanning import quoted, unreadable
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints, equal_groups

# By shape: the cards whose fields are an id, a property and then the corners.
_CARDS = {
    shapes.SEGMENT: ("CROD", "CBAR", "CBEAM", "CTUBE"),
    shapes.TRIANGLE: (
        "CTRIA3", "CTRIAR", "CTRIA6", "CTRIAX", "CTRAX3", "CTRAX6", "CPLSTN3", "CPLSTS3",
    ),
    shapes.QUADRILATERAL: (
        "CQUAD4", "CQUADR", "CSHEAR", "CQUAD", "CQUAD8", "CQUAD9", "CQUADX", "CQUADX4", "CQUADX8",
        "CPLSTN4", "CPLSTS4",
    ),
    shapes.TETRAHEDRON: ("CTETRA",),
    shapes.PYRAMID: ("CPYRAM", "CPYRA"),
    shapes.WEDGE: ("CPENTA",),
    shapes.HEXAHEDRON: ("CHEXA",),
}  # fmt: skip
_SHAPES = {name: shape for shape, names in _CARDS.items() for name in names}
_LINEAR = r"CROD|CBAR|CBEAM|CTUBE|CSHEAR|.*[34R]"  # in which other fields follow the corners
# Every element's card starts with C. These are no elements, or springs, masses and the like.
_NO_CELLS = (
    r"C(ORD|ELAS|MASS|DAMP|BUSH|GAP|VISC|ONM|WELD|FAST|AERO|ONV|HBDY|LOAD|SET|END|REEP|BARAO"
    r"|ONTACT|ONTPRM|SSCHD|Y[A-Z]+|MPC|SUP)"
)
_OTHER_CELLS = r"GRIDB|SEBULK|SELOC|EGRID|GRIDG|SPCG|MESHOPT"
_PROPERTY = re.compile(r"P(?!ARAM|LOAD|LOTEL|OINT)")
_CORD2_FIELDS = 12  # its name, two numbers and three points
_DEEPEST = 50  # systems that are given in other systems; real decks have two or three


@collector_paused()
def read_nastran(file: MeshFile) -> RawMesh:
    cards, listing = dict[str, list[Card]](), Listing()
    elements: list[Card] = []
    for card in cards_of(file):
        if card[0] == "CONROD":  # which has no property
            card = ["CROD", card[1], "0", *card[2:4]]
        elif card[0] == "CTRIAX6":  # whose corners alternate with the midpoints
            card = ["CTRIA6", *card[1:3], *card[3:9:2], *card[4:9:2]]
        (elements if card[0] in _SHAPES else cards.setdefault(card[0], [])).append(card)
    for name in cards:
        if re.fullmatch(_OTHER_CELLS, name) or (name[:1] == "C" and not re.match(_NO_CELLS, name)):
            raise unreadable(f"the Nastran card {quoted(name)}", WRITE_OUT)
    with np.errstate(all="ignore"):  # a coordinate that is not finite is refused later
        nodes, points = _grids(cards)
    # A deck with no properties at all, as some programs write, has no regions.
    if any(card[2] not in ("", "0") for card in elements) or any(map(_PROPERTY.match, cards)):
        for card in elements:
            card[2] = card[2] or _default_property(card, cards)
    for _, run in groupby(elements, key=lambda card: card[0]):  # in the file's order
        _add(listing, list(run), nodes)
    return listing.mesh(points)


def _default_property(element: Card, cards: dict[str, list[Card]]) -> str:
    """That of BAROR for a bar, and of BEAMOR for a beam; or else the element's own number."""
    defaults = cards.get({"CBAR": "BAROR", "CBEAM": "BEAMOR"}.get(element[0], ""))
    return (defaults[0][2] if defaults else "") or element[1]


def _add(listing: Listing, cards: list[Card], nodes: Numbering) -> None:
    shape = _SHAPES[cards[0][0]]
    end = 3 + shape.n_corners
    table = np.array([[integer(card, i) for i in range(1, end)] for card in cards])
    high_order = not re.fullmatch(_LINEAR, cards[0][0]) and any("".join(c[end:]) for c in cards)
    places = listing.add(shape, nodes.of_cells(table[:, 2:], table[:, 0]), table[:, 0], high_order)
    listing.tag(places, table[:, 1])


def _grids(cards: dict[str, list[Card]]) -> tuple[Numbering, Floats]:
    """A GRID is an id, the system that it is given in, and three coordinates."""
    grids = list({tuple(card): card for card in cards.get("GRID", [])}.values())  # copies may occur
    default = integer(cards["GRDSET"][0], 2) if "GRDSET" in cards else 0
    ids: Ints = np.array([integer(card, 1) for card in grids], np.int64)
    given_in = np.array([integer(card, 2, default) for card in grids], np.int64)
    points = np.array([real(card, i) for card in grids for i in (3, 4, 5)]).reshape(-1, 3)
    systems = {integer(c, 1): c for name in cards if name.startswith("CORD") for c in cards[name]}
    for rows in equal_groups(given_in):
        points[rows] = _basic(points[rows], int(given_in[rows[0]]), systems, 0)
    return Numbering(ids, "GRID"), points


def _basic(points: Floats, system: int, systems: dict[int, Card], depth: int) -> Floats:
    """A CORD2 card is an id, the system that it is given in, an origin, a point on z, one in xz."""
    if system == 0:
        return points
    if system not in systems or depth > _DEEPEST:
        raise MeshError(f"its coordinate system {system} is not defined. Add its CORD2R card.")
    card = systems[system]
    if card[0] not in ("CORD2R", "CORD2C", "CORD2S"):
        raise unreadable(f"the coordinate system {quoted(card[0])}", "Give it as a CORD2 card.")
    if len(card) < _CORD2_FIELDS:
        raise MeshError(f"its coordinate system {system} lacks its continuation line. Add it.")
    given = np.array([real(card, i) for i in range(3, _CORD2_FIELDS)]).reshape(3, 3)
    origin, on_z, in_xz = _basic(given, integer(card, 2), systems, depth + 1)
    if card[0] != "CORD2R":
        points = from_cylindrical(points) if card[0] == "CORD2C" else from_spherical(points)
    return Frame.spanned(origin, on_z - origin, in_xz - origin).place(points[:, [2, 0, 1]])
