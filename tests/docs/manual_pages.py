"""The manual's pages, read as Markdown: their code, commands, links and anchors."""

import re
import shlex
from collections import Counter
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def tokens(text):
    """Blocks and their inline parts, in reading order."""
    blocks = MarkdownIt().enable("table").parse(text)
    return [token for block in blocks for token in [block, *(block.children or [])]]


def blocks(text):
    """The language and the content of each fenced block."""
    return [(token.info, token.content) for token in tokens(text) if token.type == "fence"]


def spans(text):
    return [token.content for token in tokens(text) if token.type == "code_inline"]


def links(text):
    targets = (token.attrs.get("href") or token.attrs.get("src") for token in tokens(text))
    return [target for target in targets if target]


def anchors(text):
    """The headings' anchors, as GitHub makes them."""
    seen = Counter()
    for opening, heading in pairwise(tokens(text)):
        if opening.type == "heading_open":
            title = "".join(part.content for part in heading.children)
            seen[re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")] += 1
    return {f"{name}-{n}" if n else name for name, count in seen.items() for n in range(count)}


def commands(script):
    """The arguments of each call of femturing in a shell script, under any launcher."""
    found = []
    for line in script.replace("\\\n", " ").splitlines():
        if call := re.search(r"(?:^|\s)(?:\./run|(?:\S*bin/)?femturing)\s+(\S.*)", line):
            words = shlex.split(call[1], comments=True)
            ends = [i for i, word in enumerate(words) if word in {">", ">>", "|", "||", "&&", "&"}]
            if not re.search(r"(^|\s)#|\b(import|from|conda|spack|pip)\b", line[: call.start()]):
                found.append(words[: min(ends, default=None)])
    return found
