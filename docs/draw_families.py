"""Draw families.png, domains.png and cut.png. Run this file after changing a family."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from wgcli.mesh.families import Family
from wgcli.mesh.geometry import nonconvex_cells
from wgcli.mesh.refine.chords import chords
from wgcli.study.config.document import Document
from wgcli.study.config.meshes import read_curves

PANELS = [
    ("simplex, perturb: 0.2", Family("simplex", perturb=0.2), 6),
    ("box", Family("box"), 6),
    ("zigzag", Family("zigzag"), 4),
    ("u-shape", Family("u-shape"), 4),
    ("dented (a section in 3D)", Family("dented", 3), 4),
    ("hexagon", Family("hexagon"), 6),
    ("kershaw", Family("kershaw"), 12),
    ("hanging", Family("hanging"), 6),
    ("voronoi", Family("voronoi"), 8),
    ("voronoi, lloyd: 50", Family("voronoi", lloyd=50), 8),
    ("agglomerated", Family("agglomerated"), 6),
    ("simplex, l-shape, grading: 2", Family("simplex", domain="l-shape", grading=2), 12),
]
PLATE = {
    "polygon": [[-1, -1], [1, -1], [1, 0], [0.6, 0.2], [1, 1], [-1, 1]],
    "holes": [[[0.4, 0], [0, 0.4], [-0.4, 0], [0, -0.4]]],
}
ROUND = read_curves(Document("mesh: {curves: r == 0.4}"), 2)
DOMAINS = [
    ("simplex, disk", Family("simplex", domain="disk"), 12),
    ("voronoi, sector: 3*pi/2", Family("voronoi", domain={"sector": 1.5 * np.pi}), 12),
    ("simplex, sector: 5, grading: 2", Family("simplex", domain={"sector": 5}, grading=2), 12),
    ("hexagon, slit", Family("hexagon", domain="slit"), 8),
    ("agglomerated, polygon", Family("agglomerated", domain=PLATE), 10),
    ("voronoi, curves: [r == 0.4]", Family("voronoi", domain=PLATE, curves=ROUND), 12),
    ("box, breaks along x", Family("box", breaks={"x": [0, 0.15, 1]}), 8),
    ("zigzag, breaks along both", Family("zigzag", breaks=dict.fromkeys("xy", (0, 0.75, 1))), 6),
]
SQUARE = ((-1, 1), (-1, 1))
WAVES = "[r == 0.5 + 0.1*sin(5*theta), y == 0.8 + 0.1*sin(3*x)]"
CUTS = [
    (f"{name}, {title}", Family(name, domain=domain, curves=read_curves(Document(text), 2)), n)
    for name, title, domain, text, n in (
        ("voronoi", "a circle", SQUARE, "mesh: {curves: r == 0.5}", 12),
        ("box", "an ellipse", SQUARE, "mesh: {curves: x^2 + 3*y^2 == 0.6}", 12),
        ("hexagon", "a flower and a wave", SQUARE, f"mesh: {{curves: {WAVES}}}", 16),
        ("simplex", "curves that cross", "disk", "mesh: {curves: [r == 0.5, y == x/3]}", 12),
    )
]


def dented_section(n):
    """The outlines in the plane through the first row of apexes, and which are not convex."""
    cube, pyramid = [(0, 0), (1, 0), (1, 1), (0.5, 0.25), (0, 1)], [(0, 1), (0.5, 0.25), (1, 1)]
    shapes = [np.add(shape, at) / n for at in np.ndindex(n, n) for shape in (cube, pyramid)]
    return shapes, [True, False] * n * n


def outlines(family, n):
    if family.name == "dented":
        return dented_section(n)
    mesh = family.generate(n)
    return [mesh.points[cell] for cell in mesh.cell_vertices.tolist()], nonconvex_cells(mesh)


def draw(name, panels):
    rows = len(panels) // 4
    figure = Figure(figsize=(10, max(8 * rows / 3, 2.9)), layout="constrained")
    for axes, (title, family, n) in zip(figure.subplots(rows, 4).flat, panels, strict=True):
        shapes, nonconvex = outlines(family, n)
        colours = np.where(nonconvex, "#f6d7a8", "#dfeaf4")
        axes.add_collection(PolyCollection(shapes, fc=colours, ec="#22303c", lw=0.7))
        for curve in family.inner_curves:
            mesh = family.generate(n)
            ends = mesh.points[mesh.tiles[chords(mesh, curve)]]
            axes.add_collection(LineCollection(ends, color="#c0392b", lw=1.5))
        if family.domain == "slit":
            axes.plot([0, 1], [0, 0], color="#c0392b", lw=2)
        axes.margins(0.01)
        axes.set(aspect="equal")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(Path(__file__).with_name(name), dpi=100)


if __name__ == "__main__":
    draw("families.png", PANELS)
    draw("domains.png", DOMAINS)
    draw("cut.png", CUTS)
