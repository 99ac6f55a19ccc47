from functools import partial

import femturing.backend

import pytest

import femturing as ft

# Those for any stiffness and any mesh. A test that suits the others too names them itself.
GENERAL_METHODS = ["implicit", "rkc", "auto"]


@pytest.fixture(params=GENERAL_METHODS)
def method(request):
    return request.param


@pytest.fixture
def simulate(method):
    """`femturing.simulate`, once for each time stepping method."""
    return partial(ft.simulate, method=method)


@pytest.fixture
def brusselator():
    """At rest at (2, 1.5). Modes with k² from 0.6 to 8.4 grow."""
    return ft.Model(
        ["u", "v"],
        {"a": 2, "b": 3, "d": 4},
        reaction={"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"},
        diffusion={"u": 0.2, "v": "d"},
    )


@pytest.fixture(
    params=[
        *({"method": method} for method in GENERAL_METHODS),
        {"assembly": "form"},
        {"assembly": "form", "method": "rkc"},
        {"degree": 2},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def long_path(request):
    """For long runs. At degree 2 each explicit stage is a solve, so short runs cover those."""
    return request.param
