"""The report of one run."""

import json
import re
from dataclasses import astuple
from functools import partial

from PIL import Image

from femturing.app.reports.page import alerts, facts, page
from femturing.core.errors import FemturingError
from femturing.core.parallel import on_root
from femturing.fem.habitat import mean_model
from femturing.model.typeset import model_body
from femturing.plots.markup import data_address, picture, table, tag
from femturing.studies.run import Run, space_of
from femturing.studies.run.film import film_run
from femturing.studies.run.plot import plot_series
from femturing.studies.run.series import MEASURES
from femturing.theory.analysis import analyze

MOST_FRAMES = 61

_SCRIPT = """
const [picture, slider, button, clock] =
  ["frame", "slider", "play", "clock"].map(id => document.getElementById(id));
// The last frame is in the page itself, so that it shows without scripts too.
sources.push(picture.src);
let timer = null;
function show(index) {
  slider.value = index;
  picture.src = sources[index];
  clock.textContent = slider.ariaValueText = `t = ${times[index]}`;
}
function pause() {
  clearInterval(timer);
  timer = null;
  button.textContent = "Play";
}
slider.oninput = () => { pause(); show(slider.valueAsNumber); };
button.onclick = () => {
  if (timer) return pause();
  if (slider.value === slider.max) show(0);
  button.textContent = "Pause";
  timer = setInterval(() => {
    show(slider.valueAsNumber + 1);
    if (slider.value === slider.max) pause();
  }, 120);
};
"""


def run_page(run: Run) -> str | None:
    """Collective; rank 0 gets the page."""
    pattern, verdict, snapshots = _pattern(run), _verdict(run), _player(run)

    def assemble() -> str:
        sections = {
            "Model": model_body(run.model),
            "Linear verdict": verdict,
            "Pattern": pattern,
            "Snapshots": snapshots,
            "Time series": picture(partial(plot_series, run), "Each species against time"),
            "Settings": _settings(run),
        }
        return page(run.model.title, _opening(run), sections)

    return on_root(run.domain.comm, assemble)


def _opening(run: Run) -> str:
    outcome = f"On {run.domain.description}: {run.status} at t = {run.t:g}."
    if run.status in ("finished", "steady"):
        return tag("p", f"{outcome} {run.message}") + alerts(run.notes)
    return alerts([f"{outcome} {run.message}", *run.notes])


def _pattern(run: Run) -> str:
    rows = ((name, *astuple(statistics)) for name, statistics in run.species.items())
    return (
        tag("p", f"Pattern of {run.model.species[0]}: {run.pattern}.")
        + picture(run.plot, "The last state of each species")
        + table(("species", *MEASURES), rows)
    )


def _verdict(run: Run) -> str:
    """Collective."""
    model, equations = mean_model(run.model, space_of(run)), run.model.equations
    at, caveats = None, []
    if equations.depends_on_space or equations.depends_on_time:
        at = (*run.domain.bounds.mean(axis=0).tolist(), 0.0)
        caveats.append(
            "The coefficients vary, so this is only a guide. It takes each habitat's mean, and "
            "x, y and z at the domain's centre, at t = 0."
        )
    if any(run.settings.get(kind) for kind in ("dirichlet", "flux", "robin")):
        caveats.append("This verdict ignores the run's boundary conditions.")

    def judge() -> str:
        try:
            analysis = analyze(model, near=run.settings.get("near"), at=at)
            if not analysis.equilibria:
                return alerts(caveats) + tag("p", "No isolated equilibrium was found to analyse.")
            figure = picture(analysis.plot, "Phase portrait, kinetics and dispersion curve")
        except FemturingError as error:
            return tag("p", f"There is no linear analysis. {error}")
        equilibria, *paragraphs = str(analysis).split("\n\n")
        text = "".join(tag("p", _unwrapped(paragraph)) for paragraph in paragraphs)
        return alerts(caveats) + text + tag("pre", equilibria) + figure

    return on_root(run.domain.comm, judge) or ""


def _unwrapped(text: str) -> str:
    """Join the words that a line break split at their hyphen."""
    return re.sub(r"(?<=\w-)\n(?!and |or )", "", text)


def _player(run: Run) -> str:
    """The snapshots under a time slider, if there are several. Collective; rank 0 gets the HTML."""
    times: list[str] = []
    sources: list[str] = []

    def keep(t: float, image: Image.Image) -> None:
        times.append(f"{t:g}")
        sources.append(data_address(image))

    if len(run.times) > 1:
        film_run(run, keep, MOST_FRAMES)
    if not sources:
        return ""
    last, stored = len(sources) - 1, len(run.times)
    count = f"{len(sources)} of {stored}" if len(sources) < stored else stored
    return f"""<figure><img id="frame" alt="A snapshot of each species" src="{sources[-1]}">
<div class="controls"><button id="play" type="button">Play</button>
<input id="slider" type="range" min="0" max="{last}" value="{last}" autocomplete="off"
aria-label="Time"><output id="clock">t = {times[-1]}</output></div>
{tag("figcaption", f"{count} snapshots. Each species keeps one scale throughout.")}</figure>
<script>const times = {json.dumps(times)};
const sources = {json.dumps(sources[:-1])};{_SCRIPT}</script>"""


def _settings(run: Run) -> str:
    domain = run.domain
    entries = {
        "domain": domain.description,
        "mesh": f"{domain.cells:,} cells, {domain.vertices:,} vertices",
        "mesh size": domain.mesh_size,
        ("length", "area", "volume")[domain.dim - 1]: domain.measure,
        "periodic": domain.periodic,
        **{name.replace("_", " "): value for name, value in run.settings.items()},
        "work": run.work,
        "seconds": {kind: round(time, 2) for kind, time in run.seconds.items()},
    }
    return facts(entries)
