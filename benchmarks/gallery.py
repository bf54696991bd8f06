"""Runs the scenes, and remakes the gallery's pictures and the README's film from them.

A run that is in `--out` already is used as it is.
"""

import argparse
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageSequence

import taichi_cmm as cmm
from taichi_cmm import cli
from taichi_cmm.cases.catalogue import BUILT_IN

from .common import show

IMAGES = Path(__file__).parent.parent / "docs" / "images"
WIDEST = 1100  # pixels


def command(*words: object) -> None:
    if status := cli.main(list(map(str, words))):
        raise SystemExit(status)


def shrink(path: Path) -> None:
    image = Image.open(path).convert("RGB")
    image.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def film(run: Path) -> None:
    """The sheets form, and then the view flies into one of them."""
    look = "--field", "current", "--n", 400
    command("movie", run, *look, "-o", run / "time.gif")
    command("movie", run, *look, "--zoom", 60, "--frames", 20, "--lines", "-o", run / "flight.gif")
    parts = (ImageSequence.all_frames(Image.open(run / f"{n}.gif")) for n in ("time", "flight"))
    shades = matplotlib.colormaps["RdBu_r"](np.linspace(0, 1, 49), bytes=True)[:, :3]
    palette = Image.new("P", (1, 1))  # one for all frames, so that none flickers
    palette.putpalette([*shades.ravel(), *np.linspace(0, 255, 6, dtype=np.uint8).repeat(3)])
    forming, flight = (
        [frame.convert("RGB").quantize(palette=palette, dither=Image.Dither.NONE) for frame in part]
        for part in parts
    )
    frames = [*forming[:-1:2], *flight]
    pauses = [1500 if frame in (flight[0], flight[-1]) else 110 for frame in frames]
    options = {"append_images": frames[1:], "duration": pauses, "loop": 0, "optimize": True}
    frames[0].save(IMAGES / "orszag-tang.gif", save_all=True, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=sorted({*BUILT_IN} - {"orszag-tang-printed"}))
    parser.add_argument("--out", type=Path, default=Path("runs/gallery"))
    flags, rows = parser.parse_args(), []
    for name in flags.scenes:
        run, picture = flags.out / name.replace("-", "_"), IMAGES / "scenes" / f"{name}.png"
        if not run.exists():
            command("run", name, "--no-gui", "--out", run)
        picture.parent.mkdir(exist_ok=True)
        command("plot", run, "--n", 520, "-o", picture)
        shrink(picture)
        if name == "orszag-tang":
            film(run)
        stored = cmm.open_run(run)
        rows.append([name, stored.times[-1], stored.resolved_until or "the end"])
    show("Scenes", ["", "end", "resolved until"], rows)


if __name__ == "__main__":
    main()
