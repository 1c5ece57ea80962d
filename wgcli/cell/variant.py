"""The degrees and the form of the scheme on one cell."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Variant:
    k: int
    q: int
    r: int
    projected: bool  # Whether the weak gradient sees Q_b v0 on the faces, and not v0.
    stabilized: bool
    above_k: int = 0  # The scheme works with polynomials of up to so many degrees more than v0.

    @property
    def scalar_degree(self) -> int:
        """The highest degree of a polynomial whose values, gradient and traces are needed."""
        return self.k + self.above_k

    @property
    def trace_degree(self) -> int:
        """The degree of v0 − vb on a face."""
        return max(self.k, self.q)

    @property
    def degree(self) -> int:
        """The degree of the basis, which serves those polynomials and the weak gradient."""
        return max(self.scalar_degree, self.r)
