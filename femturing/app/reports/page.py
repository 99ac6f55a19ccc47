"""The frame of a report: one HTML file that loads nothing."""

from collections.abc import Iterable, Mapping
from html import escape

from femturing import __version__
from femturing.plots.markup import shown, tag

GENERATOR = '<meta name="generator" content="femturing'

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #30343b; background: white;
  max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { margin: 0; font-size: 1.8rem }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d9dde3 }
nav a { margin-right: 1.2rem; display: inline-block }
a { color: #2a6f8e }
section { overflow-x: auto }
img { display: block; margin: 0 auto; max-width: 100% }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1.4rem .2rem 0; text-align: left; vertical-align: top }
thead th { border-bottom: 1px solid #8a9099 }
pre { overflow-x: auto; font-size: .85rem; background: #f5f6f8; padding: .8rem }
figure { margin: 0 }
small, footer, figcaption { color: #626974; font-size: .875rem }
footer { margin-top: 2.5rem }
.alert { border-left: 4px solid #d1603d; background: #fbf1ed; padding: .5rem .9rem }
.controls { display: flex; gap: 1rem; align-items: center; max-width: 46rem; margin: .5rem auto }
.controls input { flex: 1; min-width: 0; accent-color: #2a6f8e }
.controls button { font: inherit; width: 5rem; padding: .2rem; cursor: pointer }
.controls output { width: 8rem; font-variant-numeric: tabular-nums }
.cases { display: grid; grid-template-columns: repeat(auto-fill, minmax(15rem, 1fr)); gap: 1.2rem }
.cases figcaption { text-align: center }
@media print { nav, .controls { display: none } section { break-inside: avoid } }
"""


def page(title: str, opening: str, sections: Mapping[str, str]) -> str:
    """`title` and the headings are text; `opening` and the sections are HTML."""
    parts = [(escape(name.lower().replace(" ", "-")), name) for name in sections if sections[name]]
    links = "".join(f'<a href="#{key}">{escape(name)}</a>' for key, name in parts)
    body = "\n".join(
        f'<section id="{key}">{tag("h2", name)}{sections[name]}</section>' for key, name in parts
    )
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
{GENERATOR} {__version__}">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
{tag("title", title)}<style>{_STYLE}</style></head>
<body><header>{tag("h1", title)}{opening}<nav>{links}</nav></header>
<main>{body}</main>
<footer>Made by femturing {__version__}.</footer></body></html>
"""


def alerts(texts: Iterable[str]) -> str:
    return "".join(f'<p class="alert">{escape(text)}</p>' for text in texts if text)


def facts(entries: Mapping[str, object]) -> str:
    """A table of the entries that have a value."""
    rows = (
        f"<tr>{tag('th', name)}{tag('td', text)}</tr>"
        for name, value in entries.items()
        if value is not None and (text := _listed(value))
    )
    return f"<table>{''.join(rows)}</table>"


def _listed(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {_listed(each)}" for name, each in value.items())
    return shown(value)
