"""Li and Li: a predator and its prey, each with an Allee effect."""

from dataclasses import dataclass
from math import log2, sqrt

import numpy as np
from matplotlib.figure import Figure

from femturing.app.papers.study import Study
from femturing.model import Model, derivative, evaluator, load_model, reduced_equations
from femturing.studies.run import Run
from femturing.theory import Dispersion, select_equilibrium
from femturing.theory.amplitudes import amplitude
from femturing.theory.analysis import analyze
from femturing.theory.thresholds import threshold

RIPPLES = {"u": "u + sin(x*y)", "v": "v + cos(x*y)"}
FLAT = 1e-3  # of the prey's standard deviation, over its mean
GONE = 1e-3  # the highest density of a species that has died out


@dataclass(frozen=True)
class Case:
    model: Model
    stable: bool
    """As published."""
    start: dict[str, str] | None


def cases() -> dict[str, Case]:
    """By the number of the paper's figure. Fig. 6 has no published start."""
    double, none = load_model("double-allee:as-printed"), load_model("double-allee:no-allee")
    second = none.with_parameters(s=1, b=5, e=1, h=3, l=5, m=1, p=0, q=0.5)
    return {
        "1": Case(none, True, RIPPLES),
        "2": Case(second, False, {"u": "1/3 + 0.5*sin(x*y)", "v": "1/3 + 0.5*cos(x*y)"}),
        "3": Case(double, False, RIPPLES),
        "4": Case(double.with_parameters(d1=0.1, d2=1), True, RIPPLES),
        "6a": Case(load_model("double-allee:holes"), True, None),
        "6b": Case(double.with_parameters(b=4.2, c=0.8, e=0.6, h=0.5, q=0.58), False, None),
    }


def reproduce(study: Study) -> None:
    parts = {
        "Equilibria and dispersion curves": linear_claims,
        "Bifurcations and amplitude equations": bifurcation_claims,
        "The patterns of Figs. 1 to 4 and 6b": transient_claims,
        "The pattern of Fig. 6a": hole_claims,
        "The second-order system of Fig. 5": second_order_claims,
    }
    study.parts(parts)


def linear_claims(study: Study) -> None:
    states = {name: select_equilibrium(case.model) for name, case in cases().items()}
    for name, printed, note in (
        ("1", (0.8239952139, 3.183923422), ""),
        ("2", (1 / 3, 1 / 3), "The centre of the published start."),
        ("3", (3.880786578, 8.836967740), ""),
    ):
        for (species, ours), value in zip(states[name].state.items(), printed, strict=True):
            study.number(f"Fig. {name}: equilibrium {species}*", value, ours, 1e-8, note)
    titled = {}
    for name, case in cases().items():
        state, published = states[name], "stable" if case.stable else "unstable"
        titled[f"Fig. {name}: {state.regime} (published: {published})"] = state
        growth = (state.fastest or state.mode(0)).growth
        reading = "We read the amplitude equation's stability as that of zero amplitude."
        study.statement(
            f"Fig. {name}: the uniform state",
            published,
            f"{state.regime}, growth rate {growth:.3g}" + ("" if state.fastest else " at k = 0"),
            (state.regime == "stable") == case.stable,
            reading if name.startswith("6") else "",
        )
    study.dispersion(titled, (12.5, 7), rows=2, title_size=11, fontsize=8)


def bifurcation_claims(study: Study) -> None:
    model = cases()["3"].model
    study.figure("phase-portrait", analyze(model))
    for name, limits in (("q", (0.5, 0.65)), ("b", (2.5, 3.8))):
        found = threshold(model, name, limits)
        study.figure(f"bifurcations-{name}", found)
        values = {each.kind: each.value for each in found}
        left = analyze(model.with_parameters({name: 0.99 * values["fold"]})).coexistence
        study.statement(
            f"Coexistence as {name} is reduced",
            "it is lost",
            f"{left} positive equilibria below the fold at {values['fold']:.6g}",
            left == 0,
        )
        ours = f"Hopf at {values['hopf']:.6g}, Turing at {values['turing']:.6g}"
        study.finding(f"Instability as {name} is raised from Fig. 3", ours)
    onset = amplitude(cases()["6a"].model, "q", (0.5, 0.65))
    study.finding(
        "Amplitude equations at the Turing onset in q",
        f"h = {onset.h:.4g}, g1 = {onset.g1:.4g}, g2 = {onset.g2:.4g}",
        f"The paper stops at second order. {onset.verdict}",
    )


def transient_claims(study: Study) -> None:
    """The paper's grid step is 1, on which sin(xy) is noise. The small square resolves it."""
    side, until = study.size((50, 300), (20, 100))
    finer = study.size((0.25, 0.125), ())
    panels: dict[str, Run] = {}
    early: dict[str, Run] = {}
    for name, case in cases().items():
        if name == "6a":
            continue
        start = case.start or RIPPLES
        runs = [
            study.run(
                f"fig{name}-h{h:g}", case.model, domain, mesh_size=h, until=until, initial=start
            )
            for domain, h in [(_square(side), 1), *((_square(6), h) for h in finer)]
        ]
        panels[f"Fig. {name}, t = {until}"] = runs[0]
        notes = [
            f"The square's side is {side}" + (", and 6 on the finer meshes." if finer else ".")
        ]
        if case.start is None:
            notes.append("The paper gives no start for Fig. 6; this is that of Fig. 3.")
        if runs[0].series["u_min"][0] < 0:
            notes.append("This start is negative in places.")
        study.statement(
            f"Fig. {name}: the prey at t = {until}, from sin(xy) and cos(xy)",
            "a pattern",
            "; ".join(map(_outcome, runs)),
            all(_contrast(run) > FLAT for run in runs),
            " ".join(notes),
            runs,
        )
        if not study.quick:
            early[f"Fig. {name}, t = 2"] = study.run(
                f"fig{name}-early", case.model, _square(side), mesh_size=1, until=2, initial=start
            )
    title = "Prey from the published start, on the paper's grid"
    study.series("transients", early | panels, title, columns=len(panels))


def hole_claims(study: Study) -> None:
    model = cases()["6a"].model
    side, sizes = study.size((10, (1, 0.2, 0.1)), (8, (1, 0.2)))
    runs = [
        study.run(f"fig6a-h{h:g}", model, _square(side), mesh_size=h, until=200, snapshots=40)
        for h in sizes
    ]
    study.statement(
        "Fig. 6a: the prey at t = 200, from noise",
        "a pattern",
        "; ".join(map(_outcome, runs)),
        _contrast(runs[-1]) > FLAT,
        "The verdict is that of the finest mesh: the paper's grid step of 1 is wider than a front. "
        "Each mesh has its own noise, which can decide the outcome too.",
        runs,
    )
    claim = "Fig. 6a on interval:20, where finer meshes are cheap"
    if study.quick:
        study.skip(claim, "a pattern")
    else:
        lines = [
            study.run(f"fig6a-line-h{h:g}", model, "interval:20", mesh_size=h, until=200)
            for h in (0.05, 0.025, 0.0125)
        ]
        patterned = all(_contrast(run) > FLAT for run in lines)
        study.statement(claim, "a pattern", "; ".join(map(_outcome, lines)), patterned, runs=lines)
    panels = {f"mesh size {h:g}, t = 200": run for h, run in zip(sizes, runs, strict=True)}
    study.series("fig6a-holes", panels, "Fig. 6a under mesh refinement")

    def draw(figure: Figure) -> None:
        for axes, measure in zip(figure.subplots(1, 2), ("mean", "std"), strict=True):
            for h, run in zip(sizes, runs, strict=True):
                axes.plot(run.series["t"], run.series[f"u_{measure}"], label=f"mesh size {h:g}")
            axes.set(xlabel="time", ylabel=f"{measure} of u")
        axes.legend(frameon=False)
        figure.suptitle("Fig. 6a in time")

    study.figure("fig6a-in-time", draw, (10, 3.8))


def second_order_claims(study: Study) -> None:
    """The paper's first- and second-order systems, (7) and (8), as one model of four species."""
    model = load_model("double-allee:as-printed")
    expanded = second_order_model(model)
    _check_expansion(study, model, expanded)
    _check_threshold(study, select_equilibrium(model))
    side = study.size(50, 20)
    start = {"u1": "sin(x*y)", "v1": "cos(x*y)", "u2": 0, "v2": 0}
    run = study.run("fig5", expanded, _square(side), mesh_size=1, until=100, initial=start)
    for panel, system, name in (("a", 7, "u1"), ("b", 8, "u2")):
        spread = run.series[f"{name}_std"]
        study.statement(
            f"Fig. 5{panel}: system ({system}) at t = {run.t:g}",
            "homogeneous",
            f"std of {name} falls from {spread.max():.2g} to {spread[-1]:.1g}",
            bool(spread[-1] < 1e-3 * spread.max()),
            "With the Jacobian, diffusion and start of Fig. 3.",
            [run],
        )

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for name in expanded.species:
            axes.semilogy(run.series["t"][1:], run.series[f"{name}_std"][1:], label=name)
        axes.set(xlabel="time", ylabel="standard deviation in space")
        axes.set_title("Fig. 5: systems (7) and (8) become homogeneous")
        axes.legend(frameon=False)

    study.figure("fig5-second-order", draw)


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


def _check_expansion(study: Study, model: Model, expanded: Model) -> None:
    """What the expansion leaves out of the full model must shrink as ε³."""
    shape = "(1 + cos(pi*x/10))"
    options = {"mesh_size": 0.5, "until": 3, "tolerance": 1e-9, "snapshots": 1}
    start = {"u1": shape, "v1": 0, "u2": 0, "v2": 0}
    runs = [study.run("expansion", expanded, "interval:10", initial=start, **options)]
    terms, rest, errors = runs[0].species, select_equilibrium(model).state["u"], []
    for size in (0.1, 0.05):
        start = {"u": f"u + {size}*{shape}"}
        full = study.run(f"expansion-{size}", model, "interval:10", initial=start, **options)
        series = rest + size * terms["u1"].mean + size**2 * terms["u2"].mean
        errors.append(abs(full.species["u"].mean - series))
        runs.append(full)
    study.finding(
        "Order in ε of the error of u* + ε u1 + ε² u2, against runs of the full model",
        log2(errors[0] / errors[1]),
        "It should be 3. This needs Taylor's factor 1/2 in a13 and a23, which the paper omits.",
        runs,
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


def _square(side: float) -> str:
    return f"rectangle:{side}x{side}"


def _lost(run: Run) -> list[str]:
    return [name for name, density in run.species.items() if density.max < GONE]


def _contrast(run: Run) -> float:
    return 0 if "u" in _lost(run) else run.species["u"].std / run.species["u"].mean


def _outcome(run: Run) -> str:
    contrast, lost = _contrast(run), " and ".join(_lost(run))
    text = f"std/mean {contrast:.2g}" if contrast > FLAT else "flat"
    return f"mesh size {run.domain.mesh_size:g}: {text}" + (f", {lost} extinct" if lost else "")
