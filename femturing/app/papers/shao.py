"""Shao, Meng and Xu: an Allee effect with nonlinear cross-diffusion."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from femturing.app.papers.study import Study, snapshot_panels
from femturing.model import Model, load_model
from femturing.studies.run import Run
from femturing.theory import select_equilibrium
from femturing.theory.amplitudes import amplitude
from femturing.theory.analysis import analyze
from femturing.theory.regimes import regime_map
from femturing.theory.thresholds import threshold

# The paper names no mode. We inferred this one, of wavelength 50, from Fig. 2's three onsets.
ONE_MODE = 0.0158
SHARE = 0.01  # of a published onset, which is read from a curve
# For each figure: what varies, its range, what is fixed, and the onset at each fixed value.
ONSETS: dict[int, tuple[str, tuple[float, float], str, dict[float, float]]] = {
    2: ("c3", (1, 400), "sigma", {0.3: 173.4, 0.5: 208.4, 0.8: 277.3}),
    3: ("sigma", (0.1, 1.49), "c3", {200: 0.455, 300: 0.882, 500: 1.385}),
}

GONE = 1e-3  # the highest density of a species that has died out; both start at 0.5


def reproduce(study: Study) -> None:
    parts = {
        "The kinetics of Fig. 1": kinetic_claims,
        "The onsets of Figs. 2 and 3": onset_claims,
        "Amplitude equations": amplitude_claims,
        "Self-diffusion alone, Fig. 4": self_diffusion_claims,
        "The pattern of Fig. 5": extinction_claims,
        "A pattern that lasts": lasting_claims,
    }
    study.parts(parts)


def kinetic_claims(study: Study) -> None:
    model = load_model("cross-diffusion:self-diffusion")
    omega, beta, sigma, delta = (model.parameters[p] for p in ("omega", "beta", "sigma", "delta"))
    analysis, state = analyze(model), select_equilibrium(model)
    predators = omega * (1 - delta) * (delta - beta) / (sigma + delta)
    study.number("Formula (6): equilibrium u*", delta, state.state["u"], 1e-9)
    study.number("Formula (6): equilibrium v*", predators, state.state["v"], 1e-9)
    regime = state.kinetic_regime
    study.statement("Fig. 1: the kinetics at sigma = 0.3", "stable", regime, regime == "stable")
    study.figure("fig1-kinetics", analysis)

    found = threshold(model, "sigma", (0.1, 2.5), k2=0)
    hopf, bound = found[0], (beta - delta**2) / (2 * delta - beta - 1)
    study.number("Condition (8): its bound on sigma", bound, hopf.value, 1e-6)
    study.statement(
        "Condition (8): the kinetics are stable",
        "above the bound",
        f"{hopf.below} below it, {hopf.above} above it",
        hopf.above == "stable",
        "Dividing by 2 delta - beta - 1, which is negative here, reverses the inequality.",
    )
    study.figure("bifurcations-sigma", found)


def onset_claims(study: Study) -> None:
    model = load_model("cross-diffusion:as-printed").with_parameters(c4=100)
    for number, (vary, limits, fixed, onsets) in ONSETS.items():
        for value, printed in onsets.items():
            case = model.with_parameters({fixed: value})
            claim = f"Fig. {number}: onset in {vary} at {fixed} = {value}"
            for k2, which in ((None, "over all modes"), (ONE_MODE, f"for k² = {ONE_MODE} alone")):
                ours = next(e for e in threshold(case, vary, limits, k2=k2) if e.kind == "turing")
                note = "" if k2 is None or number == 3 else "We inferred this k² from Fig. 2."
                study.number(f"{claim}, {which}", printed, ours.value, SHARE * printed, note)
        study.figure(f"fig{number}-growth", partial(_draw_growth, model, number), (11.5, 4.2))

    found = threshold(model, "c3", (1e-3, 1e4))
    low, high = found[0], found[-1]
    study.statement(
        "Theorem 3: the equilibrium at large c3",
        "unstable",
        f"{high.above} from c3 = {high.value:.6g} to {found.range[1]:g}",
        high.above == "turing",
    )
    study.finding("The equilibrium at small c3", f"{low.below} below c3 = {low.value:.6g}")
    study.figure("bifurcations-c3", found)
    study.figure("regimes", regime_map(model, ("c3", 20, 600), ("sigma", 0.1, 1.8), resolution=31))


def amplitude_claims(study: Study) -> None:
    for preset, limits, name in (
        ("as-printed", (1, 400), "Fig. 5's onset (c4 = 10)"),
        ("cold-spots", (1e-3, 1), "the onset at small c3 (c4 = 100)"),
    ):
        onset = amplitude(load_model(f"cross-diffusion:{preset}"), "c3", limits)
        study.finding(
            f"Amplitude equations at {name}, c3 = {onset.critical:.6g}",
            f"h = {onset.h:.3g}, g1 = {onset.g1:.3g}, g2 = {onset.g2:.3g}",
            onset.verdict,
        )


def self_diffusion_claims(study: Study) -> None:
    models = {
        "Fig. 4": load_model("cross-diffusion:self-diffusion"),
        "Fig. 5": load_model("cross-diffusion:as-printed"),
    }
    states = {name: select_equilibrium(model) for name, model in models.items()}
    for (name, state), printed in zip(states.items(), ("stable", "turing"), strict=True):
        study.statement(f"{name}: regime", printed, state.regime, state.regime == printed)
    titled = {f"{name}: {state.regime}": state for name, state in states.items()}
    study.dispersion(titled, (10, 3.8), fontsize=9)
    side = study.size(200, 40)
    run = study.run("fig4", models["Fig. 4"], f"rectangle:{side}x{side}", mesh_size=1, until=200)
    claim = f"Fig. 4: pattern at t = {run.t:g}"
    study.statement(claim, "uniform", str(run.pattern), run.pattern.kind == "uniform", runs=[run])
    study.series("fig4-self-diffusion", snapshot_panels(run, (0, 1, -1)), "Fig. 4: noise dies away")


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
        [whole],
    )
    study.statement(
        "Fig. 5: outcome under mesh refinement, on rectangle:16x16",
        "a stationary pattern",
        "; ".join(f"mesh size {h:g}: {_fate(run)}" for h, run in refined.items()),
        any(map(_is_lasting, refined.values())),
        f"Extinct means that both densities stay below {GONE:g} everywhere.",
        list(refined.values()),
    )
    height = whole.series["t"][whole.series["u_std"].argmax()]
    peak = int(np.abs(whole.times - height).argmin())
    moments = snapshot_panels(whole, (peak // 2, peak, min(peak + 2, len(whole.times) - 1), -1))
    study.series("fig5-prey", moments, "Fig. 5: the prey")
    study.series("fig5-predator", moments, "Fig. 5: the predator", species="v")

    def draw(figure: Figure) -> None:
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
    note = "Cross-diffusion can sustain a pattern at other values."
    study.finding(claim, str(run.pattern), note, [run])
    study.figure("cold-spots", run)


def _draw_growth(model: Model, number: int, figure: Figure) -> None:
    vary, limits, fixed, onsets = ONSETS[number]
    values, modes = np.linspace(*limits, 60), np.append(0, np.geomspace(1e-4, 10, 400))
    one, every = figure.subplots(1, 2)
    for colour, (value, printed) in enumerate(onsets.items()):
        states = [
            select_equilibrium(model.with_parameters({fixed: value, vary: v})) for v in values
        ]
        for axes, k2 in ((one, ONE_MODE), (every, modes)):
            growth = [state.growth(k2).max() for state in states]
            axes.plot(values, growth, color=f"C{colour}", label=f"{fixed} = {value}")
            axes.plot(printed, 0, "o", color=f"C{colour}", mfc="white", zorder=5)
    for axes, title in ((one, f"The mode k² = {ONE_MODE}"), (every, "The fastest mode")):
        axes.axhline(0, color="0.45", linewidth=0.8)
        axes.set(xlabel=vary, ylabel="growth rate", title=title)
    one.plot([], [], "ko", mfc="white", label="published onset")
    one.legend(frameon=False)
    figure.suptitle(f"Fig. {number}")


def _is_lasting(run: Run) -> bool:
    return run.pattern.kind in ("hot-spots", "cold-spots", "stripes", "mixed")


def _fate(run: Run) -> str:
    alive = np.maximum(run.series["u_max"], run.series["v_max"]) > GONE
    if alive[-1]:
        return str(run.pattern)
    return f"extinct by t = {run.series['t'][np.flatnonzero(alive)[-1] + 1]:.0f}"
