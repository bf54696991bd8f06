"""A field as a bare image: one pixel a node, x to the right and y up."""

import matplotlib
import numpy as np
from PIL import Image

from ..grid import Array
from ..models import Model
from .scale import Scale, shown


def bitmap(model: Model, name: str, values: Array) -> Image.Image:
    nx, ny = values.shape[-2:]
    step = max(1, nx // 1024)
    scale = Scale.fitting(model.styles[name], shown(model, name, values[..., ::step, ::step]))
    shades = np.empty((ny, nx), np.uint8)
    for first in range(0, nx, 64):  # so that no second copy is made
        rows = shown(model, name, values[..., first : first + 64, :])
        level = (rows - scale.low) / (scale.high - scale.low)
        shades[::-1, first : first + 64] = np.clip(256 * np.nan_to_num(level, nan=0.5), 0, 255).T
    image = Image.fromarray(shades)
    palette = matplotlib.colormaps[scale.colormap](np.arange(256), bytes=True)
    image.putpalette(np.asarray(palette)[:, :3].tobytes())
    return image
