"""Text as masks, drawn with Pillow: GGUI's own is tiny and fixed."""

import functools
from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont


@functools.lru_cache(maxsize=512)
def lettering(text: str, size: int, outline: int = 0) -> Image.Image:
    font = _font(size)
    mask = Image.new("L", (int(font.getlength(text)) + 1, size + 6))
    ImageDraw.Draw(mask).text((0, 0), text, 255, font, stroke_width=outline)
    return mask


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(str(path), size, layout_engine=ImageFont.Layout.BASIC)
