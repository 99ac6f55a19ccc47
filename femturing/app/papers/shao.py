"""Shao, Meng and Xu: an Allee effect with nonlinear cross-diffusion."""

from typing import TYPE_CHECKING

import numpy as np

from femturing.app.papers.shao_onsets import amplitude_claims, kinetic_claims, onset_claims
from femturing.app.papers.study import Study
from femturing.model import load_model
from femturing.studies.run import Run
from femturing.theory import select_equilibrium
from femturing.theory.dispersion_plot import draw_dispersion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GONE = 1e-3  # the highest density of a species that has died out; both start at 0.5


def reproduce(study: Study) -> None:
    for title, claims in (
        ("The kinetics of Fig. 1", kinetic_claims),
        ("The onsets of Figs. 2 and 3", onset_claims),
        ("Amplitude equations", amplitude_claims),
        ("Self-diffusion alone, Fig. 4", self_diffusion_claims),
        ("The pattern of Fig. 5", extinction_claims),
        ("A pattern that lasts", lasting_claims),
    ):
        with study.part(title):
            claims(study)


def self_diffusion_claims(study: Study) -> None:
    models = {
        "Fig. 4": load_model("cross-diffusion:self-diffusion"),
        "Fig. 5": load_model("cross-diffusion:as-printed"),
    }
    states = {name: select_equilibrium(model) for name, model in models.items()}
    for (name, state), printed in zip(states.items(), ("stable", "turing"), strict=True):
        study.statement(f"{name}: regime", printed, state.regime, state.regime == printed)

    def draw(figure: "Figure") -> None:
        for axes, (name, state) in zip(figure.subplots(1, 2), states.items(), strict=True):
            draw_dispersion(axes, state)
            axes.set_title(f"{name}: {state.regime}")
            axes.legend(frameon=False, fontsize=9)

    study.figure("dispersion", draw, (10, 3.8))
    side = study.size(200, 40)
    run = study.run("fig4", models["Fig. 4"], f"rectangle:{side}x{side}", mesh_size=1, until=200)
    claim = f"Fig. 4: pattern at t = {run.t:g}"
    study.statement(claim, "uniform", str(run.pattern), run.pattern.kind == "uniform")
    study.series("fig4-self-diffusion", _moments(run, (0, 1, -1)), "Fig. 4: noise dies away")


def extinction_claims(study: Study) -> None:
    model = load_model("cross-diffusion:as-printed")
    side, sizes = study.size((200, (1, 0.5, 0.25, 0.125)), (40, (1, 0.5)))
    square = f"rectangle:{side}x{side}"
    whole = study.run("fig5", model, square, mesh_size=1, until=150, snapshots=30)
    refined = {
        h: study.run(f"fig5-h{h:g}", model, "rectangle:16x16", mesh_size=h, until=200)
        for h in sizes
    }
    study.statement(
        f"Fig. 5: outcome on {square}, on the paper's grid",
        "a stationary pattern",
        _fate(whole),
        _is_lasting(whole),
        f"A pattern grows first: v peaks at {whole.series['v_max'].max():.3g}.",
    )
    study.statement(
        "Fig. 5: outcome under mesh refinement, on rectangle:16x16",
        "a stationary pattern",
        "; ".join(f"mesh size {h:g}: {_fate(run)}" for h, run in refined.items()),
        any(map(_is_lasting, refined.values())),
        f"Extinct means that both densities stay below {GONE:g} everywhere.",
    )
    height = whole.series["t"][whole.series["u_std"].argmax()]
    peak = int(np.abs(whole.times - height).argmin())
    moments = _moments(whole, (peak // 2, peak, min(peak + 2, len(whole.times) - 1), -1))
    study.series("fig5-prey", moments, "Fig. 5: the prey")
    study.series("fig5-predator", moments, "Fig. 5: the predator", species="v")

    def draw(figure: "Figure") -> None:
        runs = {f"side {side}, mesh size 1": whole}
        runs |= {f"side 16, mesh size {h:g}": run for h, run in refined.items()}
        for axes, name in zip(figure.subplots(1, 2), model.species, strict=True):
            for label, run in runs.items():
                axes.semilogy(run.series["t"], run.series[f"{name}_max"], label=label)
            axes.set(xlabel="time", ylabel=f"highest {name}", ylim=(1e-6, 100), xlim=(0, 150))
        axes.legend(frameon=False, fontsize=9, loc="lower left")
        figure.suptitle("Fig. 5 under mesh refinement")

    study.figure("fig5-refinement", draw, (10, 4))


def lasting_claims(study: Study) -> None:
    claim = "A pattern at our own c3 = 0.01, c4 = 100, on rectangle:12x12"
    if study.quick:
        study.skip(claim)
        return
    run = study.run("cold-spots", "cross-diffusion:cold-spots", "rectangle:12x12", mesh_size=0.125)
    study.finding(claim, str(run.pattern), "Cross-diffusion can sustain a pattern at other values.")
    study.figure("cold-spots", run)


def _moments(run: Run, indices: tuple[int, ...]) -> dict[str, tuple[Run, int]]:
    return {f"t = {run.times[index]:g}": (run, index) for index in indices}


def _is_lasting(run: Run) -> bool:
    return run.pattern.kind in ("hot-spots", "cold-spots", "stripes", "mixed")


def _fate(run: Run) -> str:
    alive = np.maximum(run.series["u_max"], run.series["v_max"]) > GONE
    if alive[-1]:
        return str(run.pattern)
    return f"extinct by t = {run.series['t'][np.flatnonzero(alive)[-1] + 1]:.0f}"
