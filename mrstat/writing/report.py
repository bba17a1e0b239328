"""report.html: one file with the maps and the evidence for them, which needs no network."""

import base64
import json
from importlib import resources
from typing import Any

import numpy as np

from mrstat.data.header import Header
from mrstat.data.maps import Maps, quantities
from mrstat.writing.colours import palette
from mrstat.writing.results import plain

_FROM_HEADER = {
    "Patient": "subjectInformation/patientName",
    "ID": "subjectInformation/patientID",
    "Date": "studyInformation/studyDate",
    "Protocol": "measurementInformation/protocolName",
    "Scanner": "acquisitionSystemInformation/systemModel",
}


def report_page(header: Header, slices: list[Maps], record: dict[str, Any]) -> str:
    """The page's script inserts every text as text, so that of the header cannot become markup."""
    kinds = {name: kind for maps in slices for name, kind, _ in quantities(maps)}
    content = {
        "header": {
            label: text for label, path in _FROM_HEADER.items() if (text := header.text(path))
        },
        "record": record,
        "palettes": {name: _encoded(palette(kind)) for name, kind in kinds.items()},
        "slices": [_slice(maps) for maps in slices],
    }
    # With < escaped, no text can close the script element.
    data = json.dumps(content, default=plain).replace("<", "\\u003c")
    folder = resources.files("mrstat.writing")
    page = (folder / "report.html").read_text("utf-8")
    script = (folder / "report.js").read_text("utf-8")
    return page.replace("/*script*/", script).replace("/*data*/", data)


def _slice(maps: Maps) -> dict[str, Any]:
    images = []
    for name, quantity, image in quantities(maps):
        pixels, step = quantity.quantised(image, 65534)
        images.append(
            {
                "name": name,
                "title": quantity.description,
                "label": quantity.label,
                "unit": quantity.unit,
                "window": quantity.display_range(image),
                "step": step,
                "offset": quantity.offset,
                "pixels": _encoded(np.where(np.isfinite(image), pixels, 65535).astype("<u2")),
            }
        )
    place = {"shape": maps.geometry.shape, "spacing": maps.geometry.spacing}
    return {"slice": maps.slice, "repeat": maps.repeat, "images": images, **place}


def _encoded(array: Any) -> str:
    return base64.b64encode(array.tobytes()).decode()
