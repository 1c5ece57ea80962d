"""Values of the error functions.

`erfce` is erfc(a) exp(max(a, 0)²), which does not underflow. No formula names it.
"""

import numpy as np

from wgcli.numerics.arrays import Floats

ERROR_FUNCTIONS = ("erf", "erfc", "erfce")


def erf_values(name: str, a: Floats) -> Floats:
    from scipy import special

    a = np.asarray(a, dtype=complex if np.iscomplexobj(a) else float)  # SciPy has no wider type
    if name == "erfce":
        return np.where(a > 0, special.erfcx(a), special.erfc(a))
    return getattr(special, name)(a)
