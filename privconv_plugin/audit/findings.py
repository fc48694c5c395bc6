"""What an audit found, as data and as text."""

from dataclasses import asdict, dataclass
from typing import Any

from privconv_plugin.audit.evidence import FALSE_ALARM, Attack, least_epsilon, least_mu
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.privacy.budget import Budget


@dataclass(frozen=True)
class Finding:
    """One scenario's lower bounds on what a unit loses, beside what is claimed for it."""

    scenario: str
    trials: int
    mu_claimed: float
    mu_lower: float
    epsilon_implied: float
    """The ε that the ledger would charge for `mu_lower`."""
    epsilon_lower: float
    """From the tails alone, with no assumption about the noise."""
    delta_claimed: float = 0.0
    delta_lower: float = 0.0
    """Of the chance that a group appears which only that unit touches."""

    @classmethod
    def from_attacks(
        cls, scenario: str, attacks: list[Attack], units: float, claim: Cost, budget: Budget
    ) -> "Finding":
        mu = least_mu(attacks, units, claim.noise)
        return cls(
            scenario=scenario,
            trials=attacks[0].trials,
            mu_claimed=claim.mu,
            mu_lower=mu,
            epsilon_implied=Cost(mu, noise=claim.noise).epsilon(budget.delta),
            epsilon_lower=least_epsilon(attacks, units, budget.delta),
        )


@dataclass(frozen=True)
class Audit:
    stream: str
    budget: Budget
    claimed: Cost
    """What the stream says that all its parts cost together."""
    findings: list[Finding]

    def holds(self, finding: Finding) -> bool:
        return (
            finding.mu_lower <= finding.mu_claimed
            and finding.epsilon_lower <= self.budget.epsilon
            and finding.delta_lower <= finding.delta_claimed
        )

    @property
    def passed(self) -> bool:
        return self.claimed.fits(self.budget) and all(map(self.holds, self.findings))

    def as_json(self) -> dict[str, Any]:
        return {
            "stream": self.stream,
            "passed": self.passed,
            "false_alarm_rate": FALSE_ALARM,
            "epsilon": self.budget.epsilon,
            "delta": self.budget.delta,
            "scenarios": [asdict(found) | {"passed": self.holds(found)} for found in self.findings],
        }

    def describe(self) -> str:
        width = max(len(finding.scenario) for finding in self.findings)

        def line(scenario: str, *cells: str) -> str:
            return scenario.ljust(width) + "".join(cell.rjust(11) for cell in cells)

        lines = [
            f"{self.stream} claims {self.budget} for each window.",
            "",
            line("Scenario", "Trials", "μ claimed", "μ ≥", "ε from μ", "ε ≥", "Result"),
        ]
        notes = []
        for found in self.findings:
            bounds = (found.mu_claimed, found.mu_lower, found.epsilon_implied, found.epsilon_lower)
            cells = [f"{bound:.4g}" if found.mu_claimed else "-" for bound in bounds]
            result = "pass" if self.holds(found) else "FAIL"
            lines.append(line(found.scenario, f"{found.trials:,}", *cells, result))
            if found.delta_claimed:
                notes.append(
                    f"A group of one unit appears with a chance of at least "
                    f"{found.delta_lower:.3g}; at most {found.delta_claimed:.3g} is claimed."
                )
        if not self.claimed.fits(self.budget):
            notes.append("The parts of a release together cost more than its budget.")
        verdict = (
            "Passed: no attack found more loss than is claimed. That is evidence, not proof."
            if self.passed
            else f"FAILED: the loss exceeds the claim. The chance of a false alarm is below "
            f"{FALSE_ALARM:g}. Do not run this stream, and please report this output as a bug."
        )
        return "\n".join([*lines, "", *notes, verdict])
