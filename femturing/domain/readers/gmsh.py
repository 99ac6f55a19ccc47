"""Gmsh's meshes (.msh) and geometry scripts (.geo).

A script is made safe before it runs, because Gmsh's language can start programs and write files.
"""

import os
import re
import shutil
import tempfile
from pathlib import Path

from femturing.core.errors import InputError
from femturing.core.text import read_code
from femturing.domain.blocks import RawMesh
from femturing.domain.gmsh_process import ask_gmsh, mesh_script
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import Format
from femturing.domain.readers._meshes import mesh_format
from femturing.domain.sizing import Sizing

_REFUSED = {
    word: reason
    for reason, words in {
        "runs commands": "System SystemCall NonBlockingSystemCall OnelabRun ExternalProcess "
        "CommandLine Plugin",
        "writes files": "Save Print CreateDir",
        "can spell any other statement": "StringToName S2N",
        "stops or stalls the program": "Exit Sleep",
        "opens a file that cannot be checked": "MergeWithBoundingBox",
    }.items()
    for word in words.split()
}
_OPENS_FILE = ("Include", "Merge", "ShapeFromFile")
_GEOMETRY_SUFFIXES = (".step", ".stp", ".iges", ".igs", ".brep", ".stl")
_MOST_FILES = 200
_MOST_TURNS = 200_000  # of all loops together
_LONGEST_STRING = 1000  # Gmsh leaves a string after 1024 bytes, and reads the rest as statements

_STRING = r""""[^"]*"|'[^']*'"""
_COMMENT = r"//.*|(?s:/\*.*?(?:\*/|\Z))"
_COMMENT_OR_STRING = re.compile(f"{_COMMENT}|{_STRING}")
_TOKEN = re.compile(rf"{_STRING}|\d+\.?\d*(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\S", re.ASCII)
_FILE_ARGUMENT = re.compile(rf"\s*(?:\(\s*({_STRING})\s*\)|({_STRING})\s*;)")
_PROGRAM_SETTING = re.compile(
    rf"\s*(?:\[[^;]*?\]\s*)?\.\s*\w+\s*[-+*/]?=(?!=)(?:{_STRING}|[^;\"'])*;"
)
# Gmsh skips an If, For or Macro by searching for these words, even inside a string.
_BLOCK_END = re.compile(r"EndIf|Else|EndFor|Return")
_BLOCK_WORDS = ("EndIf", "Else", "ElseIf", "EndFor", "Return")

_MSH_HEADER = re.compile(rb"(?s)\s*(?:\$Comments.*?\$EndComments\s*)?(\$MeshFormat\s+(\d))")


def read_msh(path: Path, content: bytes) -> RawMesh:
    header = _MSH_HEADER.match(content)
    if header is None or b"$EndElements" not in content:
        raise InputError("It lacks $EndElements: it is cut short, or was saved before meshing.")
    content = content[header.start(1) :]
    if content[:100].split()[2:3] == [b"0"]:  # ASCII
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        content = re.sub(rb"(?<=\.)(\d*)[dD](?=[+-]\d+\s)", rb"\1e", content)  # Fortran
    return ask_gmsh(content, ".msh", path.name, {"groups_on_elements": header[2] == b"2"})


def read_geo(path: Path, sizing: Sizing) -> MeshData:
    with tempfile.TemporaryDirectory() as folder:
        script = checked_script(path, Path(folder))
        # Drop a closing `Mesh 2;` that makes the first mesh, so that its size can be estimated.
        first = re.search(r"\bMerge\b|(?<!\w)Mesh\s+[123]\s*;", script)
        if first and not script[first.end() :].strip():
            script = script[: first.start()]
        return mesh_script(_with_loops_bounded(script), sizing, path.name)


def is_geo(path: Path, head: bytes) -> bool:
    return path.suffix.lower() in (".geo", ".geo_unrolled")


def checked_script(path: Path, folder: Path) -> str:
    """The script with its Includes pasted in, and its CAD files copied to `folder`.

    Gmsh must run this text and not the file, so that what was checked is what runs.
    """
    script = _expand(path, folder, opened=[])
    _check(script, path)  # again, in case the pieces mean more together than apart
    return script


def _with_loops_bounded(script: str) -> str:
    """With a count of each turn of a loop and each call of a macro, and an error past the limit."""
    count = (
        "If (!Exists(femturing_turns)) femturing_turns = 0; EndIf femturing_turns++; "
        f'If (femturing_turns > {_MOST_TURNS}) Error("its loops and macros ran over '
        f'{_MOST_TURNS:,} times. Does one never end?"); Abort; EndIf'
    )
    return _TOKEN.sub(lambda t: f" {count} {t[0]}" if t[0] in ("EndFor", "Call") else t[0], script)


def _expand(path: Path, folder: Path, opened: list[Path]) -> str:
    text = _COMMENT_OR_STRING.sub(_blank_comment, read_code(path, _COMMENT))
    _check(text, path)
    pieces, done = [], 0
    for token in _TOKEN.finditer(text):
        if token.start() < done:
            continue
        word = token[0]
        if word in ("General", "Solver") and (rest := _PROGRAM_SETTING.match(text, token.end())):
            replacement = " " + "\n" * rest[0].count("\n")  # log files, editors and the like
        elif word in _OPENS_FILE:
            rest = _FILE_ARGUMENT.match(text, token.end())
            if rest is None:
                raise _refusal(token, path, f"{word} needs a plain file name in quotes")
            replacement = _open(token, (rest[1] or rest[2])[1:-1], path, folder, opened)
        else:
            continue
        pieces += [text[done : token.start()], replacement]
        done = rest.end()
    return "".join(pieces) + text[done:]


def _open(token: re.Match[str], name: str, path: Path, folder: Path, opened: list[Path]) -> str:
    """What takes the place of a statement that opens a file."""
    target = path.parent / name
    suffix = target.suffix.lower()
    if not os.path.isfile(target):
        raise _refusal(token, path, f"there is no file {name!r}")
    opened.append(target)
    if len(opened) > _MOST_FILES:
        raise _refusal(token, path, f"files include each other, or number over {_MOST_FILES}")
    if token[0] == "Include" or (token[0], suffix) == ("Merge", ".geo"):
        return f" {_expand(target, folder, opened)} "
    if suffix not in _GEOMETRY_SUFFIXES:
        raise _refusal(token, path, f"{token[0]} may open only {', '.join(_GEOMETRY_SUFFIXES)}")
    copy = shutil.copyfile(target, folder / f"part{len(opened)}{suffix}")
    return f'Merge "{copy}";' if token[0] == "Merge" else f'ShapeFromFile("{copy}")'


def _blank_comment(match: re.Match[str]) -> str:
    return " " + "\n" * match[0].count("\n") if match[0].startswith("/") else match[0]


def _check(text: str, path: Path) -> None:
    tokens = list(_TOKEN.finditer(text))
    skips = any(t[0] in ("If", "ElseIf", "Else", "For", "Macro", "Function") for t in tokens)
    for index, token in enumerate(tokens):
        word = token[0]
        if word in _REFUSED:
            reason = f"{word} is refused, because it {_REFUSED[word]}. Remove it"
            raise _refusal(token, path, reason)
        if word in ("Printf", "Warning", "Error") and _redirects(tokens[index + 1 :]):
            raise _refusal(token, path, f"{word} with > is refused, because it writes files")
        if word in ('"', "'") or len(word.encode()) > _LONGEST_STRING:
            raise _refusal(token, path, "a quotation is not closed, or is too long")
        if word[0] not in "\"'" and not (word.isascii() and word.isprintable()):
            raise _refusal(token, path, f"Gmsh cannot read the character {word!r}")
        if word not in _BLOCK_WORDS and (end := _BLOCK_END.search(word)) and skips:
            raise _refusal(token, path, f"Gmsh could take {word} for {end[0]}. Rename it")


def _redirects(arguments: list[re.Match[str]]) -> bool:
    depth = 0
    for token in arguments:
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth <= 0 and token[0] in ">;":
            return token[0] == ">"
    return False


def _refusal(token: re.Match[str], path: Path, reason: str) -> InputError:
    line = token.string.count("\n", 0, token.start()) + 1
    return InputError(f"Line {line} of {path.name}: {reason}.")


FORMATS = (
    mesh_format("Gmsh", _MSH_HEADER.pattern, read_msh, priority=10),
    Format("Gmsh scripts (.geo)", is_geo, read_geo, priority=130),
)
