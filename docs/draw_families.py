"""Draw families.png. Run `python docs/draw_families.py` after changing a family."""

from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from wgcli.mesh.families import Family
from wgcli.mesh.geometry import nonconvex_cells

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


def main():
    figure = Figure(figsize=(10, 8), layout="constrained")
    for axes, (title, family, n) in zip(figure.subplots(3, 4).flat, PANELS, strict=True):
        shapes, nonconvex = outlines(family, n)
        colours = np.where(nonconvex, "#f6d7a8", "#dfeaf4")
        axes.add_collection(PolyCollection(shapes, fc=colours, ec="#22303c", lw=0.7))
        axes.margins(0.01)
        axes.set(aspect="equal")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(Path(__file__).with_name("families.png"), dpi=100)


if __name__ == "__main__":
    main()
