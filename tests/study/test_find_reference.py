"""What the search for a reference says when it finds no good one."""

from types import SimpleNamespace

import wgcli
from wgcli.drivers.steady import solve
from wgcli.findings import Kind
from wgcli.study.run import reference


def found_for():
    mesh, problem = wgcli.generate_mesh("box", 2), wgcli.Problem(source=1, dirichlet=0)
    finest = SimpleNamespace(
        mesh=mesh,
        solution=solve(mesh, problem.on(mesh), wgcli.Method()),
        source=SimpleNamespace(name="box n=2"),
        settings=SimpleNamespace(problem=problem, norms=("l2", "h1")),
    )
    return reference.find_reference(finest, warn=print)


def test_the_obstacle_to_a_better_reference_is_a_doubt_with_a_remedy(monkeypatch):
    monkeypatch.setattr(reference, "MEMORY_SHARE", 0)
    obstacle = found_for().obstacle
    assert (obstacle.code, obstacle.kind) == ("no-better-reference", Kind.DOUBT)
    assert obstacle.statement.endswith("memory.") and obstacle.remedy.startswith("Add a finer")
