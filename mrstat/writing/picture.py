"""One picture of the maps: a row for each view, and a column with its colour bar for each map."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mrstat.data.maps import Maps, Quantity, quantities
from mrstat.writing.colours import coloured, palette
from mrstat.writing.upright import VIEWS, Stack, stacks

_PANEL, _GAP, _TITLE, _BAR, _FOOT = 448, 24, 40, 14, 76  # pixels
_LOWEST = 96  # pixels for a row, so that its letters stay apart
_MAX_ROWS = 6
_SHOWN = ("t1", "t2", "pd", "b1", "b0", "ff", "t2star", "pool", "quality")


def write_picture(path: Path, slices: list[Maps]) -> None:
    """A volume gets three cuts through its middle. Of many slices, an even selection is drawn."""
    every = stacks(slices)
    count = min(len(every), _MAX_ROWS // max(len(stack.views) for stack in every))
    chosen = [every[index] for index in np.linspace(0, len(every) - 1, count).round().astype(int)]
    rows = [(stack, view) for stack in chosen for view in stack.views]
    extents = np.array([np.delete(stack.shape * stack.spacing, view) for stack, view in rows])
    sizes = np.maximum(extents / extents.max() * _PANEL, 1).round().astype(int).tolist()
    tops = np.cumsum([_TITLE] + [max(height, _LOWEST) + _GAP // 2 for height, _ in sizes]).tolist()
    present = {name: kind for s in chosen for maps in s.maps for name, kind, _ in quantities(maps)}
    kinds = {name: present[name] for name in _SHOWN if name in present}
    canvas = Image.new("RGB", (len(kinds) * (_PANEL + _GAP) + _GAP, tops[-1] + _FOOT))
    draw = ImageDraw.Draw(canvas)
    draw.font = ImageFont.load_default(18)
    for column, (name, quantity) in enumerate(kinds.items()):
        left = _GAP + column * (_PANEL + _GAP)
        images = {stack: stack.image(name) for stack in chosen}
        cuts = [images[stack].take(stack.middle[view], view) for stack, view in rows]
        window = quantity.display_range(np.concatenate([cut.ravel() for cut in cuts]))
        for (stack, view), cut, (height, width), top in zip(rows, cuts, sizes, tops, strict=False):
            panel, room = Image.fromarray(coloured(quantity, cut, window)), max(height, _LOWEST)
            corner = (left + (_PANEL - width) // 2, top + (room - height) // 2)
            canvas.paste(panel.resize((width, height), Image.Resampling.NEAREST), corner)
            _letters(draw, stack.letters(view), (left + _PANEL / 2, top + room / 2), width, room)
        title = f"{quantity.label} ({quantity.unit or 'arbitrary units'})"
        draw.text((left + _PANEL / 2, _TITLE / 2), title, anchor="mm")
        _colour_bar(canvas, draw, quantity, window, (left + _GAP, tops[-1]))
    if len(slices) > 1:
        for (stack, view), top in zip(rows, tops, strict=False):
            draw.text((4, top), _caption(stack, view), stroke_width=2, stroke_fill="black")
    draw.text((_GAP, canvas.height - 8), "MR-STAT. Research use only.", "gray", anchor="ls")
    canvas.save(path, compress_level=2)


def _caption(stack: Stack, view: int) -> str:
    maps = stack.maps[0]
    name = VIEWS[view] if len(stack.views) > 1 else f"slice {maps.slice + 1}"
    return f"{name}, repeat {maps.repeat + 1}" if maps.repeat else name


def _letters(
    draw: ImageDraw.ImageDraw,
    letters: list[str],
    centre: tuple[float, float],
    width: int,
    height: int,
) -> None:
    (x, y), across, down = centre, max(width, _LOWEST) / 2 - 4, height / 2 - 2
    places = {
        "mt": (x, y - down),
        "mb": (x, y + down),
        "lm": (x - across, y),
        "rm": (x + across, y),
    }
    for text, (anchor, place) in zip(letters, places.items(), strict=True):
        draw.text(place, text, anchor=anchor, stroke_width=2, stroke_fill="black")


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
