"""How each equation of our own is written down, as plain text and as LaTeX.

Each `problem` here is that section of a config.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from wgcli.report.typeset import Text, typewriter

Section = Mapping[str, Any]


@dataclass(frozen=True)
class Statement:
    """The words and the formulas for one problem's equation. Their LaTeX is that within $...$."""

    left: Text | None  # This is the operator on u, or None if it is not known.
    flux: Text  # This is the flux, before its product with n.
    title: str = ""  # A table's title names the equation so.
    further: Text = field(default_factory=lambda: Text("", ""))  # This follows the right side.
    # Each coefficient has its name on a page, and its symbol if an article states it.
    data: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    defaults: Section = field(default_factory=dict)  # These values are stated even if not given.
    eigenvalue: Text = field(default_factory=lambda: Text("λ", r"\lambda "))
    times_normal: Text = field(default_factory=lambda: Text("·n", r"\cdot n"))
    method: tuple[str, ...] = ()  # These sentences of LaTeX say what the scheme makes of it.
    norms: Mapping[str, str] = field(default_factory=dict)  # These errors have their own formulas.


def statement_of(problem: Section) -> Statement:
    name = problem.get("equation") or "elliptic"
    return _STATEMENTS.get(name, _of_plugin)(problem)


def _joined(*terms: Text) -> Text:
    return Text("".join(terms), "".join(term.latex for term in terms))


def _elliptic(problem: Section) -> Statement:
    has_a = "diffusion" in problem
    terms = [Text("−div(a∇u)", r"-\nabla\cdot(a\nabla u)") if has_a else Text("−Δu", r"-\Delta u")]
    terms += [Text(" + b·∇u", r"+b\cdot\nabla u")] if "convection" in problem else []
    terms += [Text(" + cu", "+cu")] if "reaction" in problem else []
    weight = "_a" if has_a else ""
    return Statement(
        _joined(*terms),
        Text("a∇u", r"a\nabla u" if has_a else r"\nabla u"),
        data={
            "diffusion": ("diffusion a", "a"),
            "convection": ("convection b", "b"),
            "reaction": ("reaction c", "c"),
        },
        method=("The convection is upwinded.",) if "convection" in problem else (),
        norms={
            "energy": rf"\|Q_r\nabla u-\nabla_w u_h\|{weight}",
            "energy_projected": rf"\|\nabla_w(Q_hu-u_h)\|{weight}",
        }
        if problem
        else {},
    )


def _elasticity(problem: Section) -> Statement:
    material = ""
    if "young" in problem:
        material = (
            r", with the $\mu$ and $\lambda$ of Young's modulus $E$ and Poisson's ratio $\nu$"
        )
    plane = problem.get("plane")
    if plane == "stress":
        material += r". In this plane stress, $2\lambda\mu/(\lambda+2\mu)$ stands for $\lambda$"
    return Statement(
        Text("−div σ", r"-\nabla\cdot\sigma"),
        Text("σ", r"\sigma"),
        title=f"elasticity, plane {plane}" if plane else "elasticity",
        further=Text(
            ", σ = 2μ ε(u) + λ div u I",
            r",\ \sigma=2\mu\varepsilon(u)+\lambda(\nabla\cdot u)I",
        ),
        data={
            "mu": ("shear modulus μ", r"\mu"),
            "lambda": ("Lamé's λ", r"\lambda"),
            "young": ("Young's modulus E", "E"),
            "poisson": ("Poisson's ratio ν", r"\nu"),
            "plane": ("plane", ""),
        },
        defaults={} if "young" in problem else {"mu": 1, "lambda": 1},
        eigenvalue=Text("ω²", r"\omega^2"),
        times_normal=Text("n", " n"),
        method=(
            r"The form is $(2\mu\varepsilon_w u,\varepsilon_w v)+(\lambda\nabla_w\cdot u,"
            rf"\nabla_w\cdot v)${material}.",
            r"Here $\varepsilon_w$ is the symmetric part of the weak gradient, the weak divergence "
            r"has degree $k$, and $\sigma_h=2\mu\varepsilon_w u_h-p_hI$ with "
            r"$p_h=-\lambda\nabla_w\cdot u_h$.",
        ),
        norms={"stress": r"\|\sigma-\sigma_h\|", "pressure": r"\|p-p_h\|"},
    )


def _stokes(problem: Section) -> Statement:
    terms = [Text("−div(ν∇u)", r"-\nabla\cdot(\nu\nabla u)")]
    terms += [Text(" + cu", "+cu")] if "reaction" in problem else []
    return Statement(
        _joined(*terms, Text(" + ∇p", r"+\nabla p")),
        Text("(ν∇u − pI)", r"(\nu\nabla u-pI)"),
        title="Brinkman flow" if "reaction" in problem else "Stokes flow",
        further=Text(", div u = 0", r",\ \nabla\cdot u=0"),
        data={
            "pressure": ("pressure p", "p"),
            "viscosity": ("viscosity ν", r"\nu"),
            "reaction": ("reaction c", "c"),
        },
        defaults={"viscosity": 1} | ({"pressure": 0} if "exact" in problem else {}),
        times_normal=Text("n", "n"),
        norms={
            "energy": r"\|\nu^{1/2}(Q_r\nabla u-\nabla_w u_h)\|",
            "energy_projected": r"\|\nu^{1/2}\nabla_w(Q_hu-u_h)\|",
            "pressure": r"\|p-p_h\|",
        },
    )


def _biharmonic(problem: Section) -> Statement:
    return Statement(
        Text("Δ²u", r"\Delta^2u"),
        Text("", ""),
        title="biharmonic equation",
        norms={"energy": r"\|Q_r\Delta u-\Delta_w u_h\|"},
    )


def _of_plugin(problem: Section) -> Statement:
    """Nothing is known of it but its name. Its coefficients go by their keys."""
    common = ["equation", "exact", "gradient", "source", "dirichlet", "parameters", "theta_from"]
    common += ("boundary", "interfaces", "time", "initial", "capacity", "eigenvalues")
    data = {key: (key, rf"\mbox{{{typewriter(key)}}}") for key in problem if key not in common}
    return Statement(None, Text("σ", r"\sigma"), f"{problem['equation']} equation", data=data)


_STATEMENTS = {
    "elliptic": _elliptic,
    "elasticity": _elasticity,
    "stokes": _stokes,
    "biharmonic": _biharmonic,
}
