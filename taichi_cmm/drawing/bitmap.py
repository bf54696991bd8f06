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
    scale = Scale.fitting(
        model.catalogue.styles[name], shown(model, name, values[..., ::step, ::step])
    )
    has_wall = bool(np.isnan(values.sum()))  # the last shade then stands for what lies beyond it
    shades = np.empty((ny, nx), np.uint8)
    for first in range(0, nx, 64):  # so that no second copy is made
        rows = shown(model, name, values[..., first : first + 64, :])
        level = (rows - scale.low) / (scale.high - scale.low)
        shades[::-1, first : first + 64] = np.nan_to_num(
            np.clip(256 * level, 0, 255 - has_wall), nan=255
        ).T
    image = Image.fromarray(shades)
    palette = np.asarray(matplotlib.colormaps[scale.colormap](np.arange(256), bytes=True))
    palette[256 - has_wall :] = 128
    image.putpalette(palette[:, :3].tobytes())
    return image
