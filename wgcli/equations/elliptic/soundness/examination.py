"""Run the checks that only the elliptic equation has on a problem that is bound to a mesh."""

from collections.abc import Iterator

from wgcli.equations.elliptic.soundness.coercivity import Flow
from wgcli.equations.elliptic.soundness.degeneracy import check_degenerate_faces
from wgcli.equations.elliptic.soundness.narrow_materials import narrow_materials
from wgcli.findings import Finding
from wgcli.problem.on_mesh.binding import Binding


def examine(binding: Binding) -> Iterator[Finding]:
    """Refuse a degenerate boundary, and find a loss of coercivity and narrow materials."""
    flow, convects = Flow(binding), "convection" in binding.coefficients
    for condition in binding.conditions:
        if condition.negative_alpha or (convects and condition.part.kind != "dirichlet"):
            yield from flow.boundary_warnings(condition)
    # With an exact solution, the errors show the harm, and data that agree with it are well posed.
    if "diffusion" in binding.coefficients and not binding.problem.exact:
        diffusion = binding.coefficient_field("diffusion")
        yield from narrow_materials(diffusion)
        if binding.coefficients["diffusion"].varies:
            for condition in binding.conditions:
                check_degenerate_faces(diffusion, condition.part, flow if convects else None)
    if convects:
        yield from flow.divergence_warnings()
        yield from flow.jump_warnings()
