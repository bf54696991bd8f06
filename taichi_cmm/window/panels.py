"""The side panel, the list of keys, and notices."""

import functools
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from ..drawing.scale import Scale
from ..grid import Array, Pair
from ..inputs.clock import round_down
from ..models import Model
from .canvas import palette
from .lettering import lettering

WIDTH, MARGIN = 240, 18
CHART_HEIGHT = 130
SLIDER_HEIGHT = 46  # at the bottom of the panel
BACKGROUND, TEXT, FAINT, ACCENT, ALERT = "#14161c", "#eceef4", "#8a90a2", "#7fb4ff", "#ffc46b"
KEYS = (
    ("wheel, shift-drag, Z / X", "zoom about the cursor"),
    ("double click, right click", "zoom in, out"),
    ("drag", "pan"),
    ("R", "reset the view"),
    ("F, up / down", "next, previous field"),
    ("L", "field lines"),
    ("M", "zoom in on the maximum"),
    ("D", "clicks drop a ring, dye, nothing"),
    ("backspace", "remove what was dropped"),
    ("C", "lock the colour range"),
    ("O", "linear, logarithmic, automatic scale"),
    ("space", "pause, or play a saved run"),
    ("N, right / left", "one step, or one frame"),
    ("S", "save a PNG"),
    ("H", "hide these keys"),
    ("Q, escape", "save and close"),
)
PLANE_KEYS = (
    ("enter", "the volume (drag turns it), or a plane"),
    ("I / K", "move the plane"),
    ("Y, V (shift: back)", "turn it, tilt it"),
    ("tab", "face x, y, z"),
)


@dataclass(frozen=True)
class Readout:
    """Everything that the panel shows."""

    height: int
    title: str
    scale: Scale
    locked: bool
    rows: tuple[tuple[str, str], ...]
    pixel: float  # its length in the domain, if it has one
    notes: tuple[str, ...]
    slider: tuple[int, int] | None  # the stored time shown, and their number
    chart: tuple[str, tuple[Pair, ...]] | None = None  # a column's name, and its times and values


def side_panel(readout: Readout) -> Array:
    """In a low window the rows close up, and what still finds no room is left out."""
    image = Image.new("RGBA", (WIDTH, readout.height), BACKGROUND)
    draw, right = ImageDraw.Draw(image), WIDTH - MARGIN
    bottom = readout.height - (SLIDER_HEIGHT if readout.slider else 0)
    is_low = bottom < 560
    y = 4 if is_low else 16
    _write(image, MARGIN, y, readout.title, TEXT, 20 if len(readout.title) < 20 else 13)
    y = _colour_bar(image, readout, y + (28 if is_low else 36)) + (0 if is_low else 14)

    notes = [line for note in readout.notes for line in note.split("\n")]
    rows = [row for row in readout.rows if row[0] or not is_low]
    pitch = int(np.clip((bottom - y - 16 * len(notes)) / max(len(rows), 1), 15, 23))
    for name, value in rows[: max(0, bottom - y - 16 * len(notes)) // pitch]:
        size = 12 if pitch < 18 or len(name + value) > 22 else 14
        _write(image, MARGIN, y, name, FAINT, size)
        _write(image, right, y, value, TEXT, size, align=1)
        y += pitch if name else 10
    if readout.pixel and y + 44 + 16 * len(notes) <= bottom:
        length = round_down(readout.pixel * (right - MARGIN) * 0.7)
        end = MARGIN + round(length / readout.pixel)
        draw.line([(MARGIN, y + 14), (MARGIN, y + 20), (end, y + 20), (end, y + 14)], TEXT, 2)
        _write(image, end + 8, y + 10, f"{length:g}", TEXT)
        y += 44
    for line in notes[: max(0, bottom - y) // 16]:
        _write(image, MARGIN, y, line, ALERT, 12)
        y += 16
    if readout.chart and y + CHART_HEIGHT + 40 <= bottom:
        y = _chart(image, *readout.chart, y + 8)
    if y + 30 <= bottom:
        _write(image, MARGIN, bottom - 28, "H shows the keys", FAINT, 12)
    if readout.slider:
        index, count = readout.slider
        middle = bottom + SLIDER_HEIGHT // 2
        knob = MARGIN + (right - MARGIN) * index / max(count - 1, 1)
        draw.line((MARGIN, middle, right, middle), FAINT, 2)
        draw.line((MARGIN, middle, knob, middle), ACCENT, 4)
        draw.ellipse((knob - 7, middle - 7, knob + 7, middle + 7), ACCENT)
    return np.asarray(image)


def _colour_bar(image: Image.Image, readout: Readout, y: int) -> int:
    """Returns where it ends. Labels that would overlap go one below the other."""
    length = WIDTH - 2 * MARGIN
    colours = palette(readout.scale).astype(np.uint8)[None]
    image.paste(Image.fromarray(colours).resize((length, 14)), (MARGIN, y))
    ticks = _ticks(readout.scale)
    is_crowded = (
        len(ticks) == 2 and sum(lettering(label, 12).width for _, label in ticks) > length - 8
    )
    for level, label in ticks:
        x = MARGIN + round(level * (length - 1))
        ImageDraw.Draw(image).line((x, y + 14, x, y + 18), FAINT)
        _write(image, x, y + 20 + round(15 * level * is_crowded), label, TEXT, 12, align=level)
    y += 37 + 15 * is_crowded
    mode = "locked range" if readout.locked else "adaptive range"
    _write(image, MARGIN, y, mode + ", symmetric log" * (not readout.scale.is_linear), FAINT, 12)
    return y + 20


def _chart(image: Image.Image, name: str, points: tuple[Pair, ...], y: int) -> int:
    """A diagnostic so far, on a log scale."""
    times, values = np.transpose(points)
    powers = np.log10(np.maximum(values, 1e-16 * values.max() + 1e-300))
    low, high = np.floor(powers.min()), np.floor(powers.max()) + 1
    top, bottom, left, right = y + 20, y + CHART_HEIGHT, MARGIN + 40, WIDTH - MARGIN
    xs = left + (right - left) * (times - times[0]) / (np.ptp(times) or 1)
    ys = bottom - (bottom - top) * (powers - low) / (high - low)
    draw = ImageDraw.Draw(image)
    draw.rectangle((left, top, right, bottom), outline=FAINT)
    draw.line(np.transpose([xs, ys]).ravel().tolist(), ACCENT)
    _write(image, MARGIN, y, f"{name.replace('_', ' ')}, log scale", FAINT, 12)
    for power, height in ((high, top), (low, bottom - 14)):
        _write(image, left - 4, height, f"1e{power:.0f}", FAINT, 11, align=1)
    return bottom


def notice(text: str) -> Array:
    lines = text.split("\n")
    width = max(lettering(line, 16).width for line in lines) + 2 * MARGIN
    image = Image.new("RGBA", (width, 24 * len(lines) + MARGIN), BACKGROUND)
    for row, line in enumerate(lines):
        _write(image, MARGIN, 10 + 24 * row, line, FAINT if row else TEXT, 16)
    return np.asarray(image)


def slider_share(x: float) -> float:
    """How far along the slider a pixel of the panel is."""
    return float(np.clip((x - MARGIN) / (WIDTH - 2 * MARGIN), 0, 1))


def fields_by_key(model: Model) -> dict[str, list[str]]:
    """The model's own keys. One that is pressed again goes on to its next field."""
    names = (*model.catalogue.field_names, *model.catalogue.component_fields)
    keys = filter(None, (style.key for style in model.catalogue.styles.values()))
    return {
        key: [name for name in names if model.catalogue.styles[name].key == key] for key in keys
    }


@functools.lru_cache(maxsize=1)
def key_list(model: Model) -> Array:
    labels = {name: style.label for name, style in model.catalogue.styles.items()}
    labels |= {
        name: model.axes[axis] for name, (_, axis) in model.catalogue.component_fields.items()
    }
    own = [
        (key.upper(), ", ".join(labels[name] for name in names))
        for key, names in fields_by_key(model).items()
    ]
    rows = (*KEYS[:5], *own, *PLANE_KEYS * (model.dimension == 3), *KEYS[5:])
    width = 215 + max(lettering(action, 14).width for _, action in rows) + MARGIN
    image = Image.new("RGBA", (width, 2 * MARGIN + 20 * len(rows)), BACKGROUND)
    for row, (keys, action) in enumerate(rows):
        _write(image, MARGIN, MARGIN + 20 * row, keys, ACCENT)
        _write(image, 215, MARGIN + 20 * row, action, TEXT)
    return np.asarray(image)


def _ticks(scale: Scale) -> list[tuple[float, str]]:
    spread = (scale.high - scale.low) / max(abs(scale.low), abs(scale.high))
    digits = 3 + max(0, int(-np.log10(spread)))
    levels: tuple[float, ...] = (0, 1) if digits > 4 else (0, 0.5, 1)
    if not scale.is_linear and scale.signed and 0.01 < scale.high < 1e4:
        return [(float(scale.levels(np.array(at))), f"{at:g}") for at in scale.round_values(0.16)]
    return [(level, f"{scale.value_at(level):.{digits}g}") for level in levels]


def _write(
    image: Image.Image, x: int, y: int, text: str, colour: str, size: int = 14, align: float = 0
) -> None:
    mask = lettering(text, size)
    image.paste(colour, (x - round(align * mask.width), y), mask)
