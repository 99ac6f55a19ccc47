"""A run's snapshots, with a time slider and a play button."""

import json

from PIL import Image

from femturing.plots.markup import data_address, tag
from femturing.studies.run import Run
from femturing.studies.run.film import film_run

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


def player(run: Run) -> str:
    """Collective. Rank 0 gets the HTML; there is none for a single snapshot."""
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
