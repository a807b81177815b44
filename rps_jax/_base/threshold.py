"""The four ways to say how near to the best a member must be."""

import dataclasses
import math

from rps_jax._base import checks

TOLERANCE = 1e-12  # relative: scores this close to the threshold count as ties


@dataclasses.dataclass(frozen=True)
class Threshold:
    kind: str  # the argument's name
    value: float
    conditions: tuple[str, ...] = ()  # further ones that members meet, in words

    @classmethod
    def choose(cls, **given: object) -> "Threshold | None":
        """The one argument that is not None, checked."""
        named = {kind: value for kind, value in given.items() if value is not None}
        if len(named) > 1:
            names = " and ".join(f"{kind}=" for kind in named)
            raise ValueError(f"Give only one threshold, not {names} together.")
        if not named:
            return None
        [(kind, value)] = named.items()
        match kind:
            case "top":
                return cls(kind, checks.count(kind, value))
            case "tau":
                return cls(kind, checks.number(kind, value, at_least=0, below=1))
            case "mass":
                return cls(kind, checks.number(kind, value, above=0, at_most=1))
            case "epsilon":
                return cls(kind, checks.number(kind, value, at_least=0))
            case _:
                return cls(kind, checks.number(kind, value, at_most=math.inf))

    @property
    def top(self) -> int | None:
        return int(self.value) if self.kind == "top" else None

    def score(self, best: float, eta: float) -> float:
        """The highest score allowed when the MAP scores `best`. Not for `top` or `mass`."""
        if self.kind == "tau":
            return best - math.log1p(-self.value) / eta
        if self.kind == "threshold":
            return self.value
        if best < 0:
            raise ValueError(
                f"epsilon= is relative to the best score, which is negative here ({best:.6g}). "
                "Use tau=, threshold= or top=."
            )
        return best * (1 + self.value)

    def __str__(self) -> str:
        return ", ".join([f"{self.kind}={self.value:.10g}", *self.conditions])


DEFAULT = Threshold("tau", 0.95)
