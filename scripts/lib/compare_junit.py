"""Usage: compare_junit.py CONTROL.xml OTHER.xml...

Fails unless every report gives each test case the outcome that it has in the control.
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path
from xml.etree import ElementTree

# A case can run more than once under one name.
Outcomes = dict[str, list[str]]


def read_outcomes(report: Path) -> Outcomes:
    try:
        root = ElementTree.parse(report)
    except (OSError, ElementTree.ParseError) as error:
        sys.exit(f"{report.stem}: no usable report: {error}")
    outcomes: Outcomes = defaultdict(list)
    for case in root.iter("testcase"):
        tags = {child.tag for child in case}
        otherwise = "skipped" if "skipped" in tags else "passed"
        outcome = "failed" if tags & {"failure", "error"} else otherwise
        outcomes[case.get("name", "")].append(outcome)
    totals = Counter(outcome for runs in outcomes.values() for outcome in runs)
    print(f"{report.stem}:", ", ".join(f"{totals[k]} {k}" for k in ("passed", "failed", "skipped")))
    if totals["passed"] == 0:
        sys.exit(f"{report.stem}: no test passed")
    return outcomes


def main() -> None:
    control_report, *reports = map(Path, sys.argv[1:])
    control = read_outcomes(control_report)
    differences = 0
    for report in reports:
        outcomes = read_outcomes(report)
        for name in sorted(control.keys() | outcomes.keys()):
            expected, found = (" ".join(side.get(name, ["absent"])) for side in (control, outcomes))
            if found != expected:
                print(f"  {name}: {found}, but {expected} on {control_report.stem}")
                differences += 1
    if differences:
        sys.exit(f"{differences} outcomes differ.")
    print("All outcomes are the same.")


if __name__ == "__main__":
    main()
