"""The thresholds that Grafana watches a filter for."""

from typing import Self

from pydantic import model_validator

from privconv_plugin.settings import Settings


class Alert(Settings):
    """A rule fires for a group when the whole band of its newest point is past a threshold."""

    above: float | None = None
    """Fire when the band's low edge is above this."""
    below: float | None = None
    """Fire when the band's high edge is below this."""

    @model_validator(mode="after")
    def _can_be_quiet(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("Give above, below or both.")
        if self.above is not None and self.below is not None and self.below > self.above:
            raise ValueError("below is more than above, so it would always fire. Swap them.")
        return self
