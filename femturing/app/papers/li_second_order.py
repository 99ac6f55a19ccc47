"""Li and Li's first- and second-order systems, (7) and (8), as one model of four species."""

from math import log2, sqrt
from typing import TYPE_CHECKING

import numpy as np

from femturing.app.papers.study import Study
from femturing.model import Model, derivative, evaluator, load_model, reduced_equations
from femturing.theory import Dispersion, select_equilibrium

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def second_order_model(model: Model) -> Model:
    """The equations of u1, v1, u2, v2, where u = u* + ε u1 + ε² u2, and v likewise.

    The model's diffusion must be constant. The quadratic terms are Taylor's, with their half.
    """
    state, equations = select_equilibrium(model), reduced_equations(model)
    arguments = [*equations.species, *equations.parameters]
    values = [*state.state.values(), *(model.parameters[p.name] for p in equations.parameters)]
    names, pairs = model.species, [(a, b) for a in equations.species for b in equations.species]
    reaction, diffusion = {}, {}
    for name, rate, slopes, spread in zip(
        names, equations.reaction, state.jacobian, state.transport, strict=True
    ):
        for order in (1, 2):
            terms = (f"({a:.17g})*{other}{order}" for a, other in zip(slopes, names, strict=True))
            reaction[f"{name}{order}"] = " + ".join(terms)
            row = zip(names, map(float, spread), strict=True)
            diffusion[f"{name}{order}"] = {f"{other}{order}": d for other, d in row if d}
        curvatures = [derivative(derivative(rate, a), b) for a, b in pairs]
        for (a, b), value in zip(pairs, evaluator(curvatures, arguments)(*values), strict=True):
            reaction[f"{name}2"] += f" + ({value / 2:.17g})*{a}1*{b}1"
    species = [f"{name}{order}" for order in (1, 2) for name in names]
    return Model(species, reaction=reaction, diffusion=diffusion, signed=True, name="second-order")


def second_order_claims(study: Study) -> None:
    model = load_model("double-allee:as-printed")
    expanded = second_order_model(model)
    _check_expansion(study, model, expanded)
    _check_threshold(study, select_equilibrium(model))
    side = study.size(50, 20)
    start = {"u1": "sin(x*y)", "v1": "cos(x*y)", "u2": 0, "v2": 0}
    domain = f"rectangle:{side}x{side}"
    run = study.run("fig5", expanded, domain, mesh_size=1, until=100, initial=start)
    for panel, system, name in (("a", 7, "u1"), ("b", 8, "u2")):
        spread = run.series[f"{name}_std"]
        study.statement(
            f"Fig. 5{panel}: system ({system}) at t = {run.t:g}",
            "homogeneous",
            f"std of {name} falls from {spread.max():.2g} to {spread[-1]:.1g}",
            bool(spread[-1] < 1e-3 * spread.max()),
            "With the Jacobian, diffusion and start of Fig. 3.",
        )

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        for name in expanded.species:
            axes.semilogy(run.series["t"][1:], run.series[f"{name}_std"][1:], label=name)
        axes.set(xlabel="time", ylabel="standard deviation in space")
        axes.set_title("Fig. 5: systems (7) and (8) become homogeneous")
        axes.legend(frameon=False)

    study.figure("fig5-second-order", draw)


def _check_expansion(study: Study, model: Model, expanded: Model) -> None:
    """What the expansion leaves out of the full model must shrink as ε³."""
    shape = "(1 + cos(pi*x/10))"
    options = {"mesh_size": 0.5, "until": 3, "tolerance": 1e-9, "snapshots": 1}
    start = {"u1": shape, "v1": 0, "u2": 0, "v2": 0}
    terms = study.run("expansion", expanded, "interval:10", initial=start, **options).species
    rest, errors = select_equilibrium(model).state["u"], []
    for size in (0.1, 0.05):
        start = {"u": f"u + {size}*{shape}"}
        full = study.run(f"expansion-{size}", model, "interval:10", initial=start, **options)
        series = rest + size * terms["u1"].mean + size**2 * terms["u2"].mean
        errors.append(abs(full.species["u"].mean - series))
    study.finding(
        "Order in ε of the error of u* + ε u1 + ε² u2, against runs of the full model",
        log2(errors[0] / errors[1]),
        "It should be 3. This needs Taylor's factor 1/2 in a13 and a23, which the paper omits.",
    )


def _check_threshold(study: Study, state: Dispersion) -> None:
    """As printed, (7) and (8) have the Turing threshold a in place of a11."""
    (_, a12), (a21, a22) = state.jacobian
    d1, d2 = np.diag(state.transport)
    a = (d1 * a22 + 2 * sqrt(-d1 * d2 * a12 * a21)) / d2
    there = Dispersion([[a, a12], [a21, a22]], state.transport)
    study.finding(
        "System (7) with only a11 moved to its Turing threshold a",
        f"a = {a:.4g}; the uniform mode has growth rate {there.mode(0).growth:.3g}",
        f"Fig. 3's own a11 is {state.jacobian[0, 0]:.4g}.",
    )
