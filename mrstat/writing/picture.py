"""One picture of the maps: a row for each slice, and a column with its colour bar for each map."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mrstat.data.maps import Maps, Quantity, quantities
from mrstat.writing.colours import coloured, palette

_PANEL, _GAP, _TITLE, _BAR, _FOOT = 448, 24, 40, 14, 76  # pixels
_MAX_ROWS = 6
_SHOWN = ("t1", "t2", "pd", "b1", "b0")


def write_picture(path: Path, slices: list[Maps]) -> None:
    """Of many slices, an even selection is drawn."""
    chosen = np.linspace(0, len(slices) - 1, min(len(slices), _MAX_ROWS)).round().astype(int)
    rows = [slices[index] for index in chosen]
    kinds = {name: kind for maps in rows for name, kind, _ in quantities(maps) if name in _SHOWN}
    extent = np.multiply(rows[0].geometry.shape, rows[0].geometry.spacing)
    height, width = (int(n) for n in np.maximum(extent / extent.max() * _PANEL, 1))
    bottom = _TITLE + len(rows) * (height + _GAP // 2)
    canvas = Image.new("RGB", (len(kinds) * (_PANEL + _GAP) + _GAP, bottom + _FOOT))
    draw = ImageDraw.Draw(canvas)
    draw.font = ImageFont.load_default(18)
    for column, (name, quantity) in enumerate(kinds.items()):
        left = _GAP + column * (_PANEL + _GAP)
        images = {row: maps.images[name] for row, maps in enumerate(rows) if name in maps.images}
        window = quantity.display_range(np.concatenate([im.ravel() for im in images.values()]))
        for row, image in images.items():
            panel = Image.fromarray(coloured(quantity, image, window))
            corner = (left + (_PANEL - width) // 2, _TITLE + row * (height + _GAP // 2))
            canvas.paste(panel.resize((width, height), Image.Resampling.NEAREST), corner)
        title = f"{quantity.label} ({quantity.unit or 'arbitrary units'})"
        draw.text((left + _PANEL / 2, _TITLE / 2), title, anchor="mm")
        _colour_bar(canvas, draw, quantity, window, (left + _GAP, bottom))
    if len(slices) > 1:
        for row, maps in enumerate(rows):
            draw.text((4, _TITLE + row * (height + _GAP // 2)), f"slice {maps.slice + 1}")
    draw.text((_GAP, canvas.height - 8), "MR-STAT. Research use only.", "gray", anchor="ls")
    canvas.save(path, compress_level=3)


def _colour_bar(
    canvas: Image.Image,
    draw: ImageDraw.ImageDraw,
    quantity: Quantity,
    window: tuple[float, float],
    corner: tuple[int, int],
) -> None:
    length = _PANEL - 2 * _GAP
    canvas.paste(Image.fromarray(palette(quantity)[None]).resize((length, _BAR)), corner)
    for share in np.linspace(0, 1, 5):
        value = window[0] + share * (window[1] - window[0])
        label = f"{value:.4g}" if quantity.window else f"{value:.2g}"
        draw.text((corner[0] + share * length, corner[1] + _BAR + 4), label, anchor="ma")
