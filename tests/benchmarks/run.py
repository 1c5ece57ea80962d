"""Time wgcli against NGSolve, as whole processes in turn, and print the ratios.

    python tests/benchmarks/run.py [--repeat N] [PART ...]

Absolute times drift, so each ratio comes from runs that alternate. Of the repeats, the least time
of each side counts. With no part named, it prints the table of targets.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from tabulate import tabulate

import wgcli

WGCLI = [sys.executable, "-m", "wgcli"]
PEER = [sys.executable, str(Path(__file__).with_name("ngsolve_peer.py"))]
VECTORS_PEER = [sys.executable, str(Path(__file__).with_name("ngsolve_vectors.py"))]
DRIVERS_PEER = [sys.executable, str(Path(__file__).with_name("ngsolve_drivers.py"))]
SIMPLEX_CASES = [  # with the peer's fastest solver, and the target
    (2, 256, 1, "p1-cholesky", 0.6),
    (2, 256, 2, "p1-cholesky", 0.6),
    (2, 512, 1, "p1-cholesky", 0.5),
    (3, 16, 2, "bddc", 0.5),
    (3, 32, 1, "p1-amg", 0.5),
]
TRANSPORT_CASES = [
    (dim, n, k, perturb) for dim, n in ((2, 256), (3, 16)) for k in (1, 2) for perturb in (0.1, 0)
]
SHORT_WAVES = {2: -2000, 3: -250}  # reactions, by dimension, that those meshes still resolve


@dataclass
class Run:
    seconds: float
    megabytes: float
    output: str

    @property
    def levels(self):
        return [level for run in json.loads(self.output)["runs"] for level in run["levels"]]

    @property
    def solving(self):
        """The seconds from the bound problem to its solution, on the last level."""
        return sum(self.levels[-1]["seconds"][phase] for phase in ("assemble", "load", "solve"))


def fastest(runs):
    return min(runs, key=lambda run: run.seconds)


def measure(command, stdin=""):
    with tempfile.TemporaryFile("w+") as given, tempfile.TemporaryFile("w+") as printed:
        given.write(stdin)
        given.seek(0)
        start = time.perf_counter()
        process = subprocess.Popen(command, stdin=given, stdout=printed)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            sys.exit(f"{' '.join(command)} ended with status {process.returncode}\n{stdin}")
        printed.seek(0)
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return Run(seconds, usage.ru_maxrss / unit, printed.read())


def ours(
    family, dim, n, norms=("l2", "h1"), perturb=0, solver="auto", data=None, mesh=None, **method
):
    """With a source among the `data`, there is no exact solution."""
    exact = "*".join(f"sin(pi*{x})" for x in "xyz"[:dim])
    config = {
        "problem": data if "source" in (data or {}) else {"exact": exact, **(data or {})},
        "mesh": {"family": family, "dim": dim, "levels": n if isinstance(n, list) else [n]},
        "method": {"k": 1, **method},
        "norms": norms,
        "solver": solver,
    }
    config["mesh"] |= mesh or {}
    if perturb:
        config["mesh"]["perturb"] = perturb
    return [*WGCLI, "study", "-", "--format", "json", "--quiet"], json.dumps(config)


def peer(dim, n, k, solver):
    return [*PEER, str(dim), str(n), str(k), "--solver", solver, "--perturb", "0.1"], ""


def importing(module):
    return [sys.executable, "-c", f"import {module}"], ""


UNIT = peer(*SIMPLEX_CASES[0][:4])


class Bench:
    def __init__(self, repeat):
        self.repeat, self.rows = repeat, []

    def in_turns(self, sides):
        """The fastest run of each side. One that is given twice is run once."""
        distinct = {repr(side): side for side in sides}
        turns = [[measure(*side) for side in distinct.values()] for _ in range(self.repeat)]
        runs = dict(zip(distinct, map(fastest, zip(*turns, strict=True)), strict=True))
        return [runs[repr(side)] for side in sides]

    def compare(self, name, first, second, time_target, memory_target=None):
        a, b = self.in_turns([first, second])
        print(f"{name}\n  {describe(a)}\n  against {describe(b)}", flush=True)
        for what, target, field, form in (
            ("time", time_target, "seconds", "{:.2f} s / {:.2f} s"),
            ("memory", memory_target, "megabytes", "{:.0f} MB / {:.0f} MB"),
        ):
            mine, theirs = getattr(a, field), getattr(b, field)
            if target:
                self.record(f"{name}: {what}", mine / theirs, target, form.format(mine, theirs))

    def record(self, name, value, target, figures):
        verdict = "met" if value <= target else "MISSED"
        self.rows.append([name, f"{value:.2f}", target, verdict, figures])


def describe(run):
    text = f"{run.seconds:.2f} s, {run.megabytes:.0f} MB"
    if not run.output.startswith("{"):
        return text
    result = json.loads(run.output)
    level = run.levels[-1] if "runs" in result else result
    errors = level.get("errors", level)
    if "h1" not in errors:  # This is a run of `drivers` or `vectors`.
        figure = f"l2 {errors['l2']:.3e}" if "l2" in errors else f"{level['eigenvalues'][-1]:.6f}"
        return f"{level.get('peer', 'wgcli')}: {text}, {figure}"
    iterations = level["iterations"] if "peer" in level else level["solver"]["iterations"]
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in level["seconds"].items())
    return (
        f"{level.get('peer', 'wgcli')}: {text}, l2 {errors['l2']:.3e}, h1 {errors['h1']:.3e}, "
        f"{iterations} iterations ({phases})"
    )


def simplices(bench):
    for dim, n, k, solver, target in SIMPLEX_CASES:
        sides = ours("simplex", dim, n, perturb=0.1, k=k), peer(dim, n, k, solver)
        name = f"simplex {dim}D n={n} k={k}, over NGSolve"
        bench.compare(name, *sides, target, 1.0)


def voronoi(bench):
    for name, dim, n in (("65,536 Voronoi polygons", 2, 256), ("4,096 Voronoi polyhedra", 3, 16)):
        bench.compare(f"{name}, in units", ours("voronoi", dim, n), UNIT, 1.0)


def paper(bench):
    for family, dim, levels, *targets in (
        ("dented", 3, [2, 4], 3, 2),
        ("zigzag", 3, [2, 4, 8], 1.5),
        ("agglomerated", 2, [16], 1.5),
    ):
        name, mine = f"r=paper, {family} {dim}D n={levels}", ours(family, dim, levels, r="paper")
        bench.compare(f"{name}, in units", mine, UNIT, *targets)


def studies(bench):
    levels, data = [16, 32, 64, 128], {"source": "2*pi^2*sin(pi*x)*sin(pi*y)", "dirichlet": 0}
    sides = ours("zigzag", 2, levels, data=data), ours("zigzag", 2, levels)
    bench.compare("no exact solution, over one", *sides, 2, 2)
    sides = ours("zigzag", 2, [4, 8, 16]), importing("scipy.sparse.linalg")
    bench.compare("a small study, over importing scipy.sparse.linalg", *sides, 2)


def scaling(bench):
    for dim, small, large in ((2, 256, 810), (3, 20, 43)):
        sides = (ours("simplex", dim, n, perturb=0.1) for n in (large, small))
        name = f"10 times the cells, {dim}D n={large} over n={small}"
        bench.compare(name, *sides, 10, 10)


def release(bench):
    """Smooth problems, over the release whose `wgcli` command is named by WGCLI_RELEASE."""
    for family, dim, n, k, perturb in (
        ("simplex", 2, 256, 1, 0.1),
        ("simplex", 2, 256, 2, 0.1),
        ("simplex", 2, 512, 1, 0.1),
        ("simplex", 3, 16, 2, 0.1),
        ("simplex", 3, 32, 1, 0.1),
        ("voronoi", 2, 256, 1, 0),
        ("voronoi", 3, 16, 1, 0),
        ("zigzag", 2, [4, 8, 16], 1, 0),
        ("zigzag", 2, [16, 32, 64, 128], 1, 0),
    ):
        command, config = ours(family, dim, n, perturb=perturb, k=k)
        older = [os.environ["WGCLI_RELEASE"], *command[len(WGCLI) :], "--start", "zero"]
        name = f"{family} {dim}D n={n} k={k}, over the release"
        bench.compare(name, (command, config), (older, config), 1.1, 1.25)


def options(bench):
    for family, dim, n, perturb in (
        ("simplex", 2, 256, 0.1),
        ("simplex", 3, 32, 0.1),
        ("voronoi", 2, 256, 0),
        ("voronoi", 3, 16, 0),
    ):
        runs = (
            ours(family, dim, n, norms, perturb) for norms in (("l2", "h1", "energy"), ("l2", "h1"))
        )
        bench.compare(f"adding energy, {family} {dim}D n={n}", *runs, 1.25)
    runs = (ours("zigzag", 2, 128, k=2, r=r) for r in ("paper", "auto"))
    bench.compare("r=paper over r=auto, zigzag n=128 k=2", *runs, 3)
    sides = ([*WGCLI, "--help"], ""), importing("scipy.sparse")
    bench.compare("--help over importing scipy.sparse", *sides, 1)


def adaptive(bench):
    """A whole run on the L-shape, against `wgcli solve` on the mesh that it ends with."""
    for family, dim, k, fraction in (
        ("simplex", 2, 1, 0.5),
        ("simplex", 2, 2, 0.5),
        ("simplex", 2, 2, 0.8),
        ("box", 3, 1, 0.5),
    ):
        config = {
            "problem": {"exact": "r^(2/3)*sin(2*theta/3)" if dim == 2 else "r^(1/2)"},
            "mesh": {"family": family, "dim": dim, "domain": "l-shape", "levels": [4]},
            "method": {"k": k},
            "norms": ["l2", "h1"],
        }
        config["mesh"]["adapt"] = {"unknowns": 1_000_000, "fraction": fraction}
        text, quietly = json.dumps(config), ["--format", "json", "--quiet"]
        with tempfile.TemporaryDirectory() as folder:
            last, study = f"{folder}/last.json", [*WGCLI, "study", "-", *quietly]
            levels = measure([*study, "--save-mesh", last], text).levels
            sizes = [level["unknowns"] for level in levels]
            name = f"adaptive {family} {dim}D k={k} fraction={fraction}"
            print(f"{name}: {sizes[-1]:,} unknowns, {sum(sizes) / sizes[-1]:.2f} times that in all")
            solve = [*WGCLI, "solve", last, "--config", "-", *quietly]
            bench.compare(f"{name}, over one solve", (study, text), (solve, text), 4)


def transport(bench):
    """Convection and Helmholtz's equation, over Poisson's on the same mesh."""
    rows = []
    for dim, n, k, perturb in TRANSPORT_CASES:
        flow, vortex = [2, 1, 0.5][:dim], ["0.5 - y", "x - 0.5", 0.2][:dim]
        problems = {f"a={a:g}": {"convection": flow, "diffusion": a} for a in (1, 1e-3, 1e-8)}
        targeted = list(problems)
        if perturb:
            problems["vortex a=1e-08"] = {"convection": vortex, "diffusion": 1e-8}
            problems |= {f"c={c}": {"reaction": c} for c in (-150, SHORT_WAVES[dim])}
        sides = [
            ours("simplex", dim, n, perturb=perturb, k=k, data=data)
            for data in (None, *problems.values())
        ]
        poisson, *others = bench.in_turns(sides)
        mesh = f"simplex {dim}D n={n} k={k}" + " perturbed" * bool(perturb)
        print(f"{mesh}\n  Poisson: {describe(poisson)}")
        for name, run in zip(problems, others, strict=True):
            print(f"  {name}: {describe(run)}", flush=True)
            ratio, figures = (
                run.seconds / poisson.seconds,
                f"{run.seconds:.2f} s / {poisson.seconds:.2f} s",
            )
            rows.append(
                [
                    mesh,
                    name,
                    ratio,
                    run.solving / poisson.solving,
                    run.megabytes / poisson.megabytes,
                ]
            )
            if name in targeted:
                bench.record(f"{mesh}, {name}, over Poisson", ratio, 3, figures)
    print(tabulate(rows, ["Over Poisson", "", "Process", "Solve alone", "Memory"], floatfmt=".2f"))


def curves(bench):
    """The disk with about 100,000 cells, and a box of as many that a circle cuts."""
    inclusion = {"r < 0.5": "(r^2 - 1/4)*exp(x)/1000", "else": "(r^2 - 1/4)*exp(x)"}
    natural = {"exact": "exp(x)*sin(2*y)", "boundary": [{"on": "all", "type": "neumann"}]}
    cut = {"exact": inclusion, "diffusion": {"r < 0.5": 1000, "else": 1}}
    for name, family, n, k, data in (
        ("Dirichlet", "simplex", 252, 1, None),
        ("Dirichlet", "simplex", 252, 3, None),
        ("Neumann", "simplex", 252, 2, natural),
        ("Dirichlet", "voronoi", 316, 1, None),
        ("Neumann", "voronoi", 316, 2, natural),
        ("interface", "voronoi", 316, 2, cut),
    ):
        mesh = (
            {"domain": [[-1, 1]] * 2, "curves": ["r == 0.5"]} if data is cut else {"domain": "disk"}
        )
        sides = (
            ours(family, 2, n, data=data, mesh=mesh, k=k, geometry=geometry)
            for geometry in ("curved", "flat")
        )
        bench.compare(f"{name} on a circle, {family} n={n} k={k}, over flat", *sides, 2)


def schemes(bench):
    """HHO over the default scheme with the same k, and so with the same unknowns."""
    for family, dim, n, k, perturb in (
        ("simplex", 2, 256, 1, 0.1),
        ("simplex", 2, 256, 2, 0.1),
        ("simplex", 3, 32, 1, 0.1),
        ("simplex", 3, 16, 2, 0.1),
        ("zigzag", 2, 256, 1, 0),
        ("zigzag", 2, 128, 3, 0.1),
        ("dented", 3, 16, 1, 0),
        ("voronoi", 2, 256, 1, 0),
        ("voronoi", 3, 16, 1, 0),
    ):
        sides = (
            ours(family, dim, n, perturb=perturb, k=k, scheme=scheme)
            for scheme in ("hho", "auto-stabilized")
        )
        bench.compare(f"HHO over the default, {family} {dim}D n={n} k={k}", *sides, 1.3)


def drivers(bench):
    """100 steps of the heat equation, and ten eigenvalues, over NGSolve with a factorisation."""
    for dim, n, k in ((2, 256, 1), (2, 128, 2), (3, 12, 1), (3, 8, 2)):
        shape = "*".join(f"sin(pi*{x})" for x in "xyz"[:dim])
        squares = sorted(sum(i * i for i in own) for own in product(range(1, 6), repeat=dim))
        heat = {"problem": {"exact": f"cos(t)*{shape}"}, "norms": ["l2"]}
        heat["time"] = {"end": 1, "scheme": "bdf2", "steps": 100}
        spectrum = {"problem": {"eigenvalues": [f"{own}*pi^2" for own in squares[:10]]}}
        for kind, sections in (("heat", heat), ("eigenvalues", spectrum | {"norms": None})):
            command, config = ours("simplex", dim, n, perturb=0.1, k=k)
            sides = (
                (command, json.dumps(json.loads(config) | sections)),
                ([*DRIVERS_PEER, kind, str(dim), str(n), str(k)], ""),
            )
            bench.compare(f"{kind}, simplex {dim}D n={n} k={k}, over NGSolve", *sides, 1.5)


def solid_and_flow(dim):
    """The problems of ngsolve_vectors.py."""
    bump, rest = "*".join(f"sin(pi*{x})" for x in "xyz"[:dim]), "*sin(pi*z)^2" * (dim - 2)
    swirl = [f"pi*sin(pi*x)^2*sin(2*pi*y){rest}", f"-pi*sin(2*pi*x)*sin(pi*y)^2{rest}", 0]
    solid = {"equation": "elasticity", "exact": [bump] * dim}
    return solid, {"equation": "stokes", "exact": swirl[:dim], "pressure": "cos(pi*x)"}


def vectors(bench):
    """Elasticity and Stokes flow, over NGSolve with a factorisation."""
    for dim, n, k in ((2, 256, 1), (2, 128, 2), (3, 12, 1), (3, 8, 2)):
        for data in solid_and_flow(dim):
            kind = data["equation"]
            sides = (
                ours("simplex", dim, n, ["l2"], perturb=0.1, data=data, k=k),
                ([*VECTORS_PEER, kind, str(dim), str(n), str(k)], ""),
            )
            bench.compare(f"{kind}, simplex {dim}D n={n} k={k}, over NGSolve", *sides, 1.5)


def saddles(bench):
    """How the iterations of GMRES grow with the mesh, with λ and with 1/ν."""
    for dim, levels, families in (
        (2, [32, 64, 128], ["simplex", "zigzag", "voronoi", "agglomerated", "kershaw"]),
        (3, [4, 8, 12], ["simplex", "dented"]),
    ):
        flow = solid_and_flow(dim)[1]
        solid = {"equation": "elasticity", "exact": flow["exact"]}
        cases = [flow, flow | {"viscosity": 1e-6}, solid | {"lambda": 1e4}, solid | {"lambda": 1e8}]
        rows = []
        for family in families:
            runs = [measure(*ours(family, dim, levels, ["l2"], 0, "gmres", own)) for own in cases]
            counts = [[level["solver"]["iterations"] for level in run.levels] for run in runs]
            rows.append([family, *counts])
            growth = max(own[-1] for own in counts) / max(own[-2] for own in counts[::2])
            bench.record(f"growth of the iterations, {family} {dim}D", growth, 1.5, "")
        headers = [f"GMRES iterations, {dim}D, n={levels}", "ν=1", "ν=1e-6", "λ=1e4", "λ=1e8"]
        print(tabulate(rows, headers), flush=True)


def million(bench):
    run = measure(*ours("voronoi", 2, 1000))
    print(f"a million polygons\n  {describe(run)}", flush=True)
    bench.record(
        "a million Voronoi polygons: GB", run.megabytes * 2**20 / 1e9, 6, f"{run.seconds:.0f} s"
    )


def iterations(bench):
    planar = [
        "simplex",
        "box",
        "zigzag",
        "u-shape",
        "hexagon",
        "kershaw",
        "hanging",
        "voronoi",
        "agglomerated",
    ]
    methods = [{"k": 1}, {"k": 2}, {"k": 3}, {"k": 1, "q": 0, "scheme": "projected"}]
    for dim, levels, families in ((2, [32, 64, 128], planar), (3, [4, 8, 12], [*planar, "dented"])):
        rows = []
        for family in families:
            runs = [measure(*ours(family, dim, levels, ["l2"], solver="cg", **m)) for m in methods]
            rows.append(
                [family, *([lv["solver"]["iterations"] for lv in run.levels] for run in runs)]
            )
        print(
            tabulate(rows, [f"CG iterations, {dim}D, n={levels}", "k=1", "k=2", "k=3", "q=0"]),
            flush=True,
        )
        most, family = max((max(counts), row[0]) for row in rows for counts in row[1:])
        bench.record(f"most CG iterations, {dim}D", most, 60, family)


TARGETS = simplices, voronoi, paper, studies, scaling, schemes, drivers, vectors
PARTS = {
    part.__name__: part
    for part in (
        *TARGETS,
        options,
        adaptive,
        transport,
        curves,
        million,
        iterations,
        saddles,
        release,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--repeat", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    # An installed package has its bytecode; a checkout may not.
    compileall.compile_dir(Path(wgcli.__file__).parent, quiet=1)
    bench = Bench(arguments.repeat)
    for part in [PARTS[name] for name in arguments.parts] or TARGETS:
        part(bench)
    headers = ["Case", "Measured", "Target", "", "From"]
    print("\n" + tabulate(bench.rows, headers, "github", disable_numparse=True))


if __name__ == "__main__":
    main()
