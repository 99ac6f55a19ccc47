"""Cai, Banerjee, Kang and Wang: a weak Allee effect, and a predator that limits itself."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from femturing.app.papers import cai_theorems
from femturing.app.papers.cai_allee import allee_claims
from femturing.app.papers.study import Study
from femturing.model import load_model
from femturing.studies.run import Run
from femturing.theory import find_equilibria, select_equilibrium
from femturing.theory.amplitudes import amplitude
from femturing.theory.dispersion_plot import draw_dispersion
from femturing.theory.kinetics import Kinetics
from femturing.theory.regimes import regime_map
from femturing.theory.thresholds import threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Printed(NamedTuple):
    figure: int
    u: float
    v: float
    hopf: float
    determinant: float
    discriminant: float


# Each preset is named for its published pattern.
PRINTED = {
    "hot-spots": Printed(2, 1.2056, 2.2512, 2.8990, 0.5370, 0.0423),
    "stripes": Printed(3, 1.8233, 2.9858, 1.6918, 0.3687, 0.0222),
    "cold-spots": Printed(4, 2.5354, 3.6122, 0.8412, 0.2393, 0.0014),
}
LAST_DIGIT = 1e-4


def reproduce(study: Study) -> None:
    for title, claims in (
        ("The equilibria of Fig. 1", equilibrium_claims),
        ("Linear analysis of Figs. 2 to 4", linear_claims),
        ("Regimes with and without delta", regime_claims),
        ("The ranges of the Allee effect", allee_claims),
        ("Bounds, permanence and global stability", cai_theorems.attractor_claims),
        ("Theorem 4.6", cai_theorems.index_claims),
        ("The patterns of Figs. 2 to 4", pattern_claims),
    ):
        with study.part(title):
            claims(study)


def equilibrium_claims(study: Study) -> None:
    model = load_model("weak-allee").with_parameters(m=0.45, a=0.5, q=0.4, delta=0.125)
    models = {d: model.with_parameters(delta=d) for d in (0.125, 0.225, 0.270452, 0.325)}
    states = {d: [e.state for e in find_equilibria(m) if e.positive] for d, m in models.items()}
    for delta, count in ((0.125, 1), (0.225, 3), (0.325, 1)):
        claim = f"Fig. 1: positive equilibria at delta = {delta}"
        study.number(claim, count, len(states[delta]), 0)
    found = threshold(model, "delta", (0.1, 0.35))
    first, second = (each.value for each in found if each.kind == "fold")
    study.number("Fig. 1: delta with two positive equilibria (a fold)", 0.270452, second, 1e-6)
    study.finding("Fig. 1: delta at the other fold", first)
    study.figure("fig1-bifurcations", found)

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        u, v = np.meshgrid(np.linspace(1e-3, 10, 300), np.linspace(1e-3, 4.5, 300))
        grid = np.column_stack([u.ravel(), v.ravel()])
        curves = [(model, 0, "prey")]
        curves += [(each, 1, f"predator, δ = {delta}") for delta, each in models.items()]
        for colour, (each, species, label) in enumerate(curves):
            rate = Kinetics(each).reaction(grid)[:, species].reshape(u.shape)
            axes.contour(u, v, rate, [0], colors=f"C{colour}")
            axes.plot([], [], color=f"C{colour}", label=label)
        points = [list(state.values()) for each in states.values() for state in each]
        axes.plot(*np.transpose(points), "ko", markersize=4, label="equilibria")
        axes.set(xlabel="prey u", ylabel="predator v", title="Fig. 1: nullclines")
        figure.legend(loc="outside right upper", frameon=False)

    study.figure("fig1-nullclines", draw, (8.5, 4.4))


def linear_claims(study: Study) -> None:
    models = {preset: load_model(f"weak-allee:{preset}") for preset in PRINTED}
    states = {preset: select_equilibrium(model) for preset, model in models.items()}
    for preset, printed in PRINTED.items():
        model, state, name = models[preset], states[preset], f"Fig. {printed.figure}"
        hopf = next(each for each in threshold(model, "s", (0.5, 4)) if each.kind == "hopf")
        determinant, (d1, d2) = np.linalg.det(state.jacobian), np.diag(state.transport)
        slope = d2 * state.jacobian[0, 0] + d1 * state.jacobian[1, 1]
        for what, value, ours in (
            ("equilibrium u*", printed.u, state.state["u"]),
            ("equilibrium v*", printed.v, state.state["v"]),
            ("Hopf threshold of s", printed.hopf, hopf.value),
            ("det J", printed.determinant, determinant),
            (
                "discriminant of det(J - k² D)",
                printed.discriminant,
                slope**2 - 4 * d1 * d2 * determinant,
            ),
        ):
            study.number(f"{name}: {what}", value, ours, LAST_DIGIT)
        study.statement(f"{name}: regime", "turing", state.regime, state.regime == "turing")
        onset = amplitude(model, "d1", (0.001, 0.1))
        study.statement(
            f"{name}: pattern, by the amplitude equations in d1",
            preset,
            f"{onset.pattern} (h = {onset.h:.2g})",
            onset.pattern == preset,
            f"The onset is at d1 = {onset.critical:.6g}. The paper has only the simulation.",
        )
        study.figure(f"fig{printed.figure}-amplitudes", onset)

    def draw(figure: "Figure") -> None:
        for axes, (preset, state) in zip(figure.subplots(1, 3), states.items(), strict=True):
            draw_dispersion(axes, state)
            axes.set_title(f"Fig. {PRINTED[preset].figure}: {preset}")
            axes.legend(frameon=False, fontsize=8, loc="lower center")

    study.figure("dispersion", draw, (12.5, 3.8))


def regime_claims(study: Study) -> None:
    model = load_model("weak-allee")
    study.figure("regimes", regime_map(model, ("a", 1, 3), ("s", 0.3, 4), resolution=31))
    without = regime_map(
        model.with_parameters(delta=0), ("a", 0.5, 15), ("d1", 1e-4, 10), resolution=31
    )
    study.figure("regimes-without-delta", without)
    study.statement(
        "Remark 4: Turing instability at delta = 0",
        "none",
        "the regimes are " + ", ".join(without.shares),
        "turing" not in without.shares,
        f"For {without.x} and {without.y}. Turing-Hopf is unstable without diffusion too.",
    )


def pattern_claims(study: Study) -> None:
    side = study.size(25, 12)
    runs: dict[str, Run] = {}
    for preset, printed in PRINTED.items():
        domain = f"rectangle:{side}x{side}"
        run = study.run(preset, f"weak-allee:{preset}", domain, mesh_size=0.25, snapshots=30)
        runs[f"Fig. {printed.figure}: published as {preset}"] = run
        claim = f"Fig. {printed.figure}: pattern at t = {run.t:g}"
        study.statement(claim, preset, str(run.pattern), run.pattern.kind == preset)
        cai_theorems.check_bounds(study, f"Fig. {printed.figure}, at all times", run, since=0)
    study.series("fig2-to-4-patterns", runs, "Prey at t = 3000")
    first = next(iter(runs.values()))
    moments = {f"t = {first.times[index]:g}": (first, index) for index in (0, 1, -1)}
    study.series("fig2-in-time", moments, "Fig. 2: hot spots grow from noise")
