"""Cai et al.'s bounds, global stability and existence of patterns, each against runs."""

from typing import TYPE_CHECKING

from femturing.app.papers.study import Study
from femturing.model import Model, load_model, parse_formula
from femturing.studies.run import Run
from femturing.studies.spectra.laplacian import spectrum
from femturing.theory import select_equilibrium

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The paper's formulas, as printed. In (19), u stands for its equilibrium value.
MOST_PREDATORS = "((c - q)*K - a*q)/(delta*(a + K))"
ALPHA = f"(K/r*(r - m/b - c*{MOST_PREDATORS}/a))"
FEWEST_PREDATORS = f"((c - q)*{ALPHA} - a*q)/(a + {ALPHA})"
MARGIN_7 = f"b*r*(1 - c*{MOST_PREDATORS}/(a*r) - a*q/(K*(c - q))) - m"
MARGIN_19 = "r/K - m/(b*(u + b)) - (r*(1 - u/K) - m/(u + b))/a"

# From nearly empty to well above the upper bounds.
WILD_START = {"u": "0.01 + 10*(1 + cos(x)*cos(y))", "v": "0.01 + 10*(1 + sin(2*x + y))"}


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
    )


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
    )

    def draw(figure: "Figure") -> None:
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
        ours = f"{state}, {'steady' if run.pattern.settled else 'still changing'}"
        claim = f"Theorem 4.6 on {domain}, where the count of unstable modes is {count}"
        if count % 2:
            study.statement(
                claim, "a steady pattern", ours, patterned and bool(run.pattern.settled)
            )
        else:
            study.finding(claim, ours, "The theorem is silent on an even count.")
        runs[f"{domain}, unstable modes: {count}"] = run
    study.series("theorem-4-6", runs, "Theorem 4.6: steady states of the prey")
