"""Orthonormal polynomials on unions of simplices, against quadrature and closed forms."""

from math import factorial, prod

import numpy as np
import pytest

from wgcli.cell.cell_basis import ArnoldiBasis
from wgcli.numerics import arnoldi
from wgcli.numerics.arnoldi import times_barycentric
from wgcli.numerics.polynomials import dimension, exponents, monomials
from wgcli.numerics.quadrature import simplex_rule


def shares(simplices):
    volumes = np.abs(np.linalg.det(simplices[:, :, 1:] - simplices[:, :, :1]))
    return volumes / volumes.sum(axis=1, keepdims=True)


def basis_on(simplices, degree):
    return ArnoldiBasis(arnoldi.recurrence(simplices, shares(simplices), degree))


def rule(simplices, degree):
    n, _, _, dim = simplices.shape
    barycentric, weights = simplex_rule(dim, degree)
    points = np.einsum("mc,nscd->dnsm", barycentric, simplices).reshape(dim, n, -1)
    return points, (shares(simplices)[:, :, None] * weights).reshape(n, -1)


def loss(simplices, degree):
    points, weights = rule(simplices, 2 * degree)
    values = basis_on(simplices, degree).raw(points)
    return np.abs((values * weights[:, None]) @ values.mT - np.eye(values.shape[1])).max()


def scattered(n, count, dim):
    """Fat simplices, which may overlap: that is a positive measure too."""
    rng = np.random.default_rng(dim)
    corners = np.vstack([np.zeros(dim), np.eye(dim)]) - 1 / (dim + 1)
    turns = np.linalg.qr(rng.normal(size=(n, count, dim, dim)))[0]
    return 3 * corners @ turns + rng.uniform(-0.5, 0.5, (n, count, 1, dim))


@pytest.mark.parametrize(("dim", "degree"), [(1, 40), (2, 14), (3, 8), (4, 5), (5, 3)])
def test_products_of_barycentric_coordinates_have_dirichlets_means(dim, degree):
    """mean(λ^(2α)) = d! Π (2α_i)! / (d + 2|α|)!, and is the squared length of λ^α."""
    for powers in exponents(dim, degree)[-1 : -dimension(dim - 1, degree) - 1 : -3].tolist():
        polynomial = np.ones((1, 1))
        for done, axis in enumerate(np.repeat(np.arange(dim), powers)):
            polynomial = times_barycentric(polynomial, dim, done)[1 + axis]
        mean = factorial(dim) * prod(factorial(2 * p) for p in powers) / factorial(dim + 2 * degree)
        assert (polynomial**2).sum() == pytest.approx(mean, rel=1e-13, abs=0)


def test_an_interval_in_pieces_gives_legendres_polynomials():
    cuts = np.array([-1, -0.9, 0.3, 1])
    simplices = np.stack([cuts[:-1], cuts[1:]], axis=1)[None, :, :, None]
    x = np.linspace(-1, 1, 31)
    values = basis_on(simplices, 40).raw(x[None, None])[0]
    legendre = np.polynomial.legendre.legvander(x, 40) * np.sqrt(2 * np.arange(41) + 1)
    np.testing.assert_allclose(values * np.sign(values[:, -1:]), legendre.T, atol=2e-12)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 20), (3, 9), (4, 5)])
def test_the_basis_is_orthonormal(dim, degree):
    simplices = scattered(2, 3, dim)
    simplices[1, 2] = 0.1  # padding
    assert loss(simplices, degree) < 1e-12


@pytest.mark.parametrize(("width", "bound"), [(1e-2, 1e-11), (1e-4, 1e-9)])
def test_thin_arms_cost_only_as_many_digits_as_they_are_thin(width, bound):
    points = np.array([(0, 0), (1, 0), (1, width), (width, width), (width, 1), (0, 1)])
    turned = 3 * (points - 0.25) @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    assert loss(turned[[[(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 5)]]], 12) < bound


def test_the_expansion_in_monomials_has_the_same_values():
    simplices = scattered(2, 3, 3)
    basis, (points, _) = basis_on(simplices, 6), rule(simplices, 3)
    expanded = basis.expansion(3, 4) @ monomials(points, 4).transpose(1, 0, 2)
    np.testing.assert_allclose(expanded, basis.raw(points)[:, : dimension(3, 4)], atol=1e-11)


def test_groups_of_simplices_in_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(arnoldi, "_GROUP", 1)
    simplices, found = scattered(1, 5, 3), []
    for threads in ("1", "3"):
        monkeypatch.setenv("WGCLI_THREADS", threads)
        found.append([step.tobytes() for step in basis_on(simplices, 6).steps])
    assert found[0] == found[1]
    assert loss(simplices, 6) < 1e-12
