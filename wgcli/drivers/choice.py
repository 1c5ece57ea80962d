"""Choose the driver that a problem needs."""

from wgcli.drivers import steady
from wgcli.drivers.outcome import Watch
from wgcli.measure.solution import Solution
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.problem.data import ProblemData
from wgcli.stepping import Time

_UNWATCHED = Watch()


def solve(
    mesh: Mesh,
    data: ProblemData,
    method: Method,
    solver: str = "auto",
    time: Time | None = None,
    watch: Watch = _UNWATCHED,
    *,
    guess: bool = False,
    keep: bool = True,
    lower: Solution | None = None,
    is_reference: bool = False,
) -> Solution:
    """The solution of any problem. Data with a timeline need a `time` with a number of steps.

    `guess`, `keep` and `lower` are as for `steady.solve`, but only a linear problem starts from its
    exact solution. A solution that `is_reference` serves only to measure the error of another.
    """
    if time:
        from wgcli.drivers.transient import driver as transient

        return transient.solve(
            mesh, data, method, time, solver, watch, keep=keep, is_rough=is_reference
        )
    if data.eigenvalues:
        from wgcli.drivers.spectral import driver as spectral

        return spectral.solve(mesh, data, method, solver, watch, keep=keep)
    if data.is_nonlinear:
        from wgcli.drivers.nonlinear import driver as nonlinear

        return nonlinear.solve(mesh, data, method, solver, watch, lower)
    return steady.solve(mesh, data, method, solver, guess=guess, keep=keep, lower=lower)
