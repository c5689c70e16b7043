"""Where a run stands."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..solvers.base import HasImage
from .stopping import Climb, StoppingRule


class Position(NamedTuple):
    """All that decides how a run goes on."""

    state: HasImage
    stopping: StoppingRule
    steps: int = 0
    rows: float = 0
    met_tolerance: float = 0.0
    climb: Climb = Climb()
    records: int = 1  # The history's length,
    is_recorded: bool = True  # and whether it ends with this state.
    denoiser_calls: int = 0
    last_cost: float = 0.0  # The passes that the last step took.
    #: The iterate whose objective is `climb.best`. A solver that works in place keeps none.
    best: Tensor | None = None
