"""Li and Li: a predator and its prey, each with an Allee effect."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from femturing.app.papers.li_second_order import second_order_claims
from femturing.app.papers.study import Study
from femturing.model import Model, load_model
from femturing.studies.run import Run
from femturing.theory import select_equilibrium
from femturing.theory.amplitudes import amplitude
from femturing.theory.analysis import analyze
from femturing.theory.dispersion_plot import draw_dispersion
from femturing.theory.thresholds import threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    for title, claims in (
        ("Equilibria and dispersion curves", linear_claims),
        ("Bifurcations and amplitude equations", bifurcation_claims),
        ("The patterns of Figs. 1 to 4 and 6b", transient_claims),
        ("The pattern of Fig. 6a", hole_claims),
        ("The second-order system of Fig. 5", second_order_claims),
    ):
        with study.part(title):
            claims(study)


def linear_claims(study: Study) -> None:
    states = {name: select_equilibrium(case.model) for name, case in cases().items()}
    for name, printed, note in (
        ("1", (0.8239952139, 3.183923422), ""),
        ("2", (1 / 3, 1 / 3), "The centre of the published start."),
        ("3", (3.880786578, 8.836967740), ""),
    ):
        for (species, ours), value in zip(states[name].state.items(), printed, strict=True):
            study.number(f"Fig. {name}: equilibrium {species}*", value, ours, 1e-8, note)
    for name, case in cases().items():
        state = states[name]
        growth = (state.fastest or state.mode(0)).growth
        reading = "We read the amplitude equation's stability as that of zero amplitude."
        study.statement(
            f"Fig. {name}: the uniform state",
            "stable" if case.stable else "unstable",
            f"{state.regime}, growth rate {growth:.3g}" + ("" if state.fastest else " at k = 0"),
            (state.regime == "stable") == case.stable,
            reading if name.startswith("6") else "",
        )

    def draw(figure: "Figure") -> None:
        for axes, (name, case) in zip(figure.subplots(2, 3).flat, cases().items(), strict=True):
            draw_dispersion(axes, states[name])
            published = "stable" if case.stable else "unstable"
            axes.set_title(f"Fig. {name}: {states[name].regime} (published: {published})", size=11)
            axes.legend(frameon=False, fontsize=8)

    study.figure("dispersion", draw, (12.5, 7))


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
        study.statement(claim, "a pattern", "; ".join(map(_outcome, lines)), patterned)
    panels = {f"mesh size {h:g}, t = 200": run for h, run in zip(sizes, runs, strict=True)}
    study.series("fig6a-holes", panels, "Fig. 6a under mesh refinement")

    def draw(figure: "Figure") -> None:
        for axes, measure in zip(figure.subplots(1, 2), ("mean", "std"), strict=True):
            for h, run in zip(sizes, runs, strict=True):
                axes.plot(run.series["t"], run.series[f"u_{measure}"], label=f"mesh size {h:g}")
            axes.set(xlabel="time", ylabel=f"{measure} of u")
        axes.legend(frameon=False)
        figure.suptitle("Fig. 6a in time")

    study.figure("fig6a-in-time", draw, (10, 3.8))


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
