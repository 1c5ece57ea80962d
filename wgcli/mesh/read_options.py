"""What a user may say about the reading of a mesh file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    merge_points: bool = True  # False keeps coincident points apart, for a domain with a slit.
    tags: tuple[str, ...] = ()  # These further files tag the mesh's cells or faces.
    # Whether the mesh may refer to files outside its folder. No config key sets this, since a
    # config or saved results may come from the same stranger as the mesh.
    allow_outside: bool = False
