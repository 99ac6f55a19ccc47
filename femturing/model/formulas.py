"""A model's equations as the user wrote them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sympy import Expr

from femturing.core.errors import InputError
from femturing.model.equations import Equations
from femturing.model.formula.parser import parse
from femturing.model.formula.symbols import symbol
from femturing.model.validation import formula_text, table_of, within


def texts(species: Sequence[str], names: Sequence[str], value: object) -> dict[str, str]:
    """A table of one valid formula per species, in the order of the species."""
    entries, result = table_of("species", species, value), {}
    for name in filter(entries.__contains__, species):
        with within(name):
            result[name] = formula_text(entries[name])
            parse(result[name], names)
    return result


@dataclass(frozen=True)
class Formulas:
    species: tuple[str, ...]
    parameters: tuple[str, ...]
    reaction: dict[str, str]
    potential: dict[str, str]
    diffusion: dict[str, dict[str, str]]

    @classmethod
    def from_tables(
        cls,
        species: tuple[str, ...],
        parameters: tuple[str, ...],
        reaction: object,
        potential: object,
        diffusion: object,
    ) -> "Formulas":
        names = species + parameters
        with within("[reaction]"):
            reactions = texts(species, names, reaction)
        with within("[potential]"):
            potentials = texts(species, names, potential)
        with within("[diffusion]"):
            rows = _diffusion_rows(species, names, diffusion)
        # Pure transport needs no [reaction], but a gap in one is more likely a slip.
        for name in species:
            if name not in (reactions or potentials | rows):
                raise InputError(
                    f"[reaction] has no equation for {name}. "
                    f"If it does not react, write {name} = 0."
                )
        return cls(species, parameters, reactions, potentials, rows)

    def equations(self, defined: Mapping[str, Expr], fields: Sequence[str]) -> Equations:
        """With the formulas in `defined` put in for their parameters."""

        def parsed(row: dict[str, str]) -> tuple[Expr, ...]:
            return tuple(
                parse(row.get(u, "0"), self.species + self.parameters, defined)
                for u in self.species
            )

        return Equations(
            species=tuple(map(symbol, self.species)),
            parameters=tuple(map(symbol, self.parameters)),
            reaction=parsed(self.reaction),
            potential=parsed(self.potential),
            diffusion=tuple(parsed(self.diffusion.get(u, {})) for u in self.species),
            fields=tuple(map(symbol, fields)),
        )

    def tables(self) -> dict[str, object]:
        """The tables of a model file."""
        rows = {u: row[u] if list(row) == [u] else row for u, row in self.diffusion.items()}
        return {"reaction": self.reaction, "potential": self.potential, "diffusion": rows}

    def equation_text(self, name: str) -> str:
        terms = [f"Δ({self.potential[name]})"] if name in self.potential else []
        if row := self.diffusion.get(name):
            fluxes = " + ".join(f"{_as_factor(text)} ∇{u}" for u, text in row.items())
            terms.append(f"∇·({fluxes})")
        reaction = self.reaction.get(name, "0").strip()
        if reaction != "0" or not terms:
            terms.append(f"({reaction})" if terms and {*"<>=≤≥≠"} & {*reaction} else reaction)
        return " ".join(f"∂{name}/∂t = {' + '.join(terms)}".replace("+ -", "- ").split())


def _diffusion_rows(
    species: Sequence[str], names: Sequence[str], value: object
) -> dict[str, dict[str, str]]:
    entries, rows = table_of("species", species, value), {}
    for name in filter(entries.__contains__, species):
        if isinstance(entries[name], Mapping):
            with within(f"row {name}"):
                rows[name] = texts(species, names, entries[name])
        else:
            rows[name] = texts(species, names, {name: entries[name]})
    return {name: row for name, row in rows.items() if row}


def _as_factor(text: str) -> str:
    return text if text.replace(".", "").replace("_", "").isalnum() else f"({text})"
