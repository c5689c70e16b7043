"""The trained networks as plain JSON, which a plan and a record hold. Nothing heavy is imported here."""

from __future__ import annotations

import base64
import json
import os
from typing import Any

import numpy as np

from ..base.option import checked_number
from ..files.errors import FileError, check_version, reading
from ..files.units import MILLIMETRES

FORMAT, VERSION = "imsolve-network", 1
#: Version 1 fixes the slices that a network takes, its hidden layers, and the channels of each.
SLICES, HIDDEN_LAYERS, CHANNELS = 5, 5, 16
_PARAMETERS = CHANNELS * (9 * SLICES + 1) + (HIDDEN_LAYERS * CHANNELS + 1) * (9 * CHANNELS + 1)


def stored_networks(
    mean: float, scale: float, weights: list[bytes], unit: str, pixel_size: float
) -> dict[str, Any]:
    """Each round's `weights` are little-endian float16. The networks see (value − mean) / scale."""
    texts = [base64.b64encode(one).decode() for one in weights]
    return {
        "format": FORMAT,
        "version": VERSION,
        "mean": mean,
        "scale": scale,
        "weights": texts,
        "unit": unit,
        "pixel_size": pixel_size,
    }


def in_unit(networks: dict[str, Any], unit: str, pixel_size: float) -> dict[str, Any]:
    """Return the networks for attenuations per this unit. Without known lengths, pixels are matched."""
    own = networks.get("unit", unit)
    if own == unit:
        return networks
    is_known = {own, unit} <= MILLIMETRES.keys()
    factor = MILLIMETRES[unit] / MILLIMETRES[own] if is_known else networks["pixel_size"] / pixel_size
    return networks | {"mean": factor * networks["mean"], "scale": factor * networks["scale"]}


def checked_networks(value: Any, name: str) -> dict[str, Any]:
    """Return stored networks. They may be given as the name of a record that holds them."""
    if isinstance(value, str | os.PathLike):
        with reading(value, "a record of a run") as file:
            record = json.loads(file.read_text(encoding="utf-8-sig"))
            value = record["settings"].get("network")
            if value is None:
                raise FileError(
                    file, "it holds no network; give the record of a run of --method noise2inverse"
                )
            return checked_networks(
                {key: record["image"][key] for key in ("unit", "pixel_size")} | value, name
            )
    check_version(name, value, FORMAT, VERSION)
    checked_number(value["mean"], "the network's mean")
    checked_number(value["scale"], "the network's scale", above=0)
    if {len(base64.b64decode(text)) for text in value["weights"]} != {2 * _PARAMETERS}:
        raise ValueError(f"{name} is damaged: its weights have the wrong number")
    if not all(np.isfinite(np.frombuffer(base64.b64decode(text), "<f2")).all() for text in value["weights"]):
        raise ValueError(f"{name} is damaged: some of its weights are NaN or infinite")
    return value
