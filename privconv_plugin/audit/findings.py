"""What an audit found, as data and as text."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from privconv_plugin.audit.evidence import FALSE_ALARM, Attack, least_epsilon, least_mu
from privconv_plugin.operations.plan_text import paragraph, table
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.privacy.budget import Budget

_SYMBOLS = {"mu": "μ", "delta": "δ"}


@dataclass(frozen=True)
class Finding:
    """One scenario's lower bound on what a unit loses, beside what is claimed for it."""

    scenario: str
    trials: int
    measure: Literal["mu", "delta"]
    """δ is the chance that a group appears which only that unit touches."""
    claimed: float
    lower_bound: float
    epsilon_implied: float | None = None
    """The ε that the ledger would charge for the lower bound on μ."""
    epsilon_lower_bound: float | None = None
    """From the tails alone, with no assumption about the noise."""

    @classmethod
    def from_attacks(
        cls,
        scenario: str,
        attacks: list[Attack],
        units: float,
        claim: Cost,
        budget: Budget,
        measured: float = 0.0,
    ) -> "Finding":
        """`measured` is another lower bound on μ."""
        mu = max(least_mu(attacks, units, claim.noise), measured)
        return cls(
            scenario=scenario,
            trials=attacks[0].trials,
            measure="mu",
            claimed=claim.mu,
            lower_bound=mu,
            epsilon_implied=Cost(mu, noise=claim.noise).epsilon(budget.delta),
            epsilon_lower_bound=least_epsilon(attacks, units, budget.delta),
        )


@dataclass(frozen=True)
class Audit:
    stream: str
    budget: Budget
    stated: Cost
    """What the parts of a release say that they cost, together."""
    findings: list[Finding]

    def holds(self, found: Finding) -> bool:
        epsilon = found.epsilon_lower_bound or 0.0
        return found.lower_bound <= found.claimed and epsilon <= self.budget.epsilon

    @property
    def passed(self) -> bool:
        return self.stated.fits(self.budget) and all(map(self.holds, self.findings))

    def as_json(self) -> dict[str, Any]:
        return {
            "stream": self.stream,
            "passed": self.passed,
            "false_alarm_rate": FALSE_ALARM,
            "epsilon": self.budget.epsilon,
            "delta": self.budget.delta,
            "parts_fit_budget": self.stated.fits(self.budget),
            "scenarios": [asdict(found) | {"passed": self.holds(found)} for found in self.findings],
        }

    def describe(self) -> str:
        rows = [["scenario", "trials", "claimed", "found", "as ε", "ε by tails", ""]]
        for found in self.findings:
            symbol = _SYMBOLS[found.measure]
            epsilons = found.epsilon_implied, found.epsilon_lower_bound
            rows.append(
                [
                    found.scenario,
                    f"{found.trials:,}",
                    f"{symbol} ≤ {found.claimed:#.3g}",
                    f"{symbol} ≥ {found.lower_bound:#.3g}",
                    *("" if epsilon is None else f"≥ {epsilon:#.3g}" for epsilon in epsilons),
                    "pass" if self.holds(found) else "FAIL",
                ]
            )
        verdict = "Passed: no attack found more loss than is claimed. That is evidence, not proof."
        if not self.passed:
            cause = (
                f"the loss exceeds the claim. The chance of a false alarm is below {FALSE_ALARM:g}"
                if self.stated.fits(self.budget)
                else "the parts of a release together cost more than its budget"
            )
            verdict = f"FAILED: {cause}. Do not run this stream, and please report this as a bug."
        heading = f"{self.stream} claims {self.budget}."
        return "\n\n".join([heading, table(rows), paragraph(verdict)])
