"""The command line's grammar. Values stay text here: the same checks serve flags and case files."""

import argparse
import contextlib
import importlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from ..cases.case import MODEL_OPTIONS, RUN_OPTIONS
from ..errors import InputError, unknown
from ..models import BUILT_IN_OPTIONS, Model
from ..runs.recording import RESUME_OPTIONS
from ..runs.run import DEVICE_OPTIONS
from ..solver.numerics import OPTIONS
from ..version import __version__

NUMERICS = {key: option.help for key, option in (OPTIONS | BUILT_IN_OPTIONS).items()}
SETTINGS = {"t_end": "the time at which to stop", **RUN_OPTIONS, **MODEL_OPTIONS, **NUMERICS}
_ENDS = ("X0", "Y0", "X1", "Y1")
_IN_SPACE = {"center": 3, "along": 6, "line": 6, "circle": 4}
_SERIAL = ("info", "cases", "doctor")  # commands that have no use for other MPI ranks


class Parser(argparse.ArgumentParser):
    def __init__(
        self, prog: str | None = None, description: str | None = None, **_: object
    ) -> None:
        super().__init__(prog, description=description, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-(\.?\d|pi|π)")  # -1e-3 and -pi are values
        self.set_defaults(parser=self)

    def parse(self, argv: Sequence[str] | None) -> argparse.Namespace:
        options, extra = self.parse_known_args(argv)
        # In space these flags take more numbers. If their count were open they would swallow RUN.
        for action in options.parser._actions:
            if extra and getattr(options, action.dest, None) and action.dest in _IN_SPACE:
                planar = action.nargs, action.metavar
                action.nargs, action.metavar = _IN_SPACE[action.dest], None
                with contextlib.suppress(InputError):
                    options, extra = self.parse_known_args(argv)
                    continue
                action.nargs, action.metavar = planar
        if extra:
            flags = [flag for flag in options.parser._option_string_actions if flag[1] == "-"]
            raise unknown("option", extra[0], flags)
        return options

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def add_settings(
        self, keys: Iterable[str], heading: str = "run options", texts: Mapping[str, str] = SETTINGS
    ) -> None:
        group = self.add_argument_group(heading)
        for key in keys:
            metavar = "N" if key.endswith("_grid") else "DT" if key.endswith("_every") else "X"
            group.add_argument("--" + key.replace("_", "-"), help=texts[key], metavar=metavar)


def scene(model: Model) -> Parser:
    parser = Parser(description="Run this scene.")
    _add_run_options(parser)
    own = {key: option.help for key, option in model.options.items() if key not in SETTINGS}
    parser.add_settings(own, "this model's choices", own)
    return parser


def command_line() -> Parser:
    root = Parser("taichi-cmm", "MHD and transport by the characteristic mapping method.")
    root.add_argument("--version", action="version", version=__version__)
    commands = root.add_subparsers(required=True, metavar="COMMAND", parser_class=Parser)

    def command(name: str, module: str, text: str, on_run: bool = True) -> Parser:
        parser: Parser = commands.add_parser(name, help=text, description=text)
        parser.set_defaults(handler=_handler(module, name), is_parallel=name not in _SERIAL)
        if on_run:
            parser.add_argument("run", type=Path, metavar="RUN", help="a run folder")
        if on_run or name == "run":
            text = "your own model's class, as FILE.py:CLASS; reading a run seldom needs it"
            parser.add_argument("--model", metavar="CLASS", help=text)
        return parser

    run = command("run", "running", "run a case file or a built-in case", on_run=False)
    run.add_argument("case", metavar="CASE", help="a .toml file, or a name from `cases`")
    _add_run_options(run)

    resume = command("resume", "running", "continue a run from its last checkpoint")
    _add_window_switch(resume)
    resume.add_settings(RESUME_OPTIONS)

    sample = command("sample", "analysis", "write a field at any resolution, in any window")
    _add_view_options(sample, ".npy, .nc or .png (default: FIELD.npy)")

    plot = command("plot", "drawing", "draw fields, zooms, cuts, diagnostics or spectra")
    kinds = ("fields", "zoom", "cut", "invariants", "maxima", "spectra", "flux")
    plot.add_argument(
        "--kind",
        choices=kinds,
        type=str.lower,
        help="default: fields, and without -o also invariants and spectra",
    )
    plot.add_argument("--levels", default="6", help="panels of a zoom sequence (default: 6)")
    plot.add_argument("--factor", default="2", help="zoom from panel to panel (default: 2)")
    plot.add_argument(
        "--along",
        nargs=4,
        metavar=_ENDS,
        help="a cut's ends, perhaps with Z (default: across the view)",
    )
    _add_view_options(plot, ".png, .pdf or .svg (default: RUN/KIND.png)")
    _add_look_options(plot)

    movie = command("movie", "drawing", "film a field through time, or fly into it")
    movie.add_argument("--zoom", metavar="FACTOR", help="fly this deep, at one time")
    movie.add_argument("--frames", default="90", help="of a flight (default: 90; at most 10,000)")
    text = "slide a window of time: each map or exponent counts from so long before"
    movie.add_argument("--window", metavar="DT", help=text)
    movie.add_argument("--fps", help="frames a second (default: 10 to 24, as there are more)")
    _add_view_options(movie, ".mp4 or .gif (default: RUN/FIELD.mp4)")
    _add_look_options(movie)

    track = command("track", "analysis", "follow particles or a material line through a run")
    track.add_argument(
        "--points", metavar="FILE", help="a table with a line of coordinates for each"
    )
    _add_decimal(track)
    track.add_argument("--grid", metavar="N", help="N particles along each axis, or NXxNY")
    track.add_argument("--line", nargs=4, metavar=_ENDS, help="a material line; in space, with Z")
    track.add_argument(
        "--circle",
        nargs=3,
        metavar=("X", "Y", "RADIUS"),
        help="a closed one; in space, X Y Z RADIUS",
    )
    track.add_argument("--count", metavar="N", help="points on it; alone, it stops the refining")
    track.add_argument("--max-points", metavar="N", help="that it may refine to (default: 100000)")
    track.add_argument("--time", metavar="T", help="when they are placed (default: the first)")
    track.add_argument("--field", action="append", help="to record along the way")
    track.add_argument("--flow", metavar="NAME", help="that moves them (default: the first)")
    _add_output(track, ".nc (default: RUN/tracks.nc)")

    compare = command("compare", "analysis", "give two runs' differences by field, time and scale")
    compare.add_argument("reference", type=Path, metavar="REFERENCE", help="the finer run")
    compare.add_argument("--field", action="append", help="default: velocity and each scalar")
    compare.add_argument("--scale", action="append", metavar="K", help="default: 8 and 32 waves")
    compare.add_argument("--n", metavar="N", help="default: the finer sample grid")
    _add_output(compare, ".png, .pdf or .svg (default: RUN/comparison.png)")

    average = command("average", "analysis", "take means over time, with their standard errors")
    average.add_argument("--from", dest="start", default="0", metavar="T", help="default: 0")
    average.add_argument("--to", dest="end", metavar="T", help="default: the end")
    average.add_argument("--field", action="append", help="to take profiles of")
    _add_output(average, ".nc, or .png, .pdf or .svg for spectra and flux (default: RUN/means.nc)")

    verify = command("verify", "analysis", "estimate each field's error, by a finer run")
    verify.add_argument("--time", metavar="T", help="a stored time (default: the last)")
    verify.add_argument("--field", action="append", help="default: all of the model's own")
    text = "how much finer (default: 2, and 1.5 in a volume); below 1, a coarser run gives a bound"
    verify.add_argument("--factor", metavar="X", help=text)
    verify.add_settings(DEVICE_OPTIONS, "device")

    export = command("export", "analysis", "write all stored times as a series for ParaView")
    _add_view_options(export, ".pvd (default: RUN/paraview.pvd)")

    view = command("view", "analysis", "open a run in the window")
    view.add_argument("--field", action="append", help="default: the model's most telling")
    _add_plane(view)
    _add_volume(view)
    view.add_settings(DEVICE_OPTIONS, "device")
    command("info", "analysis", "describe a run")
    command("cases", "running", "list the built-in cases", on_run=False)
    doctor = command(
        "doctor", "doctor", "report which back ends and window work here", on_run=False
    )
    text = "also compare a short run on each with the CPU's, and time it, for a bug report"
    doctor.add_argument("--report", action="store_true", help=text)
    return root


def _handler(module: str, name: str) -> Callable[[argparse.Namespace], None]:
    return lambda options: getattr(importlib.import_module(f".{module}", __package__), name)(
        options
    )


def _add_decimal(parser: Parser) -> None:
    text = "the decimal mark of that table, if it could be either: . or ,"
    parser.add_argument("--decimal", metavar="MARK", help=text)


def _add_window_switch(parser: Parser) -> None:
    text = "show the run in a window (default: if one can open)"
    parser.add_argument("--gui", action=argparse.BooleanOptionalAction, help=text)


def _add_run_options(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="RUN", help="default: a fresh folder in runs/")
    parser.add_argument("--overwrite", action="store_true", help="replace the run that is there")
    parser.add_argument("--particles", metavar="FILE", help="points to record at every step")
    _add_decimal(parser)
    _add_window_switch(parser)
    _add_volume(parser)
    parser.add_settings(("t_end", *RUN_OPTIONS))
    parser.add_settings(MODEL_OPTIONS, "dissipation (in place of the case's)")
    parser.add_settings(NUMERICS, "numerical choices (the preset sets each)")


def _add_view_options(parser: Parser, output: str) -> None:
    parser.add_argument("--field", action="append", help="default: the model's most telling")
    parser.add_argument("--flow", metavar="NAME", help="whose velocity, map or exponent is meant")
    parser.add_argument("--time", metavar="T", help="a stored time (default: the last)")
    text = "the stored time from which a map or an exponent counts (default: 0)"
    parser.add_argument("--since", metavar="T", help=text)
    parser.add_argument("--n", metavar="N", help="nodes along a side")
    parser.add_argument(
        "--center", nargs=2, metavar=("X", "Y"), help="or X Y Z (default: the domain's)"
    )
    _add_plane(parser)
    parser.add_argument("--width", metavar="W", help="of a square window (default: the domain)")
    text = "centre on the field's largest magnitude (within the window, if --center is given)"
    parser.add_argument("--at-maximum", action="store_true", help=text)
    _add_output(parser, output)


def _add_plane(parser: Parser) -> None:
    text = 'a slice of a volume, such as z=1.5 or "x+y=pi" (pictures default to the middle z)'
    parser.add_argument("--plane", metavar="EQUATION", help=text)


def _add_look_options(parser: Parser) -> None:
    group = parser.add_argument_group("look")
    group.add_argument("--range", nargs=2, metavar=("LOW", "HIGH"), help="of the colours")
    group.add_argument("--colormap", "--cmap", metavar="NAME", help="any of Matplotlib's")
    text = "a symmetric logarithmic scale (default: as far as thin sheets would hide all else)"
    group.add_argument("--symlog", action=argparse.BooleanOptionalAction, help=text)
    group.add_argument("--title", metavar="TEXT", help="in place of the field and the time")
    group.add_argument("--no-colorbar", dest="colorbar", action="store_false", help="leave it out")
    group.add_argument("--lines", action=argparse.BooleanOptionalAction, help="field lines")
    group.add_argument("--tracks", action="append", metavar="FILE", help="draw what `track` wrote")
    _add_volume(parser)


def _add_volume(parser: Parser) -> None:
    group = parser.add_argument_group("three dimensions")
    text = "render the volume, in place of a plane through it"
    group.add_argument("--volume", action=argparse.BooleanOptionalAction, help=text)
    text = "of the eye, from x towards y (default: -60)"
    group.add_argument("--azimuth", metavar="DEGREES", help=text)
    group.add_argument("--elevation", metavar="DEGREES", help="of the eye (default: 25)")


def _add_output(parser: Parser, output: str) -> None:
    parser.add_argument("-o", "--output", "--out", type=Path, metavar="FILE", help=output)
    parser.add_settings(DEVICE_OPTIONS, "device")
