"""The command line's grammar. Values stay text here: the same checks serve flags and case files."""

import argparse
import importlib
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NoReturn

from ..case import RUN_OPTIONS
from ..errors import InputError, unknown
from ..io.runs import DEVICE_OPTIONS, RESUME_OPTIONS
from ..numerics import OPTIONS, refuse_dissipation

SETTINGS = {
    "t_end": "the time at which to stop",
    **RUN_OPTIONS,
    **{key: option["help"] for key, option in OPTIONS.items()},
}


class Parser(argparse.ArgumentParser):
    def __init__(
        self, prog: str | None = None, description: str | None = None, **_: object
    ) -> None:
        super().__init__(prog, description=description, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-(\.?\d|pi|π)")  # -1e-3 and -pi are values
        self.set_defaults(parser=self)

    def parse(self, argv: Sequence[str] | None) -> argparse.Namespace:
        options, extra = self.parse_known_args(argv)
        if extra:
            refuse_dissipation(extra[0].lstrip("-").split("=")[0])
            flags = [flag for flag in options.parser._option_string_actions if flag[1] == "-"]
            raise unknown("option", extra[0], flags)
        return options

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def add_settings(self, keys: Iterable[str], heading: str = "run options") -> None:
        group = self.add_argument_group(heading)
        for key in keys:
            metavar = "N" if key.endswith("_grid") else "DT" if key.endswith("_every") else "X"
            group.add_argument("--" + key.replace("_", "-"), help=SETTINGS[key], metavar=metavar)


def scene() -> Parser:
    parser = Parser(description="Run this scene.")
    _add_run_options(parser)
    return parser


def command_line() -> Parser:
    root = Parser("taichi-cmm", "2D ideal MHD and transport by the characteristic mapping method.")
    commands = root.add_subparsers(required=True, metavar="COMMAND", parser_class=Parser)

    def command(name: str, module: str, text: str, on_run: bool = True) -> Parser:
        parser: Parser = commands.add_parser(name, help=text, description=text)
        parser.set_defaults(handler=_handler(module, name))
        if on_run:
            parser.add_argument("run", type=Path, metavar="RUN", help="a run folder")
        return parser

    run = command("run", "running", "run a case file or a built-in case", on_run=False)
    run.add_argument("case", metavar="CASE", help="a .toml file, or a name from `cases`")
    _add_run_options(run)

    resume = command("resume", "running", "continue a run from its last checkpoint")
    _add_window_switch(resume)
    resume.add_settings(RESUME_OPTIONS)

    sample = command("sample", "analysis", "write a field at any resolution, in any window")
    _add_view_options(sample, ".npy, .nc or .png (default: FIELD.npy)")

    plot = command("plot", "analysis", "draw fields, a zoom sequence, invariants or spectra")
    kinds = ("fields", "zoom", "invariants", "spectra")
    plot.add_argument(
        "--kind", choices=kinds, type=str.lower, help="default: fields with -o, else all but zoom"
    )
    plot.add_argument("--levels", default="6", help="panels of a zoom sequence (default: 6)")
    plot.add_argument("--factor", default="2", help="zoom from panel to panel (default: 2)")
    _add_view_options(plot, ".png, .pdf or .svg (default: RUN/KIND.png)")

    movie = command("movie", "analysis", "film a field through time, or fly into it")
    movie.add_argument("--zoom", metavar="FACTOR", help="fly this deep, at one time")
    movie.add_argument("--frames", default="90", help="of a flight (default: 90)")
    movie.add_argument("--fps", help="frames a second (default: 10, and 24 for a flight)")
    _add_view_options(movie, ".mp4 or .gif (default: RUN/FIELD.mp4)")

    command("view", "analysis", "open a run in the window").add_settings(DEVICE_OPTIONS, "device")
    command("info", "analysis", "describe a run")
    command("cases", "running", "list the built-in cases", on_run=False)
    command("doctor", "doctor", "report which back ends and window work here", on_run=False)
    return root


def _handler(module: str, name: str) -> Callable[[argparse.Namespace], None]:
    return lambda options: getattr(importlib.import_module(f".{module}", __package__), name)(
        options
    )


def _add_window_switch(parser: Parser) -> None:
    text = "show the run in a window (default: if one can open)"
    parser.add_argument("--gui", action=argparse.BooleanOptionalAction, help=text)


def _add_run_options(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="RUN", help="default: a fresh folder in runs/")
    parser.add_argument("--overwrite", action="store_true", help="replace the run that is there")
    _add_window_switch(parser)
    parser.add_settings(("t_end", *RUN_OPTIONS))
    parser.add_settings(OPTIONS, "numerical choices (the preset sets each)")


def _add_view_options(parser: Parser, output: str) -> None:
    parser.add_argument("--field", action="append", help="default: current, or the model's own")
    parser.add_argument("--time", metavar="T", help="a stored time (default: the last)")
    parser.add_argument("--n", metavar="N", help="nodes along a side")
    parser.add_argument("--center", nargs=2, metavar=("X", "Y"), help="default: the domain's")
    parser.add_argument("--width", metavar="W", help="of a square window (default: the domain)")
    parser.add_argument("-o", "--output", "--out", type=Path, metavar="FILE", help=output)
    parser.add_settings(DEVICE_OPTIONS, "device")
