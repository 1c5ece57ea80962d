from itertools import product
from math import factorial, prod

import numpy as np
import pytest

from wgcli.numerics.quadrature import halves, rule_degree, rule_size, simplex_rule


def worst_error(dim, rule, degree):
    """Against Dirichlet's formula: the mean of λ^a is d! a! / (d + |a|)!."""
    points, weights = rule
    powers = [a for a in product(range(degree + 1), repeat=dim + 1) if sum(a) == degree]
    exact = [factorial(dim) * prod(map(factorial, a)) / factorial(dim + degree) for a in powers]
    return np.abs(weights @ np.prod(points[:, None] ** np.array(powers), axis=2) / exact - 1).max()


@pytest.mark.parametrize(
    ("dim", "degree"), [*product((1, 2, 3), range(12)), (2, 25), (4, 5), (5, 3)]
)
def test_rule_is_exact_to_its_degree_and_no_further(dim, degree):
    rule, exact_to = simplex_rule(dim, degree), rule_degree(dim, degree)
    assert exact_to >= degree
    assert rule[0].min() > 0 and rule[1].min() > 0 and len(rule[1]) == rule_size(dim, degree)
    assert worst_error(dim, rule, exact_to) < 1e-13
    assert worst_error(dim, rule, exact_to + 1) > 1e-10


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_halves_fill_the_simplex(dim):
    points, weights = simplex_rule(dim, 4)
    composite = (points @ halves(dim)).reshape(-1, dim + 1), np.tile(weights, 2**dim) / 2**dim
    assert worst_error(dim, composite, 4) < 1e-13
