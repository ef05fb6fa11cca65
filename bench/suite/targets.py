"""Whether a run met the project's numeric targets."""
import dataclasses

from . import memory_targets, speed_targets
from .results import NotMeasured, Results


@dataclasses.dataclass(frozen=True)
class Verdict:
    target: str
    verdict: str  # "met", "missed" or "not measured"
    figure: str


def judge(results: Results) -> list[Verdict]:
    verdicts = []
    for target, check in speed_targets.TARGETS + memory_targets.TARGETS:
        try:
            if results.data["scale"] != 1:
                raise NotMeasured
            met, figure = check(results)
            verdicts.append(Verdict(target, "met" if met else "missed", figure))
        except NotMeasured:
            verdicts.append(Verdict(target, "not measured", ""))
    return verdicts
