"""The fast system for lumped elements: pointwise C kernels around one stiffness matrix."""

import ctypes
from collections.abc import Collection, Sequence

import numpy as np
from petsc4py import PETSc
from sympy import Symbol

from femturing.core.arrays import Floats
from femturing.fem.coefficients import Separated
from femturing.fem.compiler import load_library
from femturing.fem.edges import WeightedEdges, Weights, stiffness_weights
from femturing.fem.kernels import CHUNK, HANDLES, LANES, generate_kernels
from femturing.fem.laplacian import Halo
from femturing.fem.space import Space
from femturing.fem.system import State, System, aligned_zeros
from femturing.fem.transport import limited_species
from femturing.model import Model, symbol
from femturing.model.conditions import Condition

SCALED_BOUND = 2.05  # Gershgorin's bound for the operator over its diagonal is 2
# The arguments of each function in nodal.c after its first: pointers, then numbers.
_SIGNATURES = {
    "operands": (2, 0),
    "rhs": (3, 0),
    "linearise": (2, 1),
    "stage": (6, 6),
    "entries": (2, 0),
    "perturbed_operands": (2, 0),
    "product": (3, 0),
    "defect": (4, 0),
    "first_sweep": (4, 1),
    "sweep": (5, 2),
}


class NodalSystem(System):
    name, handles = "Nodal assembly", HANDLES

    def __init__(
        self, model: Model, space: Space, varying: Collection[str], conditions: Sequence[Condition]
    ) -> None:
        super().__init__(model, space, varying, conditions)
        separated = Separated(self.coefficients)
        more = {name: stiffness_weights(space, each) for name, each in separated.factors.items()}
        masses = tuple(
            (k, Symbol(f"boundary {k}"))
            for k, each in enumerate(conditions)
            if each.kind == "inflow" and not self.boundaries.is_lumped
        )
        for k, name in masses:
            more[name] = Weights.taken_from(
                self.boundaries.mass_matrix(self.boundaries.facets[k]), True
            )
        self.graph = graph = WeightedEdges(space, more)
        form, nonnegative = separated.form, tuple(self.nonnegative)
        limited = limited_species(form, nonnegative, graph.obtuse) if space.element.monotone else ()
        habitat, factors = tuple(separated.on_nodes), tuple(separated.factors)
        kernels = generate_kernels(
            form, nonnegative, habitat, tuple(conditions), factors, limited, masses
        )
        self._c = load_library(kernels.source, self.comm)
        for name, (pointers, numbers) in _SIGNATURES.items():
            function = getattr(self._c, name)
            function.argtypes = [ctypes.c_void_p] * (pointers + 1) + [ctypes.c_double] * numbers
            function.restype = ctypes.c_double if name == "linearise" else None

        self._places = {name: form.parameters.index(symbol(name)) for name in model.parameters}
        self._parameters = np.zeros(len(form.parameters) + 2)
        self._parameters[len(self._places) : -2] = list(separated.constants.values())
        for name, value in model.parameters.items():
            self.set_parameter(name, value)
        self._operands = Halo(graph, kernels.operands)
        self._next_operands = Halo(graph, kernels.operands)
        self._coefficients = Halo(graph, kernels.coefficients)
        self._change = aligned_zeros(*self.shape)
        self._masses = np.repeat(graph.mass, self.shape[1]).reshape(self.shape)
        self._matrix: PETSc.Mat | None = None
        self._stiffness = 0.0

        # In the order of the struct Nodes, whose members are all eight bytes wide.
        blocks = (graph.count + CHUNK) * self.shape[1] ** 2
        position = space.points.T if kernels.uses_position else ()
        site = [*position, *separated.on_nodes.values(), *self.boundaries.weights]
        starts, neighbours, weights, positive_sums = graph.for_kernels(kernels.factors, LANES)
        slopes = len(limited) * kernels.operands
        self._arrays = (
            starts,
            neighbours,
            weights,
            graph.mass,
            positive_sums,
            np.ascontiguousarray(np.transpose(site), dtype=np.float64),
            self._parameters,
            np.zeros_like(self._parameters),
            self._coefficients.array,
            aligned_zeros(blocks),
            aligned_zeros(blocks),
            np.zeros(graph.count * slopes),
            np.zeros(len(neighbours) * slopes),
            np.zeros(graph.count, dtype=np.uint8),
        )
        members = [graph.count, *(array.ctypes.data for array in self._arrays)]
        self._nodes = (ctypes.c_uint64 * len(members))(*members)

    def rhs(self, t: float, state: State, out: State) -> None:
        self._load(t, state)
        self.cost += 1
        self._c.rhs(self._nodes, self._at(state), self._operands.address, self._at(out))

    @property
    def mass_diagonal(self) -> State:
        return self._masses

    def mass_times(self, values: State) -> State:
        return self._masses * values

    def mass_matrix(self) -> PETSc.Mat:
        diagonal = self.vector()
        self.view(diagonal)[:] = self._masses
        sizes = diagonal.getSizes()
        mass = PETSc.Mat().createAIJ((sizes, sizes), self.shape[1], nnz=(1, 0), comm=self.comm)
        mass.setDiagonal(diagonal)
        mass.assemble()
        diagonal.destroy()
        return mass

    def linearise(self, t: float, state: State, shift: float) -> None:
        self._load(t, state)
        self.shift = shift
        self.cost += 3
        self._stiffness = self._c.linearise(
            self._nodes, self._at(state), self._operands.address, shift
        )

    def apply(self, values: State, out: State) -> None:
        self._load_perturbation(values)
        self.cost += 1
        self._c.product(self._nodes, self._at(values), self._operands.address, self._at(out))

    def stiffness(self) -> float:
        """The typical rate at which transport evens out neighbouring nodes, as last linearised."""
        return float(self.reduce(np.array([self._stiffness]))[0]) / self.measure

    def smooth(self, b: State, x: State, sweeps: int, lowest: float, *, from_zero: bool) -> None:
        """Block Jacobi sweeps on A x = b, for scaled eigenvalues from `lowest` to `SCALED_BOUND`.

        They have Chebyshev acceleration (Saad 2003, Iterative Methods for Sparse Linear Systems,
        algorithm 12.1).
        """
        centre, radius = (SCALED_BOUND + lowest) / 2, (SCALED_BOUND - lowest) / 2
        arrays = (self._nodes, self._at(b), self._at(x), self._at(self._change))
        self.cost += sweeps
        momentum, gain, ratio = 0.0, 1 / centre, radius / centre
        for sweep in range(sweeps):
            now, following = self._operands, self._next_operands
            if sweep == 0 and from_zero:
                self._c.first_sweep(*arrays, following.address, gain)
            else:
                if sweep == 0:
                    self._load_perturbation(x)
                else:
                    now.update()
                self._c.sweep(*arrays, now.address, following.address, momentum, gain)
            self._operands, self._next_operands = following, now
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            momentum, gain = previous * ratio, 2 * ratio / radius

    def defect(self, b: State, x: State, out: State) -> None:
        """Store b - A x, for the x that `smooth` has just left."""
        self.cost += 1
        self._operands.update()
        self._c.defect(self._nodes, self._at(b), self._at(x), self._operands.address, self._at(out))

    def stages(self, base: State, du_dt: State, coefficients: Floats) -> State:
        older, current = aligned_zeros(*self.shape), aligned_zeros(*self.shape)
        older[:] = current[:] = base
        self._load(coefficients[0, 0], base)
        self.cost += len(coefficients)
        moving, fixed = (self._at(current), self._at(older)), (self._at(base), self._at(du_dt))
        for t, *numbers in coefficients.tolist():
            self._parameters[-2] = t
            now, following = self._operands, self._next_operands
            self._c.stage(self._nodes, *moving, *fixed, now.address, following.address, *numbers)
            following.update()
            self._operands, self._next_operands = following, now
            older, current, moving = current, older, moving[::-1]
        return current

    def matrix(self) -> PETSc.Mat:
        count, species = self.shape
        if self._matrix is None:
            starts, columns = self.graph.block_pattern(species)
            rows = np.arange(count * species, dtype=PETSc.IntType) + self.graph.first * species
            sizes = (count * species, self.size)
            self._matrix = PETSc.Mat().create(self.comm)
            self._matrix.setSizes((sizes, sizes), species)
            self._matrix.setType(PETSc.Mat.Type.AIJ)
            self._matrix.setPreallocationCOO(np.repeat(rows, np.diff(starts)), columns)
        values = np.empty((len(self.graph.weights) + count) * species**2)
        self._coefficients.update()
        self._c.entries(self._nodes, self.graph.starts.ctypes.data, values.ctypes.data)
        self._matrix.setValuesCOO(values)
        return self._matrix

    def set_parameter(self, name: str, value: float) -> None:
        super().set_parameter(name, value)
        self._parameters[self._places[name]] = value

    def close(self) -> None:
        for halo in (self._operands, self._next_operands, self._coefficients):
            halo.close()
        if self._matrix is not None:
            self._matrix.destroy()

    def _load(self, t: float, state: State) -> None:
        self._parameters[-2:] = t, self._relaxation_rate(t, state)
        self._c.operands(self._nodes, self._at(state), self._operands.address)
        self._operands.update()

    def _load_perturbation(self, values: State) -> None:
        self._c.perturbed_operands(self._nodes, self._at(values), self._operands.address)
        self._operands.update()

    def _at(self, values: State) -> int:
        """The address of a state, checked because C would trust it."""
        assert values.shape == self.shape and values.dtype == np.float64
        assert values.flags.c_contiguous
        return int(values.ctypes.data)
