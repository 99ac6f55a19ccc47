"""What the XML formats share."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from femturing.core.errors import InputError


def root_pattern(tag: str) -> bytes:
    return (
        rb"(?s)\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^[>]*(?:\[.*?\])?\s*>\s*)*+<"
        + tag.encode()
    )


def parse(data: bytes) -> Element:
    # The declaration may name an encoding that the text has been taken out of.
    text = re.sub(r"\A\s*<\?xml.*?\?>", "", data.decode(errors="replace"))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"Its XML is cut short or damaged: {error}.") from None


def child(parent: Element, path: str) -> Element:
    found = parent.find(path)
    if found is None:
        raise InputError(f"It holds no mesh: <{parent.tag}> lacks {path.lstrip('./')}.")
    return found
