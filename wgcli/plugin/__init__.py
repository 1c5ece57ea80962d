"""The names with which a plug-in writes a scheme or an equation. docs/plugins.md describes them.

They are stable. All else below `wgcli`, but for the names of its API, may change.
"""

from wgcli.core import (
    Coefficients,
    Equation,
    Form,
    Image,
    Scalar,
    Tensor,
    Unknown,
    Vector,
    cell_grad,
    grad,
    inner,
    project,
    stabilizer,
)
from wgcli.schemes.cells import Cells
from wgcli.schemes.scheme import Scheme

__all__ = [
    "Cells",
    "Coefficients",
    "Equation",
    "Form",
    "Image",
    "Scalar",
    "Scheme",
    "Tensor",
    "Unknown",
    "Vector",
    "cell_grad",
    "grad",
    "inner",
    "project",
    "stabilizer",
]
