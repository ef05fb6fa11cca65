"""The targets for memory."""
from functools import partial

from .catalog import EARLIER, HEALING_CASES, IDLE_CASES, NO_HUGE, OURS, TIMED_GROUPS
from .results import Check, Finding, NotMeasured, Results, at_most, none_above

EBB_RELATIVES = ["ebb-small", "ebb-large", "ebb-third", "ebb-threads"]
SERVICE_SIZES = {
    "services/postgres-load": ["held_mib"],
    "services/postgres-idle": ["idle_mib", "after_sort_mib"],
    "services/prefork-load": ["held_mib"],
    "services/prefork-idle": ["held_mib", "idle_mib"],
    "services/redis-load": ["held_mib"],
    "services/redis-save": ["saving_mib", "after_save_mib"],
}


def peak_memory(groups: tuple[str, ...], most: float, results: Results) -> Finding:
    ratio = results.ratio(results.all_names(*groups), OURS, "jemalloc", "peak_mib")
    return ratio <= most, f"{ratio:.3f}"


def startup_memory(results: Results) -> Finding:
    ours, plain = (results.median("startup", name, "peak_mib") * 1024 for name in (OURS, "glibc"))
    return ours - plain < 300, f"{ours - plain:.0f} KiB"


def share_of_allowance(results: Results, case: str, factor: float = 1.15, extra_mib: float = 8,
                       metric: str = "held_mib") -> float:
    """Above 1, the target is missed."""
    allowance = factor * results.baseline(case, metric) + extra_mib
    return results.median(case, OURS, metric) / allowance


def sparse_cases(results: Results) -> Finding:
    return none_above(1, {name: share_of_allowance(results, name, 1.25, 24)
                          for name in results.all_names("sparse")})


def footprints(results: Results) -> Finding:
    return none_above(1, {name: share_of_allowance(results, name)
                          for name in results.all_names("footprint")})


def families(results: Results) -> Finding:
    return none_above(1, {
        name: share_of_allowance(results, name, extra_mib=8 + 8 * 4 * name.endswith("a-request"))
        for name in results.all_names("forks") if not name.startswith("forks/time-")})


def services(results: Results) -> Finding:
    return none_above(1.1, {
        f"{name} ({metric})": share_of_allowance(results, name, 1, 0, metric)
        for name in results.all_names("services") for metric in SERVICE_SIZES[name]})


def peak_against_earlier(results: Results) -> Finding:
    ratio = results.ratio(results.all_names(*TIMED_GROUPS), OURS, EARLIER, "peak_mib")
    return ratio <= 1, f"{ratio:.3f}"


def held_against_earlier(results: Results) -> Finding:
    return none_above(1, {
        name: results.median(name, OURS, "held_mib")
        / (results.median(name, EARLIER, "held_mib") + 2) for name in HEALING_CASES + IDLE_CASES})


def drifting(results: Results) -> Finding:
    ratio = results.ratio(["drifting"], OURS, "jemalloc", "held_mib")
    return ratio <= 1, f"{ratio:.3f}"


def held_to_live(workloads: list[str], most: float) -> Check:
    return partial(at_most, workloads, "held_to_live", most, "{:.2f}")


def no_refaults(results: Results) -> Finding:
    # One fault can bring in a huge page, so the count without them is the harder test.
    rates = {name: results.median("steady", name, "faults_per_1000_pages")
             for name in (OURS, NO_HUGE) if name == OURS or name in results.outcomes("steady")}
    figures = (f"{rate:.2f}" + (" without huge pages" if name == NO_HUGE else "")
               for name, rate in rates.items())
    return max(rates.values()) <= 1, ", ".join(figures)


def no_drift(results: Results) -> Finding:
    ratio, seconds = results.median("drift", OURS, "late_to_early"), results.median("drift", OURS)
    if seconds < 600:
        raise NotMeasured
    return ratio <= 1.02, f"{ratio:.3f} over {seconds:.0f} s"


TARGETS: list[tuple[str, Check]] = [
    ("Peak memory, synthetic and real, geometric mean: at most jemalloc's",
     partial(peak_memory, TIMED_GROUPS, 1)),
    ("Peak memory of the real programs: at most 0.95 of jemalloc's",
     partial(peak_memory, ("real",), 0.95)),
    ("Memory added to a trivial process: under 300 KiB", startup_memory),
    ("Sparse cases: share of an allowance of 1.25 times the better of glibc and jemalloc, plus "
     "24 MiB", sparse_cases),
    ("Footprints: share of an allowance of 1.15 times the same, plus 8 MiB", footprints),
    ("Forked workers: share of the same allowance, with 4 MiB more for each after a request",
     families),
    ("Services: at most 1.10 of what the better of glibc and jemalloc holds", services),
    ("Against the earlier build: peak memory, geometric mean, no higher", peak_against_earlier),
    ("Against the earlier build: healing and idle release, as a share of its figure plus 2 MiB",
     held_against_earlier),
    ("Scattered survivors (without a trim, with one): at most 24 MiB",
     partial(at_most, ["sparse/survivors", "sparse/survivors-trim"], "held_mib", 24,
             "{:.1f} MiB")),
    ("Idle after a burst (16 threads, one thread, forked child): at most 24 MiB",
     partial(at_most, list(IDLE_CASES), "held_mib", 24, "{:.1f} MiB")),
    ("1,000 blocked threads: at most 20 MiB",
     partial(at_most, ["many-threads"], "held_mib", 20, "{:.1f} MiB")),
    ("One size after another (six, four): peak at most 1.10 of the live bytes",
     partial(at_most, ["size-phases", "four-sizes"], "peak_to_live", 1.10, "{:.3f}")),
    ("Freed by another thread (small blocks, one block): peak at most 1.15 of the live bytes",
     partial(at_most, ["handover-small", "handover-block"], "peak_to_live", 1.15, "{:.3f}")),
    ("A cache that shrinks to a tenth: at most 1.3 of the live bytes", held_to_live(["ebb"], 1.3)),
    ("The same with other sizes, fractions and threads: at most 1.35",
     held_to_live(EBB_RELATIVES, 1.35)),
    ("Mixed middle sizes: at most 1.3 of the live bytes", held_to_live(["mid"], 1.3)),
    ("A wide mix of sizes: at most 1.4 of the live bytes", held_to_live(["wide"], 1.4)),
    ("Drifting sizes: at most what jemalloc holds", drifting),
    ("Redis cut to a sixth: at most 1.35 of its used_memory", held_to_live(["redis-ebb"], 1.35)),
    ("Steady workload: at most 1 page fault per 1,000 pages used", no_refaults),
    ("Ten minutes of shifting sizes: last quarter at most 1.02 of the second", no_drift),
]
