"""The folders that hold results: one way to claim, lock, clear, write and read them all.

A result of the kind NAME is a folder with the manifest NAME.json, whose first entries are
"kind": "femturing NAME" and "format". A study declares its kind in its own file:

    @dataclass(frozen=True)                 # or a TypedDict: any type that msgspec can check
    class Census:
        sites: list[str]
        counts: dict[str, int]
        note: str = ""                      # an entry that is added later needs a default

    CENSUS = Kind("census", 1, Census, files=("map.png", "visits/####.csv"))

    folder = Folder(CENSUS, path, comm)
    with folder.claim(overwrite):           # refuses a folder in use, and keeps other writers out
        folder.clear()
        ...                                 # write the other files, with `core.files.replacing`
        folder.commit(Census(sites, counts))

    census = Folder(CENSUS, path, comm).read()

Importing this module starts neither MPI nor DOLFINx.
"""

import json
import math
import os
import platform
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import msgspec

from femturing.core.errors import FemturingError, InputError
from femturing.core.files import (
    PARTIAL,
    PathLike,
    check_writable,
    expanded,
    locked,
    named_folder,
    write_text,
    writing,
)
from femturing.core.text import read_text

if TYPE_CHECKING:
    from mpi4py import MPI

OVERWRITE_ADVICE = "Choose another folder, or pass --overwrite (overwrite=True in Python)"
_HEAD_BYTES = 100  # As femturing writes a manifest, its "kind" lies within these.


class DamagedError(InputError):
    """A stored file is cut off, or does not hold what femturing wrote."""


@dataclass(frozen=True)
class Kind[M]:
    """A kind of result, whose manifest is an `M`."""

    name: str
    format: int
    """The one that is written, and the newest that is read."""
    schema: type[M]
    """The entries after "kind" and "format". Reading drops those that it does not list.

    A bool is not a number. `float` reads 1 as 1.0, and `int | float` keeps it as it is.
    """
    _: KW_ONLY
    files: tuple[str, ...] = ()
    """All but the manifest, in the order of removal. ### is a number of at least three digits.

    Only a name that ends in a number may be a folder, which is removed with all that it holds.
    """
    foreign_files: Literal["refuse", "with overwrite", "allow"] = "with overwrite"
    """Whether a new result may lie among other files.

    Only under "allow" does `overwrite` replace files that no manifest of this kind vouches for.
    """
    excludes: tuple[str, ...] = ()
    """The kinds that use the same file names, and so cannot share a folder with this one."""
    check: Callable[[M], object] | None = None
    """What the schema cannot say. Its ValueError completes "NAME.json is damaged: ..."."""
    activity: str | None = None
    """The word in "Another ... is running", if it is not the name."""
    indent: int | None = 2
    allow_nan: bool = False
    """Write and read NaN and Infinity. Otherwise they are written as null, and refused if read."""

    @property
    def manifest(self) -> str:
        return f"{self.name}.json"

    def write(self, file: Path, manifest: M, durable: bool = False) -> None:
        """From this process alone. Put what a user gave, such as settings, through `plain`."""
        entries = {"kind": f"femturing {self.name}", "format": self.format, **_builtins(manifest)}
        text = json.dumps(entries if self.allow_nan else plain(entries), indent=self.indent)
        write_text(file, text + "\n", durable)

    def read(self, file: Path) -> M:
        """In this process alone."""
        entries = _parse(file, self.allow_nan)
        if not _is_labelled(entries, self.name):
            raise InputError(
                f"{file.parent} is not a {self.name} folder: femturing did not write {file.name}."
            )
        with reading(file):
            check_format(file, checked(entries, _Header).format, self.format)
            return checked(entries, self.schema, self.check)


@dataclass(frozen=True)
class _Header:
    format: int


class Folder[M]:
    """The place of one result.

    With a `comm` every method is collective: rank 0 does the work, and all ranks get its answer
    or its error. Without one the calling process works alone.
    """

    def __init__(self, kind: Kind[M], path: PathLike, comm: "MPI.Comm | None" = None) -> None:
        self.kind, self.comm = kind, comm
        self.path = named_folder(path)
        self.manifest = self.path / kind.manifest
        self._as_typed = os.fspath(path)

    @property
    def alone(self) -> "Folder[M]":
        """The same folder without `comm`: for use inside `on_root`, or after a rank has failed."""
        return Folder(self.kind, self._as_typed)

    @contextmanager
    def claim(self, overwrite: bool = False, resume: bool = False) -> Iterator[M | None]:
        """`check` and `lock`. Gives the manifest to go on from, or None to begin anew."""
        self.check(overwrite, resume)
        with self.lock():
            # Another writer may have finished while this one waited.
            yield self.read() if self.check(overwrite, resume) else None

    def check(self, overwrite: bool = False, resume: bool = False) -> bool:
        """Refuse a folder that cannot take the result. Nothing on the disk changes.

        An earlier result of this kind is refused, unless `overwrite` replaces it or `resume` goes
        on from it. Returns whether there is one to go on from.
        """
        return self._on_root(lambda: self._check(overwrite, resume))

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Make the folder, and keep other writers out. If it stays empty it is removed again."""
        activity = self.kind.activity or self.kind.name
        with ExitStack() as stack:
            self._on_root(lambda: stack.enter_context(locked(self.path, activity)))
            yield

    def clear(self, keep_manifest: bool = False) -> None:
        """Remove the kind's own files, whole or half written, and leave all others.

        The manifest goes last, so that a half-cleared folder is still known for what it is.
        """
        names = self.kind.files if keep_manifest else (*self.kind.files, self.kind.manifest)
        self._on_root(lambda: _remove(self.path, names))

    def withdraw(self) -> None:
        """Remove the manifest alone, for a kind whose manifest says that the rest is whole."""
        self._on_root(lambda: _remove(self.path, (self.kind.manifest,)))

    def commit(self, manifest: M, durable: bool = False) -> None:
        """Replace the manifest in one step. A `durable` one also outlasts a power cut."""
        self._on_root(lambda: self.kind.write(self.manifest, manifest, durable))

    def read(self) -> M:
        """The manifest, with every entry of the schema and of the right type."""
        return self._on_root(self._read)

    def _on_root[T](self, task: Callable[[], T]) -> T:
        if self.comm is None:
            return task()
        from femturing.core.parallel import from_root  # It starts MPI.

        return from_root(self.comm, task)

    def _read(self) -> M:
        path, name = self.path, self.kind.name
        if not os.path.exists(path):
            raise InputError(f"There is no {name} folder {path}.")
        if not os.path.isdir(path):
            raise InputError(f"{path} is a file. Give the folder of the {name}.")
        with reading(self.manifest):
            if not self.manifest.is_file():
                raise InputError(f"{path} is not a {name} folder: it has no {self.manifest.name}.")
        return self.kind.read(self.manifest)

    def _check(self, overwrite: bool, resume: bool) -> bool:
        kind, shown = self.kind, self._as_typed
        check_writable(self.path, kind.name)
        present = set(os.listdir(self.path) if self.path.exists() else ())
        present.discard(kind.manifest + PARTIAL)
        for other in kind.excludes:
            if f"{other}.json" in present:
                raise InputError(f"{shown} holds the results of `{other}`. Choose another folder.")
        if kind.manifest in present and resume and not overwrite:
            return True
        own = dict.fromkeys(name.split("/")[0] for name in (kind.manifest, *kind.files))
        clashes = ", ".join(name for name in own if name in present)
        if kind.foreign_files == "allow":
            if clashes and not overwrite:
                raise InputError(f"{shown} already holds {clashes}. {OVERWRITE_ADVICE}.")
        elif kind.manifest in present:
            if not _is_manifest(self.manifest):
                self._read()  # It says what is wrong with the file.
            if not overwrite:
                raise InputError(
                    f"{shown} already holds a {kind.name}. {OVERWRITE_ADVICE} to replace it."
                )
        elif present and kind.foreign_files == "refuse":
            raise InputError(
                f"{shown} is not empty, and holds no {kind.name}: it has no {kind.manifest}. "
                "Choose another folder."
            )
        elif clashes:
            raise InputError(
                f"{shown} is not a femturing {kind.name}: it has no {kind.manifest}, and a "
                f"{kind.name} would replace its {clashes}. Choose another folder."
            )
        elif present and not overwrite:
            raise InputError(
                f"{shown} is not empty. {OVERWRITE_ADVICE} to store the {kind.name} beside its "
                "files."
            )
        return False


def holds(folder: PathLike, kind: str) -> bool:
    """Whether the folder has a manifest of the kind with this name, sound or not."""
    return os.path.isfile(expanded(folder) / f"{kind}.json")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a stored file into an error that names it."""
    try:
        yield
    except FemturingError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} is missing.") from error
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: permission denied.") from error
    except json.JSONDecodeError as error:
        cause = f"it is cut off or is not JSON, at line {error.lineno}, column {error.colno}"
        raise DamagedError(f"{path} is damaged: {cause}.") from error
    except KeyError as error:
        raise DamagedError(f"{path} is damaged: an entry is missing: {error}.") from error
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        RuntimeError,
    ) as error:
        raise DamagedError(f"{path} is damaged: {str(error).rstrip('.')}.") from error


def check_format(path: Path, stored: int, known: int, verb: str = "open") -> None:
    """For use inside `reading`."""
    if stored < 1:
        raise ValueError(f"there is no format {stored}")
    if stored > known:
        raise InputError(
            f"{path} is in the newer format {stored}; this femturing reads format {known}. "
            f"Upgrade femturing to {verb} it."
        )


def checked[T](entries: Any, schema: type[T], check: Callable[[T], object] | None = None) -> T:
    """Parsed JSON as a `schema`. For use inside `reading`: its ValueError names the entry."""
    try:
        value = msgspec.convert(entries, schema, str_keys=True)
        if check is not None:
            check(value)
    except msgspec.ValidationError as error:
        raise ValueError(error.__cause__ or _complaint(error, entries)) from None
    except InputError as error:  # A check that also serves for arguments does not name the file.
        raise ValueError(error) from None
    return value


def schema_of(entries: dict[str, Any]) -> Any:
    """The schema of a table that has all these entries, each of the type given."""
    return TypedDict("Table", entries)  # type: ignore[operator]


def read_json[T](file: Path, schema: type[T], check: Callable[[T], object] | None = None) -> T:
    """A JSON file other than a manifest."""
    with reading(file):
        return checked(_parse(file), schema, check)


def plain(value: Any, keep_infinite: bool = False) -> Any:
    """`value` in JSON's types. An object with a method `entry`, such as a field, gives its own.

    A number that is not finite becomes None, or with `keep_infinite` a table such as
    {"$float": "inf"}, which is read back as the number.
    """
    if type(value) is float and math.isfinite(value):  # by far the most common
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif callable(getattr(value, "entry", None)):
        value = value.entry()
    match value:
        case float() if not math.isfinite(value):
            return {"$float": str(value)} if keep_infinite else None
        case None | str() | int() | float():
            return value
        case Mapping():
            return {str(key): plain(item, keep_infinite) for key, item in value.items()}
        case list() | tuple():
            return [plain(item, keep_infinite) for item in value]
        case os.PathLike():
            return os.fspath(value)
    return f"<Python object {getattr(value, '__name__', type(value).__name__)}: not stored>"


@cache
def versions() -> dict[str, str]:
    """Of the software that makes a result."""
    from importlib import metadata

    import femturing.core.backend  # noqa: F401

    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    found = {
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
    }
    with suppress(metadata.PackageNotFoundError):
        found["femturing"] = metadata.version("femturing")
    return found


def _is_labelled(entries: Any, kind: str) -> bool:
    return isinstance(entries, dict) and entries.get("kind") == f"femturing {kind}"


def _is_manifest(file: Path) -> bool:
    """Whether femturing wrote this NAME.json, even if the rest of it is damaged."""
    try:
        with file.open("rb") as stream:
            if f'"kind": "femturing {file.stem}"'.encode() in stream.read(_HEAD_BYTES):
                return True
        return _is_labelled(_parse(file, allow_nan=True), file.stem)
    except (OSError, InputError):
        return False


def _remove(folder: Path, names: tuple[str, ...]) -> None:
    with writing(folder):
        for name in names:
            place = (folder / name).parent
            last = re.escape(name.rpartition("/")[2])
            own = re.sub(r"(\\#)+", lambda m: rf"\d{{{m[0].count('#')},}}", last)
            for path in list(place.glob("*")):
                if not re.fullmatch(own, path.name.removesuffix(PARTIAL)):
                    continue
                if name.endswith("#") and path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink()
            if place != folder:
                with suppress(OSError):
                    place.rmdir()


def _builtins(value: Any) -> Any:
    """Dataclasses as tables, and NumPy's values as Python's."""
    return msgspec.to_builtins(
        value, enc_hook=lambda item: item.tolist() if hasattr(item, "tolist") else plain(item)
    )


def _parse(file: Path, allow_nan: bool = False) -> Any:
    """Strictly, but as saved by any editor."""

    def table(pairs: list[tuple[str, Any]]) -> Any:
        entries: dict[str, Any] = {}
        for name, value in pairs:
            if name in entries:
                raise ValueError(f'"{name}" comes twice')
            entries[name] = value
        return float(entries["$float"]) if entries.keys() == {"$float"} else entries

    def refuse(constant: str) -> None:
        raise ValueError(f"it holds {constant}, which is not a finite number")

    try:
        text = read_text(file)
    except InputError as error:
        raise DamagedError(str(error)) from None
    with reading(file):
        return json.loads(
            text, object_pairs_hook=table, parse_constant=None if allow_nan else refuse
        )


def _complaint(error: msgspec.ValidationError, entries: Any) -> str:
    """Reword msgspec's "Expected `int`, got `str` - at `$.points[3].number`" for a user."""
    cause, _, place = str(error).partition(" - at ")
    if missing := re.search(r"missing required field `(.*)`", cause):
        return f"an entry is missing: {missing[1]!r}"
    names = re.findall(r"\.(\w+)", place)
    name = repr(names[-1]) if names else "its content"
    if "[...]" in place:  # msgspec does not say under which key of a table.
        return f"{name} has a wrong value: {cause[0].lower()}{cause[1:]}"
    for key, index in re.findall(r"\.(\w+)|\[(\d+)\]", place):
        entries = entries[key or int(index)]
    return f"{name} cannot {'hold' if place.endswith(']`') else 'be'} {json.dumps(entries):.60}"
