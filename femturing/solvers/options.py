"""The user's PETSc options, in force for the length of one computation."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import femturing.core.backend  # noqa: F401

from mpi4py import MPI
from petsc4py import PETSc

from femturing.core.errors import InputError
from femturing.core.parallel import warn_once

PREFIX = "femturing_"

type Options = dict[str, str | None]


def parse_options(given: str | Mapping[str, object] | None) -> Options:
    """Read '-ksp_type gmres -snes_monitor', or the same as a mapping."""
    if isinstance(given, Mapping):
        # A monitor takes no "True", and any flag is on if it stands alone.
        return {
            str(name).lstrip("-"): None if value is None or value is True else str(value)
            for name, value in given.items()
        }
    if given is not None and not isinstance(given, str):
        raise InputError(f"The PETSc options must be text or a mapping, not {given!r}.")
    try:
        words = shlex.split(given or "")
    except ValueError as error:
        raise InputError(f"The PETSc options cannot be read: {error}.") from error
    options: Options = {}
    name = None
    for word in words:
        if word.startswith("-") and word[1:2].isalpha():
            options[name := word[1:]] = None
        elif name is None:
            raise InputError(f"A PETSc option starts with a dash, as in -ksp_monitor: {word!r}.")
        else:
            options[name], name = word, None
    return options


@contextmanager
def options_in_force(options: Options, comm: MPI.Comm) -> Iterator[None]:
    database = PETSc.Options(PREFIX)
    for name, value in options.items():
        database[name] = value
    try:
        yield
        # Unlike the other methods, `used` does not add the prefix.
        if unused := [f"-{name}" for name in options if not PETSc.Options().used(PREFIX + name)]:
            warn_once(comm, f"PETSc did not use {', '.join(unused)}. Check the spelling.")
    finally:
        for name in options:
            del database[name]


@contextmanager
def blaming_options() -> Iterator[None]:
    """Around calls that read options: PETSc's refusal is then the user's bad input."""
    try:
        yield
    except PETSc.Error as error:
        first: BaseException = error
        while first.__cause__ is not None:  # through Python callbacks
            first = first.__cause__
        if isinstance(first, InputError):
            raise first from None
        if not isinstance(first, PETSc.Error):
            raise
        reason = str(first).strip().splitlines()[-1].split("] ", 1)[-1]
        raise InputError(f"PETSc refused an option: {reason}") from error
