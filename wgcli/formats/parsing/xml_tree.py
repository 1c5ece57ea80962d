"""An XML file as a tree whose tags and attribute names are in lower case."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from wgcli.errors import MeshError
from wgcli.formats.parsing.refusals import damaged, truncated

# An entity that names a file or uses another entity: it reads what is not hashed, or multiplies.
_UNSAFE_ENTITY = re.compile(r"""<!ENTITY(?!\s+[\w.-]+\s+("[^"&%]{0,999}"|'[^'&%]{0,999}')\s*>)""")


def parse_xml(text: str, root_name: str, *, plain_entities: bool = False) -> Element:
    """The root element, less whatever follows it. XDMF names its files by `plain_entities`."""
    if _UNSAFE_ENTITY.search(text) if plain_entities else "<!ENTITY" in text:
        raise MeshError("it declares XML entities, which wgcli does not expand. Write them out.")
    if closing := re.search(rf"</{root_name}\s*>", text, re.IGNORECASE):
        text = text[: closing.end()]
    else:
        raise truncated(f"its XML, which has no closing </{root_name}>")
    try:
        # The text is decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"<\?xml[^>]*>", "", text, count=1, flags=re.I))
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is not valid ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = {name.lower(): value.strip() for name, value in element.items()}
    return root


def count_attribute(element: Element, name: str, default: int | None = None) -> int:
    value = element.get(name, str(default))
    if not re.fullmatch(r"[0-9]{1,18}", value):
        raise damaged(f"the attribute '{name}' of <{element.tag}> is missing or no count")
    return int(value)
