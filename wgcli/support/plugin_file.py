"""The file that a user's scheme or equation comes from."""

import hashlib
from dataclasses import dataclass, field


@dataclass(frozen=True)
class PluginFile:
    """It holds the code as it was loaded, so that a later edit changes no running study."""

    name: str  # Messages call it so.
    code: bytes = field(repr=False)
    imported: tuple[str, ...] = field(default=(), compare=False)  # Hashes of the user's modules.

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.code).hexdigest()
