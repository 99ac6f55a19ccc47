"""A model: its equations, its parameters' values, and how a run of it starts."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import tomli_w
from sympy import Expr

from femturing.errors import InputError
from femturing.model import validation
from femturing.model.defaults import Defaults
from femturing.model.equations import Equations
from femturing.model.formulas import Formulas, texts
from femturing.model.parser import parse
from femturing.model.reduction import without_zeros
from femturing.model.symbols import symbol
from femturing.model.validation import optional_text, reals, table_of, within

FORMAT = 1
MAX_SPECIES = 100

type Formula = str | float


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """du_i/dt = Δ potential_i + div(Σ_j diffusion_ij grad u_j) + reaction_i. Immutable.

    The arguments take the same strings, numbers and tables as a model file; `defaults` is its
    [run] table.
    """

    species: tuple[str, ...]
    parameters: Mapping[str, float]
    equations: Equations
    equilibrium: Mapping[str, float]
    """A guess that picks one equilibrium among several. It may leave species out."""
    initial: Mapping[str, str]
    """Formulas in which a species' name means its equilibrium value."""
    signed: tuple[str, ...]
    """The species that may go negative."""
    defaults: Defaults
    name: str
    preset: str | None
    citation: str | None
    description: str | None
    _formulas: Formulas

    def __init__(
        self,
        species: Sequence[str],
        parameters: Mapping[str, Formula] | None = None,
        reaction: Mapping[str, Formula] | None = None,
        potential: Mapping[str, Formula] | None = None,
        diffusion: Mapping[str, Formula | Mapping[str, Formula]] | None = None,
        equilibrium: Mapping[str, Formula] | None = None,
        initial: Mapping[str, Formula] | None = None,
        signed: Sequence[str] | bool = (),
        name: str = "model",
        *,
        defaults: Mapping[str, Formula | None] | None = None,
        preset: str | None = None,
        citation: str | None = None,
        description: str | None = None,
    ) -> None:
        store = self.__dict__.update
        with within("species"):
            store(species=validation.names(species))
            if not 1 <= len(species) <= MAX_SPECIES:
                raise InputError(f"A model has 1 to {MAX_SPECIES} species, not {len(species)}.")
        with within("[parameters]"):
            values = validation.table(parameters)
            names = validation.names((*species, *values))
            store(parameters=MappingProxyType(reals(values)))
        formulas = Formulas.from_tables(self.species, (*values,), reaction, potential, diffusion)
        store(_formulas=formulas, equations=formulas.equations())
        with within("[equilibrium]"):
            store(equilibrium=MappingProxyType(reals(table_of("species", species, equilibrium))))
        with within("[initial]"):
            store(initial=MappingProxyType(texts(species, names, initial)))
        with within("signed"):
            store(signed=_signed(self.species, signed))
        with within("[run]"):
            store(defaults=Defaults.from_table(defaults))
        store(
            name=optional_text("name", name) or "model",
            preset=optional_text("preset", preset) or None,
            citation=optional_text("citation", citation) or None,
            description=optional_text("description", description) or None,
        )

    def with_parameters(
        self, mapping: Mapping[str, Formula] | None = None, /, **values: Formula
    ) -> "Model":
        """A copy with other values. Use the mapping for names such as "lambda"."""
        changes = table_of("parameter", self.parameters, validation.table(mapping) | values)
        changed = object.__new__(type(self))
        parameters = MappingProxyType({**self.parameters, **reals(changes)})
        changed.__dict__.update(self.__dict__, parameters=parameters)
        return changed

    def parse(self, text: Formula) -> Expr:
        """A formula in this model's species and parameters, and x, y, z, t and pi."""
        return parse(validation.formula_text(text), (*self.species, *self.parameters))

    def reduced(self, keep: Iterable[str] = ()) -> Equations:
        """The equations without the parameters that are zero, and with common factors cancelled.

        Name in `keep` the parameters that will vary. The result still lists every parameter.
        """
        kept = [keep] if isinstance(keep, str) else map(str, keep)
        varying = table_of("parameter", self.parameters, dict.fromkeys(kept))
        fixed = {symbol(p): value for p, value in self.parameters.items() if p not in varying}
        return self.equations.map(partial(without_zeros, values=fixed))

    def to_toml(self) -> str:
        """A model file that loads as an equal model."""
        entries = {"run" if key == "defaults" else key: v for key, v in self._arguments().items()}
        return tomli_w.dumps({"format": FORMAT} | entries)

    def _arguments(self) -> dict[str, Any]:
        arguments = {
            "name": self.name,
            "preset": self.preset,
            "description": self.description,
            "citation": self.citation,
            "species": self.species,
            "signed": self.signed,
            "parameters": dict(self.parameters),
            **self._formulas.tables(),
            "equilibrium": dict(self.equilibrium),
            "initial": dict(self.initial),
            "defaults": {key: value for key, value in asdict(self.defaults).items() if value},
        }
        return {key: value for key, value in arguments.items() if value}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments()), ()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        return self.equations == other.equations and self._arguments() == other._arguments()

    def __hash__(self) -> int:
        return hash((self.equations, *self.parameters.values()))

    def __repr__(self) -> str:
        return f"<Model {self._title()} of {', '.join(self.species)}>"

    def __str__(self) -> str:
        values = ", ".join(f"{name}={value:.12g}" for name, value in self.parameters.items())
        lines = [
            self._title(),
            *textwrap.wrap(self.description or "", 100),
            *(f"  {self._formulas.equation_text(name)}" for name in self.species),
            *textwrap.wrap(values, 100, initial_indent="  ", subsequent_indent="  "),
            *textwrap.wrap(self.citation or "", 100),
        ]
        return "\n".join(lines)

    def _title(self) -> str:
        return f"{self.name}:{self.preset}" if self.preset else self.name


def _signed(species: tuple[str, ...], signed: object) -> tuple[str, ...]:
    if isinstance(signed, bool):
        return species if signed else ()
    chosen = table_of("species", species, dict.fromkeys(validation.names(signed)))
    return tuple(name for name in species if name in chosen)
