"""A run as a GIF or an MP4."""

from __future__ import annotations

import shutil
import subprocess
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from femturing.errors import ComputationError, InputError
from femturing.files import PathLike, replacing, writing
from femturing.parallel import from_root, on_root
from femturing.plots.figures import writable
from femturing.plots.film import film_run

if TYPE_CHECKING:
    from femturing.results import Run

LAST_FRAME_MILLISECONDS = 1500  # A GIF rests on the pattern before it starts again.
PALETTE_FRAMES = 8


def animate_run(run: Run, path: PathLike, *, fps: float = 10) -> Path:
    """Save a frame for each snapshot, all on one colour scale, as .gif or .mp4. Collective."""
    comm = run.domain.comm
    file = from_root(comm, lambda: animation_file(path, fps))
    frames: list[Path] = []

    def keep(_time: float, image: Image.Image) -> None:
        frames.append(frame := Path(folder, f"{len(frames)}.png"))
        with writing(frame):
            image.save(frame, compress_level=1)

    def encode() -> None:
        with replacing(file) as partial:
            (_write_gif if file.suffix.lower() == ".gif" else _write_mp4)(frames, partial, fps)

    with TemporaryDirectory() as folder:
        film_run(run, keep)
        on_root(comm, encode)
    return file


def animation_file(path: PathLike, fps: float, overwrite: bool = True) -> Path:
    """Refuse what cannot be made, before any frame is drawn."""
    kind = Path(path).suffix.lower()
    if kind not in (".gif", ".mp4"):
        raise InputError(f"Cannot save an animation as {path}: end the name in .gif or .mp4.")
    # Viewers slow down a GIF of more than 50 frames a second.
    if not isinstance(fps, Real) or not 0.1 <= float(fps) <= 50:
        raise InputError(f"The frames per second must be from 0.1 to 50, not {fps!r}.")
    if kind == ".mp4" and not shutil.which("ffmpeg"):
        raise InputError(
            "An MP4 needs the program ffmpeg, which is not on the PATH. Install it (on Debian or "
            "Ubuntu: apt install ffmpeg), or end the name in .gif."
        )
    return writable(path, overwrite)


def _write_gif(frames: list[Path], file: Path, fps: float) -> None:
    palette = _palette(frames[:: -1 - len(frames) // PALETTE_FRAMES])
    first, *others = (
        _read(frame).quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames
    )
    pause = round(1000 / fps)
    pauses = [pause] * len(others) + [max(pause, LAST_FRAME_MILLISECONDS)]
    duration = pauses if others else pause
    first.save(file, "GIF", save_all=True, append_images=others, duration=duration, loop=0)


def _palette(frames: list[Path]) -> Image.Image:
    """One for the whole film, so that the colour bars do not flicker."""
    pixels = np.vstack([np.asarray(_read(frame))[::3, ::3] for frame in frames])
    # The highest values are rare, and a palette of the commonest colours would lose them.
    palette = Image.fromarray(pixels).quantize(255, Image.Quantize.MAXCOVERAGE)
    colours = np.array(palette.getpalette()).reshape(-1, 3)
    colours[colours.min(axis=1) >= 245] = 255  # The page stays white.
    palette.putpalette(colours.ravel().tolist())
    return palette


def _read(frame: Path) -> Image.Image:
    with Image.open(frame) as image:
        return image.convert("RGB")


def _write_mp4(frames: list[Path], file: Path, fps: float) -> None:
    # Most players need yuv420p, which needs even sides.
    command = (
        f"ffmpeg -nostdin -loglevel error -framerate {float(fps)} -i %d.png -pix_fmt yuv420p "
        "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -movflags +faststart film.mp4"
    )
    folder = frames[0].parent
    done = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ComputationError(f"ffmpeg could not make the MP4: {done.stderr.strip()}")
    shutil.copyfile(folder / "film.mp4", file)
