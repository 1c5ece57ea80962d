"""What the search for a reference says when it finds none, or no good one."""

from types import SimpleNamespace
from typing import ClassVar

import pytest

import wgcli
from wgcli.core import Equation, grad, inner
from wgcli.drivers.steady import solve
from wgcli.equations.catalogue import EQUATIONS
from wgcli.findings import Kind
from wgcli.study.run import reference


class Laplace(Equation):
    name = "laplace"
    keys: ClassVar = {}

    def flux(self, u, c):
        return u.gradient

    def form(self, u, v, c):
        return inner(grad(u), grad(v))


def found_for(**keys):
    mesh, problem = wgcli.generate_mesh("box", 2), wgcli.Problem(source=1, dirichlet=0, **keys)
    finest = SimpleNamespace(
        mesh=mesh,
        solution=solve(mesh, problem.on(mesh), wgcli.Method()),
        source=SimpleNamespace(name="box n=2"),
        settings=SimpleNamespace(problem=problem, norms=("l2", "h1")),
    )
    return reference.find_reference(finest, warn=print)


def test_another_equation_is_refused(monkeypatch):
    monkeypatch.setitem(EQUATIONS, "laplace", Laplace())
    with pytest.raises(wgcli.WgcliError, match=r"laplace equation has no estimates.*Give an exact"):
        found_for(equation="laplace")


def test_the_obstacle_to_a_better_reference_is_a_doubt_with_a_remedy(monkeypatch):
    monkeypatch.setattr(reference, "MEMORY_SHARE", 0)
    obstacle = found_for().obstacle
    assert (obstacle.code, obstacle.kind) == ("no-better-reference", Kind.DOUBT)
    assert obstacle.statement.endswith("memory.") and obstacle.remedy.startswith("Add a finer")
