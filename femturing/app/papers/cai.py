"""Cai, Banerjee, Kang and Wang: a weak Allee effect, and a predator that limits itself."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

from femturing.app.papers.study import Study, snapshot_panels
from femturing.model import Model, load_model, parse_formula
from femturing.studies.run import Run
from femturing.studies.spectra.laplacian import spectrum
from femturing.theory import find_equilibria, select_equilibrium
from femturing.theory.amplitudes import amplitude
from femturing.theory.kinetics import Kinetics
from femturing.theory.regimes import regime_map
from femturing.theory.thresholds import threshold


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

WEAK, STRONG, FATAL = 0.5, 1.5, 3.2  # our values of m, one in each range

# The paper's formulas, as printed. In (19), u stands for its equilibrium value.
MOST_PREDATORS = "((c - q)*K - a*q)/(delta*(a + K))"
ALPHA = f"(K/r*(r - m/b - c*{MOST_PREDATORS}/a))"
FEWEST_PREDATORS = f"((c - q)*{ALPHA} - a*q)/(a + {ALPHA})"
MARGIN_7 = f"b*r*(1 - c*{MOST_PREDATORS}/(a*r) - a*q/(K*(c - q))) - m"
MARGIN_19 = "r/K - m/(b*(u + b)) - (r*(1 - u/K) - m/(u + b))/a"

# From nearly empty to well above the upper bounds.
WILD_START = {"u": "0.01 + 10*(1 + cos(x)*cos(y))", "v": "0.01 + 10*(1 + sin(2*x + y))"}


def reproduce(study: Study) -> None:
    parts = {
        "The equilibria of Fig. 1": equilibrium_claims,
        "Linear analysis of Figs. 2 to 4": linear_claims,
        "Regimes with and without delta": regime_claims,
        "The ranges of the Allee effect": allee_claims,
        "Bounds, permanence and global stability": attractor_claims,
        "Theorem 4.6": index_claims,
        "The patterns of Figs. 2 to 4": pattern_claims,
    }
    study.parts(parts)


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

    def draw(figure: Figure) -> None:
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
        discriminant = slope**2 - 4 * d1 * d2 * determinant
        for what, value, ours in (
            ("equilibrium u*", printed.u, state.state["u"]),
            ("equilibrium v*", printed.v, state.state["v"]),
            ("Hopf threshold of s", printed.hopf, hopf.value),
            ("det J", printed.determinant, determinant),
            ("discriminant of det(J - k² D)", printed.discriminant, discriminant),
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

    titled = {f"Fig. {PRINTED[preset].figure}: {preset}": each for preset, each in states.items()}
    study.dispersion(titled, (12.5, 3.8), fontsize=8, loc="lower center")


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


def allee_claims(study: Study) -> None:
    model = load_model("weak-allee")
    r, capacity, b = (model.parameters[name] for name in ("r", "K", "b"))

    def printed_root(m: float, sign: int) -> float:
        radicand = r**2 * (capacity - b) ** 2 + 4 * r * capacity * (b * r - m)
        return (r * (capacity - b) + sign * sqrt(radicand)) / (2 * r)

    def gain_from_company(m: float) -> float:
        return float(np.diff(_per_head(model, m, np.array([1e-7, 2e-7])))[0])

    begins = brentq(gain_from_company, 0.01, 4)
    rare = threshold(model, "m", (0.01, 4), near={"u": 0, "v": 0}, k2=0)
    alone = threshold(model, "m", (0.01, 4), near={"u": capacity, "v": 0}, k2=0)
    last = (r**2 * (capacity - b) ** 2 + 4 * b * r**2 * capacity) / (4 * r * capacity)
    for claim, printed, ours in (
        ("a weak Allee effect begins, b²r/K", b**2 * r / capacity, begins),
        ("it turns strong, br", b * r, rare[0].value),
        ("the strong range ends", last, next(e.value for e in alone if e.kind == "fold")),
    ):
        study.number(f"m at which {claim}", printed, ours, 1e-6)

    edge = printed_root(STRONG, -1)
    slip = "The paper prints N_θ where it must mean N_1 = " + f"{printed_root(STRONG, 1):.6g}."
    runs: dict[str, Run] = {}
    for m, start, label, limit, note in (
        (WEAK, 0.001, "0.001", printed_root(WEAK, 1), ""),
        (STRONG, 0.99 * edge, "1% below N_θ", 0, ""),
        (STRONG, 1.01 * edge, "1% above N_θ", edge, slip),
        (FATAL, capacity, "K", None, "Beyond the strong range."),
    ):
        run = runs[f"m = {m}, from {label}"] = study.run(
            f"prey-alone-{len(runs) + 1}",
            model.with_parameters(m=m),
            "interval:1",
            mesh_size=0.25,
            until=100,
            initial={"u": start, "v": 0},
        )
        claim, end = f"Prey alone at m = {m}, from {label}: final density", run.species["u"].mean
        if limit is None:
            study.finding(claim, end, note, [run])
        else:
            study.number(claim, limit, end, 1e-4, note, [run])

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        density = np.linspace(1e-6, capacity, 400)
        for m, name in ((0.05, "none"), (WEAK, "weak"), (STRONG, "strong"), (FATAL, "fatal")):
            left.plot(density, _per_head(model, m, density), label=f"m = {m}: {name}")
        left.axhline(0, color="0.45", linewidth=0.8)
        left.set(xlabel="prey u", ylabel="growth per head", ylim=(-1, 1.1), title="Allee effects")
        for (label, run), style in zip(runs.items(), ("C1-", "C2--", "C2-", "C3-"), strict=True):
            right.plot(run.series["t"], run.series["u_mean"], style, label=label)
        right.set(xlabel="time", ylabel="prey u", title="Runs without the predator")
        left.legend(frameon=False)
        right.legend(frameon=False)

    study.figure("allee-ranges", draw, (11, 4))


def attractor_claims(study: Study) -> None:
    """The published parameters meet neither (7) nor (19), so delta is raised until they do."""
    published = load_model("weak-allee:hot-spots")
    model = published.with_parameters(delta=2)
    for each in (published, model):
        margins = {"(7)": value_of(MARGIN_7, each), "(19)": value_of(MARGIN_19, each)}
        study.finding(
            f"Conditions for Fig. 2's values with delta = {each.parameters['delta']:g}",
            ", ".join(
                f"{n} {'holds' if v > 0 else 'fails'} by {abs(v):.3g}" for n, v in margins.items()
            ),
        )
    options = {"mesh_size": 0.25, "until": 100, "initial": WILD_START}
    outside = study.run("wild-start", published, "rectangle:6x6", **options)
    check_bounds(study, "for t ≥ 50 from a start above them", outside, since=50)

    runs = [
        study.run(f"permanent-h{h}", model, "rectangle:6x6", **options | {"mesh_size": h})
        for h in (0.25, 0.125)
    ]
    fewest = value_of(FEWEST_PREDATORS, model)
    slip = f"The printed bound exceeds the upper one, {value_of(MOST_PREDATORS, model):.4g}."
    for name, what, bound, note in (
        ("u", "u", value_of(ALPHA, model), ""),
        ("v", "v, as printed", fewest, slip),
        ("v", "v, divided by delta", fewest / model.parameters["delta"], "As its proof gives."),
    ):
        lowest = [run.species[name].min for run in runs]
        study.statement(
            f"Lemma 3.2 at delta = 2: lower bound of {what}",
            f"at least {bound:.4g}",
            f"{lowest[0]:.4g}; {lowest[1]:.4g} at half the mesh size",
            min(lowest) >= bound,
            note,
            runs,
        )
    state = select_equilibrium(model)
    distance = max(
        abs(extreme / value - 1)
        for run in runs
        for name, value in state.state.items()
        for extreme in (run.species[name].min, run.species[name].max)
    )
    study.statement(
        "Theorem 3.6 at delta = 2: under (19), a far start",
        "converges to the equilibrium",
        f"within {distance:.1g} of it, relatively, at t = 100",
        distance < 1e-4,
        f"Here J11 = {state.jacobian[0, 0]:.3g}. (19) makes it negative, so the theorem's "
        "Assumption 2a (J11 > 0) cannot hold with it; the proof does not need it.",
        runs,
    )

    def draw(figure: Figure) -> None:
        upper = {"u": model.parameters["K"], "v": value_of(MOST_PREDATORS, model)}
        lower = {"u": value_of(ALPHA, model), "v": fewest}
        series = runs[-1].series
        for axes, name in zip(figure.subplots(1, 2), upper, strict=True):
            low, high = series[f"{name}_min"], series[f"{name}_max"]
            axes.fill_between(series["t"], low, high, color="C0", alpha=0.5, label="range in space")
            axes.axhline(upper[name], color="k", linewidth=1, label="upper bound")
            axes.axhline(lower[name], color="C3", linestyle="--", label="lower bound, as printed")
            axes.set(xlabel="time", ylabel=name, xlim=(0, 30), ylim=(0, 2.5 * upper[name]))
        axes.axhline(
            fewest / model.parameters["delta"], color="C2", linestyle=":", label="that over δ"
        )
        axes.legend(frameon=False, loc="center right", bbox_to_anchor=(1, 0.58), fontsize=9)
        figure.suptitle("Bounds, permanence and global stability at δ = 2")

    study.figure("bounds", draw, (10, 4.2))


def index_claims(study: Study) -> None:
    """Our domains: an odd count must give a steady pattern, and an even one promises nothing."""
    model, runs = load_model("weak-allee:hot-spots"), {}
    domains = ["interval:0.7", "interval:1", "interval:2", "interval:3.5", "rectangle:2x1.5"]
    size = 0.05
    for domain in domains:
        if study.quick and domain != "interval:1":
            study.skip(f"Theorem 4.6 on {domain}")
            continue
        count = spectrum(model, domain, mesh_size=size, comm=study.comm).unstable
        run = study.run(domain.replace(":", "-"), model, domain, mesh_size=size, until=1000)
        prey = run.species["u"]
        patterned = prey.std > 0.01 * prey.mean
        state = f"u from {prey.min:.3g} to {prey.max:.3g}" if patterned else "uniform"
        # `settled` is None for a state at rest on too coarse a mesh. The row says that apart.
        at_rest = run.pattern.settled is not False
        ours = f"{state}, {'steady' if at_rest else 'still changing'}"
        claim = f"Theorem 4.6 on {domain}, where the count of unstable modes is {count}"
        if count % 2:
            study.statement(claim, "a steady pattern", ours, patterned and at_rest, runs=[run])
        else:
            study.finding(claim, ours, "The theorem is silent on an even count.", [run])
        runs[f"{domain}, unstable modes: {count}"] = run
    study.series("theorem-4-6", runs, "Theorem 4.6: steady states of the prey")


def pattern_claims(study: Study) -> None:
    side = study.size(25, 12)
    runs: dict[str, Run] = {}
    for preset, printed in PRINTED.items():
        domain = f"rectangle:{side}x{side}"
        run = study.run(preset, f"weak-allee:{preset}", domain, mesh_size=0.25, snapshots=30)
        runs[f"Fig. {printed.figure}: published as {preset}"] = run
        claim = f"Fig. {printed.figure}: pattern at t = {run.t:g}"
        study.statement(claim, preset, str(run.pattern), run.pattern.kind == preset, runs=[run])
        check_bounds(study, f"Fig. {printed.figure}, at all times", run, since=0)
    study.series("fig2-to-4-patterns", runs, "Prey at t = 3000")
    first = next(iter(runs.values()))
    study.series(
        "fig2-in-time", snapshot_panels(first, (0, 1, -1)), "Fig. 2: hot spots grow from noise"
    )


def _per_head(model: Model, m: float, prey: np.ndarray) -> np.ndarray:
    states = np.column_stack([prey, np.zeros_like(prey)])
    return np.asarray(Kinetics(model.with_parameters(m=m)).reaction(states)[:, 0] / prey)


def value_of(formula: str, model: Model) -> float:
    """At the model's parameters and equilibrium."""
    values = {**model.parameters, **select_equilibrium(model).state}
    expression = parse_formula(model, formula)
    return float(expression.subs({each: values[str(each)] for each in expression.free_symbols}))


def check_bounds(study: Study, when: str, run: Run, since: float) -> None:
    late = run.series["t"] >= since
    prey, predators = (run.series[f"{name}_max"][late].max() for name in ("u", "v"))
    most_prey, most_predators = run.model.parameters["K"], value_of(MOST_PREDATORS, run.model)
    study.statement(
        f"Lemma 3.1: upper bounds, {when}",
        f"u ≤ {most_prey:.4g}, v ≤ {most_predators:.4g}",
        f"u ≤ {prey:.4g}, v ≤ {predators:.4g}",
        bool(prey <= most_prey and predators <= most_predators),
        runs=[run],
    )
