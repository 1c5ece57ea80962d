"""Quadrature on simplices of any dimension, with positive weights and interior points."""

from functools import cache
from itertools import combinations, permutations, product

import numpy as np

from wgcli.numerics.arrays import Floats

# Symmetric rules, by (dimension, degree), with about half the points of the collapsed ones. They
# solve the moment equations to round-off. An orbit is its weight per point, how often each
# barycentric coordinate repeats, and all of those coordinates but the last.
_ORBITS: dict[tuple[int, int], tuple[tuple[float, tuple[int, ...], tuple[float, ...]], ...]] = {
    (2, 2): (  # 3 points
        (0.3333333333333333, (2, 1), (0.1666666666666667,)),
    ),
    (2, 4): (  # 6 points
        (0.22338158967801147, (2, 1), (0.4459484909159649,)),
        (0.10995174365532186, (2, 1), (0.09157621350977074,)),
    ),
    (2, 5): (  # 7 points
        (0.22499999999999987, (3,), ()),
        (0.1323941527885063, (2, 1), (0.4701420641051151,)),
        (0.1259391805448271, (2, 1), (0.1012865073234563,)),
    ),
    (2, 6): (  # 12 points
        (0.1713331241529811, (2, 1), (0.21942998254978288,)),
        (0.08073108959303106, (2, 1), (0.48013796411221493,)),
        (0.04063455979366063, (1, 1, 1), (0.8390092597147911, 0.14161901592396828)),
    ),
    (2, 8): (  # 16 points
        (0.14431560767778714, (3,), ()),
        (0.10321737053471834, (2, 1), (0.1705693077517607,)),
        (0.09509163426728431, (2, 1), (0.45929258829272335,)),
        (0.03245849762319817, (2, 1), (0.05054722831703112,)),
        (0.02723031417443508, (1, 1, 1), (0.2631128296346376, 0.008394777409957905)),
    ),
    (2, 9): (  # 19 points
        (0.09713579628280367, (3,), ()),
        (0.03133470022713609, (2, 1), (0.4896825191987391,)),
        (0.07782754100477508, (2, 1), (0.4370895914929395,)),
        (0.0796477389272107, (2, 1), (0.18820353561903333,)),
        (0.025577675658698017, (2, 1), (0.044729513394452705,)),
        (0.04328353937728943, (1, 1, 1), (0.03683841205473633, 0.7411985987844982)),
    ),
    (2, 10): (  # 25 points
        (0.0832197369864516, (3,), ()),
        (0.05265194946824543, (2, 1), (0.162913117874097,)),
        (0.010951288340268215, (2, 1), (0.02850350028838746,)),
        (0.056277279710810285, (1, 1, 1), (0.14681150539392943, 0.5164926193278373)),
        (0.03539494779153828, (1, 1, 1), (0.029307604504579293, 0.36336261699457023)),
        (0.029322864095652722, (1, 1, 1), (0.03368569868061082, 0.1533030551695608)),
    ),
    (3, 2): (  # 4 points
        (0.25, (3, 1), (0.13819660112501053,)),
    ),
    (3, 5): (  # 14 points
        (0.11268792571801566, (3, 1), (0.3108859192633006,)),
        (0.07349304311636191, (3, 1), (0.09273525031089123,)),
        (0.042546020777081556, (2, 2), (0.45449629587435025,)),
    ),
    (3, 6): (  # 24 points
        (0.055357181543655085, (3, 1), (0.3223378901422754,)),
        (0.03992275025816698, (3, 1), (0.21460287125915262,)),
        (0.010077211055320615, (3, 1), (0.040673958534611275,)),
        (0.048214285714285786, (2, 1, 1), (0.06366100187501757, 0.2696723314583157)),
    ),
    (3, 7): (  # 35 points
        (0.09548528946413073, (4,), ()),
        (0.04232958120996697, (3, 1), (0.31570114977820285,)),
        (0.031896927832857545, (2, 2), (0.05048982259839637,)),
        (0.03720713072833464, (2, 1, 1), (0.1888338310260011, 0.575171637587)),
        (0.00811077082990335, (2, 1, 1), (0.02126547254148322, 0.8108302410985484)),
    ),
    (3, 8): (  # 46 points
        (0.021983896961396805, (3, 1), (0.09148995140383293,)),
        (0.05804656288816982, (3, 1), (0.18364613838875396,)),
        (0.004147547084371297, (3, 1), (0.03268159501030135,)),
        (0.037230031381409255, (3, 1), (0.3149717305789685,)),
        (0.03464419919386452, (2, 2), (0.06161696530733064,)),
        (0.0073131009217756926, (2, 1, 1), (0.02242575436202197, 0.23080924664182387)),
        (0.018228786709509653, (2, 1, 1), (0.20547080560732656, 0.5739783387054742)),
    ),
    (3, 10): (  # 81 points
        (0.047399773556020736, (4,), ()),
        (0.0269370599922687, (3, 1), (0.3122500686951886,)),
        (0.009869159716793384, (3, 1), (0.11430965385734615,)),
        (0.011393881220195232, (2, 1, 1), (0.4104307392189655, 0.16548602561961104)),
        (0.0003619443443392536, (2, 1, 1), (0.006138008824790748, 0.9429887673452049)),
        (0.025739731980456072, (2, 1, 1), (0.12105018114558942, 0.47719037990428037)),
        (0.010135871679755793, (2, 1, 1), (0.03277946821644267, 0.594256269480007)),
        (0.006576147277035904, (2, 1, 1), (0.03248528156482305, 0.8011772846583444)),
        (0.012907035798861991, (2, 1, 1), (0.174979342183939, 0.628071845475366)),
    ),
}


def gauss_jacobi(count: int, alpha: int) -> tuple[Floats, Floats]:
    """The Gauss rule on (0, 1) for the weight (1 − t)^alpha, scaled so that its weights sum to 1.

    The points are the eigenvalues of the Jacobi matrix, as Golub and Welsch showed. SciPy's
    `roots_jacobi` does the same, but to import `scipy.special` would add 5% to a short run.
    """
    n = np.arange(1, count)
    s = 2 * n + alpha
    diagonal = np.concatenate([[-alpha / (alpha + 2)], -(alpha**2) / (s * (s + 2))])
    beside = 2 * n * (n + alpha) / (s * np.sqrt(s**2 - 1.0))
    points, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (points + 1) / 2, vectors[0] ** 2


def _collapsed(dim: int, degree: int) -> tuple[Floats, Floats]:
    """A simplex is a cone over a lower one, so a Gauss–Jacobi rule extends that one's rule."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for lower in range(dim):
        heights, radial_weights = gauss_jacobi(degree // 2 + 1, lower)
        shrunk = ((1 - heights)[:, None, None] * points).reshape(-1, lower + 1)
        points = np.column_stack([shrunk, np.repeat(heights, len(weights))])
        weights = np.outer(radial_weights, weights).ravel()
    return points, weights


def _symmetric(dim: int, degree: int) -> tuple[Floats, Floats]:
    points, weights = [], []
    for weight, repeats, leading in _ORBITS[dim, degree]:
        last = (1 - np.dot(leading, repeats[:-1])) / repeats[-1]
        orbit = sorted(set(permutations(np.repeat([*leading, last], repeats))))
        points += orbit
        weights += [weight] * len(orbit)
    return np.array(points), np.array(weights)


@cache
def _choice(dim: int, degree: int) -> tuple[int, int, bool]:
    """The size and true degree of the smallest rule of this degree, and whether it is collapsed."""
    options = [((degree // 2 + 1) ** dim, degree | 1, True)]
    options += [
        (len(_symmetric(*key)[1]), key[1], False)
        for key in _ORBITS
        if key[0] == dim and key[1] >= degree
    ]
    return min(options)


def rule_size(dim: int, degree: int) -> int:
    """The number of points of `simplex_rule`."""
    return _choice(dim, degree)[0]


def rule_degree(dim: int, degree: int) -> int:
    """The degree to which `simplex_rule` is in fact exact."""
    return _choice(dim, degree)[1]


@cache
def simplex_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points, (m, dim + 1), and weights, (m,), for the mean over a simplex.

    The rule is exact for polynomials up to `degree`.
    """
    _, exact_to, collapsed = _choice(dim, degree)
    points, weights = (_collapsed if collapsed else _symmetric)(dim, exact_to)
    weights = weights / weights.sum()
    points.flags.writeable = weights.flags.writeable = False
    return points, weights


@cache
def halves(dim: int) -> Floats:
    """Freudenthal's 2^dim children of a simplex: their corners, barycentric, (2^dim, c, c).

    In the coordinates 2 ≥ t_1 ≥ ... ≥ t_dim ≥ 0 they are the Kuhn simplices of the unit grid.
    """
    children = []
    for start, order in product(product((0, 1), repeat=dim), permutations(range(dim))):
        corners = np.cumsum([start, *np.eye(dim)[list(order)]], axis=0).reshape(dim + 1, dim)
        if all((corners[:, i] >= corners[:, j]).all() for i, j in combinations(range(dim), 2)):
            padded = np.column_stack([np.full(dim + 1, 2), corners, np.zeros(dim + 1)])
            children.append(-np.diff(padded) / 2)
    return np.array(children)
