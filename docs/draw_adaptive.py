"""Draw adaptive.png. Run `python docs/draw_adaptive.py` after changing adaptive runs."""

from pathlib import Path

from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import wgcli
from wgcli.study.config.reader import saved_sequences
from wgcli.study.config.sequences import source_of
from wgcli.study.sources import MeshStore

CORNER = {
    "problem": {"exact": "r^(2/3)*sin(2*theta/3)"},
    "mesh": {"family": "zigzag", "domain": "l-shape", "levels": [4]},
    "method": {"k": 2},
    "norms": ["h1"],
}
PEAK = {
    "problem": {"exact": "exp(-((x - 0.3)^2 + (y - 0.2)^2) / 0.15^2)"},
    "mesh": {"family": "voronoi", "domain": "disk", "levels": [8], "adapt": {"steps": 5}},
    "norms": ["h1"],
}


def draw_mesh(axes, results, step, title):
    mesh = MeshStore().take(source_of(results["runs"][0], step, saved_sequences(results)))
    shapes = [mesh.points[cell] for cell in mesh.cell_vertices.tolist()]
    axes.add_collection(PolyCollection(shapes, fc="#dfeaf4", ec="#22303c", lw=0.45))
    axes.margins(0.01)
    axes.set(aspect="equal")
    axes.set_title(f"{title}, step {step}", fontsize=10)
    axes.set_axis_off()


def draw_line(axes, results, norm, style, label):
    levels = results["runs"][0]["levels"]
    points = [(level["unknowns"], level["errors"][norm]) for level in levels]
    axes.loglog(*zip(*points, strict=True), style, label=label, markersize=3.5, linewidth=1.1)


if __name__ == "__main__":
    adaptive = wgcli.run_study(CORNER, ["mesh.adapt={unknowns: 50000}"])
    uniform = wgcli.run_study(CORNER, ["mesh.levels=[4, 8, 16, 32, 64]"])
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    draw_mesh(left, adaptive, 4, "a corner, from zigzag")
    draw_mesh(middle, wgcli.run_study(PEAK), 5, "a peak, from voronoi")
    draw_line(right, uniform, "h1", "s-C1", "h1, uniform")
    draw_line(right, adaptive, "h1", "o-C0", "h1, adaptive")
    draw_line(right, adaptive, "estimator", "--C2", "estimator")
    right.set(xlabel="unknowns")
    right.set_title("the corner, k = 2", fontsize=10)
    right.grid(color="#dddddd", linewidth=0.5)
    right.legend(fontsize=9)
    figure.savefig(Path(__file__).with_name("adaptive.png"), dpi=110)
