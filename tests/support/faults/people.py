"""A `Stream` that protects each person over a period, with so little noise that an event shows."""

from collections import Counter
from fractions import Fraction

from tests.support.faults.stream import EVENTS, GROUPS, STEPS_PER_WINDOW, Stream, step_time

_MAX_EVENTS = 2
_WINDOWS_PER_PERIOD = 7


class PeopleStream(Stream):
    filters = ({"name": "noisy", "type": "counts"},)
    epsilon = 1e9

    def settings(self):
        settings = super().settings()
        settings["source"]["aggregate"] = "count"
        if "path" in settings["source"]:
            del settings["source"]["field"]
        period = f"{_WINDOWS_PER_PERIOD * STEPS_PER_WINDOW}m"
        protect = {"person": "user", "max_events": _MAX_EVENTS, "period": period}
        return settings | {"protect": protect}

    def totals(self):
        """Worked out from the events and from each window's ε, as the sink records it.

        The noise is white and no person has two events in a window, so each event costs
        1/max_events² of μ². At such a budget, μ² is proportional to ε.
        """
        budgets = {int(r["window"]): Fraction(float(r["epsilon"])) for r in self.release_records()}
        used, totals = Counter(), Counter()
        for time, group, _, person in EVENTS:
            step = (time - step_time(0)) // (step_time(1) - step_time(0))
            window = step // STEPS_PER_WINDOW
            if group in GROUPS and window in budgets:
                account = person, window // _WINDOWS_PER_PERIOD
                after = used[account] + budgets[window] / _MAX_EVENTS**2
                if after <= budgets[window]:
                    used[account] = after
                    totals[step_time(step), group] += 1
        return totals
