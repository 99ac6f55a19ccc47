"""[advection]: transport by a given velocity, in conservation form: -div(velocity u)."""

from femturing.core.errors import InputError
from femturing.model.equations import Balance
from femturing.model.formula.symbols import symbol
from femturing.model.terms import Term


class Advection(Term):
    derivatives = 1
    example = {"u": ["2", "-1", "0"], "v": ["u/2", "0", "0"]}  # noqa: RUF012

    def read(self, species, entry):
        if not isinstance(entry, list) or len(entry) != 3:
            raise InputError(f"{species}: Give the velocity along x, y and z.")
        return [self.formula(species, component) for component in entry]

    def balance(self, species, parse):
        return Balance(flux=tuple(parse(each) * symbol(species) for each in self.entries[species]))

    def text(self, species):
        return f"-∇·({species} ({', '.join(self.entries[species])}))"


TERM = Advection
