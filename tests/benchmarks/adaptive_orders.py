"""The orders, constants and effectivities of adaptive runs, which docs/adaptive.md summarises.

python tests/benchmarks/adaptive_orders.py [PART ...]
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor

from tabulate import tabulate

os.environ.update(OPENBLAS_NUM_THREADS="1", WGCLI_THREADS="1")

import wgcli
from wgcli.mesh.families import FAMILIES as ALL

CORNER = {"exact": "r^(2/3)*sin(2*theta/3)"}
PEAK = {"exact": "exp(-((x - 0.3)^2 + (y - 0.6)^2) / 1e-3^2)"}
# Kellogg's checkerboard, whose solution is like r^0.1.
KELLOGG = {
    "parameters": {"g": 0.1, "rho": "pi/4", "sigma": -14.92256510455152},
    "theta_from": 0,
    "diffusion": {"x*y > 0": 161.4476387975881, "else": 1},
    "exact": {
        "x > 0 and y > 0": "r^g*cos((pi/2 - sigma)*g)*cos((theta - pi/2 + rho)*g)",
        "x < 0 and y > 0": "r^g*cos(rho*g)*cos((theta - pi + sigma)*g)",
        "x < 0 and y < 0": "r^g*cos(sigma*g)*cos((theta - pi - rho)*g)",
        "else": "r^g*cos((pi/2 - rho)*g)*cos((theta - 3*pi/2 - sigma)*g)",
    },
}
FAMILIES = ("simplex", "box", "zigzag", "hexagon", "voronoi", "agglomerated")
# The problem, the families, the other keys of `mesh`, the degrees, and the unknowns.
PARTS = {
    "corner": (CORNER, FAMILIES, {"domain": "l-shape"}, (1, 2, 3), 50_000),
    "slit": (
        {"exact": "r^(1/2)*sin(theta/2)"},
        FAMILIES[:2],
        {"domain": "slit"},
        (1, 2, 3),
        50_000,
    ),
    "peak": (PEAK, FAMILIES[:2], {}, (1, 2, 3), 50_000),
    "vertex": (
        {"exact": "r^(1/2)"},
        FAMILIES[:2],
        {"domain": "l-shape", "dim": 3},
        (1, 2),
        300_000,
    ),
    "kellogg": (KELLOGG, ["box"], {"domain": [[-1, 1], [-1, 1]]}, (1, 2), 100_000),
}
# By dimension and n: a product of sines, and a harmonic function.
SMOOTH = {
    (2, 16): ("sin(pi*x)*sin(pi*y)", "exp(x)*cos(y)"),
    (3, 4): ("sin(pi*x)*sin(pi*y)*sin(pi*z)", "exp(x + z)*cos(sqrt(2)*y)"),
}
METHODS = [
    {"k": [1, 2, 3]},
    {"k": [1, 2], "q": "k-1", "scheme": "projected"},
    {"k": [1, 2], "q": ["k", "k-1"], "scheme": "stabilized"},
    {"k": 2, "q": 1},
]


def row(case):
    part, family, k = case
    problem, _, mesh, _, unknowns = PARTS[part]
    mesh = {"family": family, "levels": [4], "adapt": {"unknowns": unknowns}, **mesh}
    config = {"problem": problem, "mesh": mesh, "method": {"k": k}, "norms": ["h1"]}
    results = wgcli.run_study(config)
    (run,) = results["runs"]
    levels, last = run["levels"], run["levels"][-1]
    ratios = [level["effectivity"] for level in levels if level["effectivity"]]
    return [
        *case,
        len(levels) - 1,
        last["unknowns"],
        f"{run['fitted']['h1']:.2f}",
        f"{last['errors']['h1'] * last['unknowns'] ** (k / last['dim']):.3g}",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        max(level["r_max"] for level in levels),
        max(level["stabilized_cells"] for level in levels),
        "passed" if results["verdict"]["passed"] else "FAILED",
    ]


def effectivities(case):
    """The range over all families, on uniform meshes."""
    (dim, n), exact, method = case
    families = [name for name in ALL if dim == 3 or name != "dented"]
    mesh = {"family": families, "dim": dim, "levels": [n]}
    config = {"problem": {"exact": exact}, "mesh": mesh, "method": method, "norms": ["estimator"]}
    ratios = [run["levels"][0]["effectivity"] for run in wgcli.run_study(config)["runs"]]
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


if __name__ == "__main__":
    parts = sys.argv[1:] or [*PARTS, "effectivity"]
    cases = [(p, f, k) for p in PARTS if p in parts for f in PARTS[p][1] for k in PARTS[p][3]]
    titles = ["", "family", "k", "steps", "N", "order", "h1 N^(k/d)", "effectivity", "r"]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(row, cases))
        print(tabulate(rows, [*titles, "stabilized", "check"], "github", disable_numparse=True))
        for method in METHODS if "effectivity" in parts else ():
            columns = [(size, exact, method) for size in SMOOTH for exact in SMOOTH[size]]
            print(method, *pool.map(effectivities, columns), sep=" | ", flush=True)
