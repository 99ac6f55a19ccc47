"""Whatever a page names must exist: files, anchors, commands, flags and Python names."""

import ast
import inspect
import pkgutil
import re
from urllib.parse import unquote, urlsplit

import click
import pytest
from manual_pages import PAGES, ROOT, anchors, blocks, commands, links, spans

import femturing as ft
from femturing.app.cli import COMMANDS, LazyCommands

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def read(page):
    return page.read_text(encoding="utf-8")


def broken_links(text, page):
    broken = []
    for link in links(text):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        anchor = unquote(parts.fragment)
        if not target.exists() or (anchor and anchor not in anchors(read(target))):
            broken.append(link)
    return broken


def flags_of(name):
    command = LazyCommands().get_command(click.Context(LazyCommands()), name)
    flags = [flag for option in command.params for flag in option.opts + option.secondary_opts]
    return {"-h", "--help", *flags}


def unknown_words(text):
    scripts = [content for language, content in blocks(text) if language == "sh"] + spans(text)
    unknown = []
    for name, *rest in (call for script in scripts for call in commands(script) if call):
        if name in COMMANDS:
            flags = [word.split("=")[0] for word in rest if re.fullmatch(r"--?[a-z]\S*", word)]
            unknown += [f"{name} {flag}" for flag in flags if flag not in flags_of(name)]
        # `test` and `lint` belong to ./run, and capitals are placeholders.
        elif name not in {"test", "lint", "--help", "--version"} and not name.isupper():
            unknown.append(name)
    return unknown


def exists(dotted):
    try:
        pkgutil.resolve_name(dotted)
    except (ImportError, AttributeError):
        return False
    return True


def unknown_keywords(call):
    """The keywords of a call of `ft.NAME` that it does not take."""
    name = ast.unparse(call.func)
    if name not in {f"ft.{public}" for public in ft.__all__}:
        return []
    taken = inspect.signature(getattr(ft, call.func.attr)).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return []
    return [f"{name}({word.arg}=)" for word in call.keywords if word.arg and word.arg not in taken]


def unknown_names(text):
    sources = [content for language, content in blocks(text) if language == "python"]
    names = re.findall(r"(?<![\w.])ft\.(\w+)", "\n".join(sources + spans(text)))
    unknown = [f"ft.{name}" for name in names if name not in dir(ft)]
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.Call):
            unknown += unknown_keywords(node)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("femturing"):
            imported = (f"{node.module}.{alias.name}" for alias in node.names)
            unknown += [name for name in imported if not exists(name)]
    return unknown


@each_page
def test_links_and_anchors_resolve(page):
    assert broken_links(read(page), page) == []


@each_page
def test_commands_and_flags_exist(page):
    assert unknown_words(read(page)) == []


@each_page
def test_python_compiles_and_names_what_exists(page):
    assert unknown_names(read(page)) == []


def test_planted_faults_are_found():
    text = """
| A table |
|---|
| [a](docs/none.md) [b](docs/install.md#none) [c](docs/install.md#from-a-checkout) ![d](no.png) |

`femturing integrate` and `ft.solve`.

```sh
mpiexec -n 2 .venv/bin/femturing run m.toml --petsc '-a -b' \\
    --untill 3 > --log  # --comment
```

```python
from femturing.model import Model, Modell
ft.simulate(model, until=1, end=2)
```
"""
    assert broken_links(text, PAGES[0]) == ["docs/none.md", "docs/install.md#none", "no.png"]
    assert unknown_words(text) == ["run --untill", "integrate"]
    assert unknown_names(text) == ["ft.solve", "femturing.model.Modell", "ft.simulate(end=)"]


def test_every_page_can_be_reached_from_the_readme():
    reached = [PAGES[0]]
    for page in reached:
        targets = {(page.parent / urlsplit(link).path).resolve() for link in links(read(page))}
        reached += [other for other in PAGES if other.resolve() in targets and other not in reached]
    assert set(PAGES) - set(reached) == set()


def test_the_api_page_has_every_public_name():
    named = re.findall(r"\w+", " ".join(spans(read(ROOT / "docs/reference/python-api.md"))))
    assert set(ft.__all__) - set(named) == set()
