"""Units of length and of angle, as files spell them."""

from __future__ import annotations

import math
import re
import unicodedata

MILLIMETRES = {
    "km": 1e6, "m": 1e3, "dm": 100.0, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6, "pm": 1e-9,
    "angstrom": 1e-7, "inch": 25.4,
}  # fmt: skip
#: The units as OME-TIFF and OME-Zarr spell them.
OME_UNITS = {
    "km": ("km", "kilometer"),
    "m": ("m", "meter"),
    "dm": ("dm", "decimeter"),
    "cm": ("cm", "centimeter"),
    "mm": ("mm", "millimeter"),
    "um": ("µm", "micrometer"),
    "nm": ("nm", "nanometer"),
    "pm": ("pm", "picometer"),
    "angstrom": ("Å", "angstrom"),
    "inch": ("in", "inch"),
}
_PREFIXES = {
    "kilo": "k",
    "": "",
    "deci": "d",
    "centi": "c",
    "milli": "m",
    "micro": "u",
    "nano": "n",
    "pico": "p",
}
_SPELLINGS = {
    "um": "μm|μ|microns?|mum",
    "angstrom": "å|[aå]ngstr(o|ö|oe)ms?",
    "inch": "in|inches",
    "pixel": "pixels|px|pix",
} | {
    f"{symbol}m": f"{symbol}m|{prefix}[ _-]?met(er|re)s?"
    for prefix, symbol in _PREFIXES.items()
    if symbol != "u"
}
_SPELLINGS["um"] += "|micro[ _-]?met(er|re)s?"
_RADIANS = {
    r"deg(ree)?s?\.?|°|arc_?deg(ree)?s?": math.pi / 180,
    r"rad(ian)?s?\.?": 1.0,
    "mrad|milliradians?": 1e-3,
}


def unit_name(unit: str) -> str:
    """The symbol of a known length, or else the text itself, on one line."""
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in unit).split()).lower()
    plain = unicodedata.normalize("NFKC", text)
    return next((name for name, pattern in _SPELLINGS.items() if re.fullmatch(pattern, plain)), text)


def millimetres(unit: str) -> float | None:
    return MILLIMETRES.get(unit_name(unit))


def radians(unit: str) -> float | None:
    return next(
        (size for pattern, size in _RADIANS.items() if re.fullmatch(pattern, unit.strip().lower())), None
    )
