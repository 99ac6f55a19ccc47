"""Multigrid needs about the same number of iterations at any degree, mesh size and rank count."""

import inspect

import femturing.backend

import numpy as np
import pytest

import femturing as ft
from femturing.fem.space import Space
from femturing.solvers.linear.coarse_spaces import interpolations


def iterations(shape, size, degree):
    """That PETSc's GMRES needs for six digits of a rough state, in an endlessly long step."""
    from types import SimpleNamespace

    import femturing.backend

    import numpy as np
    from petsc4py import PETSc

    import femturing as ft
    from femturing.fem.nodal_system import NodalSystem
    from femturing.fem.space import Space
    from femturing.solvers.linear.multigrid import Multigrid

    reaction = {"u": "(v - 2*u)/100", "v": "-(u + v)/100"}
    model = ft.Model(["u", "v"], reaction=reaction, diffusion={"u": 1, "v": 30})
    space = Space(ft.load_domain(shape, mesh_size=size, degree=degree), degree)
    system = NodalSystem(model, space, (), ())
    system.linearise(0.0, np.ones(system.shape), 0.0)
    multigrid = Multigrid(system)
    multigrid.refresh()
    exact, b, x = (system.vector() for _ in range(3))
    system.view(exact)[:] = np.random.default_rng(0).normal(size=(space.size, 2))[space.ids]
    system.matrix().mult(exact, b)

    ksp = PETSc.KSP().create(space.comm)
    ksp.setOperators(system.matrix())
    ksp.setTolerances(rtol=1e-6, max_it=30)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(SimpleNamespace(apply=lambda _, b, x: multigrid.apply(b, x)))
    ksp.solve(b, x)
    x.axpy(-1, exact)
    assert x.norm() < 1e-5 * exact.norm()
    count = ksp.getIterationNumber()
    for item in (ksp, exact, b, x):
        item.destroy()
    multigrid.close()
    system.close()
    return count


@pytest.mark.parametrize(
    ("shape", "spacing", "degrees"),
    [
        ("rectangle:1x1", 1 / 48, range(1, 9)),
        ("box:1x1x1", 1 / 14, (1, 3, 8)),
        ("disk:1", 1 / 12, range(1, 5)),
        ("sphere:1", 1 / 7, range(1, 5)),
    ],
)
def test_the_count_does_not_grow_with_the_degree(shape, spacing, degrees):
    counts = [iterations(shape, spacing * degree, degree) for degree in degrees]
    assert max(counts) <= min(8, counts[0] + 2)


def test_the_count_hardly_grows_with_the_mesh_or_the_ranks(on_ranks):
    cases = [("rectangle:1x1", degree / 120, degree) for degree in (1, 3)]
    script = f"{inspect.getsource(iterations)}print([iterations(*case) for case in {cases}])"
    assert max(*on_ranks(2, script), *(iterations(*case) for case in cases)) <= 9


@pytest.mark.parametrize(("shape", "degree"), [("rectangle:2x1", 5), ("box:2x1x1", 3)])
def test_interpolation_from_degree_1_keeps_a_linear_function(shape, degree):
    domain = ft.load_domain(shape, mesh_size=0.5, degree=degree)
    fine, slope = Space(domain, degree), np.array([1.0, -2.0, 0.5])
    (matrix,) = interpolations(fine, None)
    x, y = matrix.createVecs()
    x.array[:] = 1 + Space(domain, 1).points @ slope
    matrix.mult(x, y)
    np.testing.assert_allclose(y.array, 1 + fine.points @ slope, atol=1e-13)
