"""What the XML formats share."""

import re
from pathlib import Path
from xml.etree import ElementTree

from fem_fit.io.files import replacing


def write_xml(path: Path, root: ElementTree.Element) -> None:
    """ElementTree escapes the user's names; control characters, which XML cannot hold, go."""
    for element in root.iter():
        for key, value in element.items():
            element.set(key, re.sub(r"[\x00-\x1f]", " ", value))
    ElementTree.indent(root)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
