"""What cannot be done is refused before the work, with a remedy that works."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import wgcli
from tests.solving import operator_of
from tests.study.samples import study_of
from wgcli import cost
from wgcli.errors import MethodError
from wgcli.integrate import integrand
from wgcli.mesh.families import FAMILIES, Family
from wgcli.mesh.mesh import ReadOptions
from wgcli.solvers.catalogue import SOLVERS, Structure
from wgcli.solvers.matrix import ScaledSystem
from wgcli.study.sources import Loaded

HALF_NEUMANN = wgcli.Problem(exact="x", boundary=[{"on": "x < 0.5", "type": "neumann"}])


@pytest.mark.parametrize(("dim", "k"), [(2, 2), (3, 1)])
def test_the_size_of_the_matrix_is_known_before_it_is_assembled(dim, k):
    mesh, method = wgcli.generate_mesh("voronoi", 3, dim), wgcli.Method(k)
    operator = operator_of(mesh, HALF_NEUMANN, method)
    matrix = operator.condensed.assembled()[0]
    size = cost.MatrixSize.of(operator.space.mesh, ~operator.fixed, operator.space.face_size)
    assert size.stored == matrix.blocks.size + matrix.diagonals.size
    whole = ScaledSystem.of(matrix).whole()
    assert (size.rows, size.entries) == (whole.shape[0], whole.nnz)


@pytest.mark.parametrize("name", FAMILIES)
def test_no_family_has_a_smaller_matrix_than_is_assumed_of_it(name):
    method = wgcli.Method()
    for dim, n, domain in [(2, 4, "unit"), (2, 16, "l-shape"), (3, 2, "l-shape"), (3, 6, "unit")]:
        if name != "dented" or dim == 3:
            family = Family(name, dim, domain)
            mesh = family.generate(n)
            counted = cost.MatrixSize.of(mesh, mesh.face_cells[:, 1] >= 0, dim)
            least = cost.MatrixSize.least(dim, *family.size(n), method)
            assert least.rows <= counted.rows and least.entries <= counted.entries


def test_superlu_is_not_given_what_overflows_it(monkeypatch):
    monkeypatch.setattr(cost, "available_memory", lambda: 1e13)
    config = "{mesh: {family: hexagon, levels: [2, 190]}, method: {k: 8}, solver: direct}"
    with pytest.raises(MethodError, match=r"n=190 .* at most .* 7.16e\+07. Use the solver cg\."):
        study_of(config)
    assert study_of(config, "solver=cg") and study_of(config, "mesh.levels=[160]")

    monkeypatch.setitem(SOLVERS, "direct", replace(SOLVERS["direct"], most_entries=100))
    mesh = wgcli.generate_mesh("box", 4)
    with pytest.raises(MethodError, match="Use the solver cg"):
        wgcli.solve(mesh, solver="direct")
    assert operator_of(mesh, HALF_NEUMANN).solvers == ("cg",)


def test_a_matrix_past_32_bits_is_refused_with_the_config(monkeypatch):
    monkeypatch.setattr(cost, "available_memory", lambda: 1e13)
    with pytest.raises(MethodError, match=r"2\^31. Take a coarser level"):
        study_of("{mesh: {family: box, dim: 3, levels: [2, 120]}, method: {k: 3}}")


def test_a_matrix_that_is_kept_whole_meets_the_limits_sooner(monkeypatch):
    config = "{problem: {exact: x}, mesh: {family: box, dim: 3, levels: [2, 90]}, method: {k: 3}}"
    for memory, message in ((1e13, r"2\^31"), (7e10, "GB of memory")):
        monkeypatch.setattr(cost, "available_memory", lambda memory=memory: memory)
        assert study_of(config)
        for data in ("problem.convection=[1, 0, 0]", "problem.reaction=-1"):
            with pytest.raises(MethodError, match=message):
                study_of(config, data)


def test_the_estimate_of_memory_holds_for_gmres(monkeypatch):
    mesh, method = wgcli.generate_mesh("simplex", 6, 3), wgcli.Method(2)
    problem = wgcli.Problem(exact="sin(x*y*z)", convection=[2, 1, 1])
    wgcli.solve(wgcli.generate_mesh("simplex", 2, 3), problem, method, "gmres")
    monkeypatch.setenv("WGCLI_THREADS", "1")
    tracemalloc.start()
    try:
        wgcli.solve(mesh, problem, method, "gmres")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 < peak / cost.memory(3, mesh.n_cells, 4, method, Structure.GENERAL) < 1


def test_a_box_in_seven_dimensions_is_refused_with_the_config():
    with pytest.raises(MethodError, match=r"points or more in a cell .* limit of 2e\+07"):
        study_of("{problem: {exact: x1}, mesh: {family: box, dim: 7, levels: [1]}}")


def test_a_cell_with_many_points_is_integrated_in_turns(monkeypatch):
    monkeypatch.setattr("wgcli.integrate.integrand._MOST_POINTS", 1000)
    held, rule_on = [], integrand.rule_on

    def counted_rule(simplices, volumes, degree):
        held.append(simplices.shape[1])
        return rule_on(simplices, volumes, degree)

    monkeypatch.setattr(integrand, "rule_on", counted_rule)
    problem = wgcli.Problem(source="exp(x1 + x2 + x3 + x4)", diffusion="2 + x1*x2")
    solution = wgcli.solve(wgcli.generate_mesh("box", 1, 4), problem)
    assert solution.fluxes()["total"] == pytest.approx(-((np.e - 1) ** 4), rel=1e-9)
    assert 0 < max(held) < 24  # the simplices that fill the box


@pytest.mark.parametrize("limit", ["subdivision._MOST_POINTS", "fitting._MOST_SIMPLICES"])
def test_waves_that_would_take_too_long_are_marked(limit, monkeypatch):
    mesh, problem = wgcli.generate_mesh("box", 1), wgcli.Problem(source="sin(300*x)*sin(300*y)")
    solution = wgcli.solve(mesh, problem)
    assert solution.fluxes()["total"] == pytest.approx(-(((1 - np.cos(300)) / 300) ** 2), abs=1e-8)
    monkeypatch.setattr(f"wgcli.integrate.narrow.{limit}", -1e9)
    assert "too intricate to follow" in str(wgcli.solve(mesh, problem).uncertain)


def test_a_huge_cell_is_refused_before_it_is_measured(tmp_path, monkeypatch):
    monkeypatch.setattr("wgcli.mesh.repair.build_mesh", None)
    turns = np.exp(2j * np.pi * np.arange(100_000) / 100_000)
    polygon = {"points": np.c_[turns.real, turns.imag].tolist(), "cells": [[*range(100_000)]]}
    (tmp_path / "m.json").write_text(json.dumps(polygon))
    with pytest.raises(MethodError, match=r"100,000 vertices, past the limit.*Split it"):
        Loaded.read(str(tmp_path / "m.json"), ReadOptions())
