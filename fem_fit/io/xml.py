"""What the XML formats share."""

import re
from pathlib import Path
from xml.etree import ElementTree


def write_xml(path: Path, root: ElementTree.Element) -> None:
    """ElementTree escapes the user's names; control characters, which XML cannot hold, go."""
    for element in root.iter():
        for key, value in element.items():
            element.set(key, re.sub(r"[\x00-\x1f]", " ", value))
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
