"""The plan while the survey fills it in."""

from __future__ import annotations

from dataclasses import replace

from ...base.notices import tell, warn
from ..findings import Finding, Origin
from ..plan import Plan, Values


class Notebook:
    """Each new value enters the `plan` with its origin. Its evidence is printed, and its warning is raised.

    A trial notebook says nothing.
    """

    def __init__(self, plan: Plan, *, is_trial: bool = False) -> None:
        self.plan = plan
        self._is_trial = is_trial

    def add(
        self,
        values: Values,
        evidence: str = "",
        origin: Origin = "data",
        warning: str | None = None,
        error: float | None = None,
    ) -> None:
        self.plan = self.plan.updated(values, origin, evidence, warning, error)
        if evidence and not self._is_trial:
            tell(evidence)
        if warning and not self._is_trial:
            warn(warning, stacklevel=2)

    def assume(self, values: Values, evidence: str = "") -> None:
        """Take these defaults, unless the plan has such values already."""
        known = self.plan.values
        if all(known.get(name) in (None, "auto") for name in values.stated()):
            self.add(values, evidence, "default")

    def found_none(self, key: str, evidence: str) -> None:
        """Say, and enter under this key of the record, that a search found nothing."""
        self.plan = replace(self.plan, origins={**self.plan.origins, key: Finding(None, "data", evidence)})
        tell(evidence)
