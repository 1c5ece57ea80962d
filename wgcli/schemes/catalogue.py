"""The schemes that a method can name. A plug-in adds its own."""

from wgcli.schemes.hho import HybridHighOrder
from wgcli.schemes.scheme import Projected, Scheme, Stabilized

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme for scheme in (Scheme(), Projected(), Stabilized(), HybridHighOrder())
}
