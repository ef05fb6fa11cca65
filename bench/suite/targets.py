"""The project's numeric targets, and whether a run met them."""
import dataclasses
from functools import partial
from typing import Callable

from . import contests
from .catalog import NO_HUGE, NO_RSEQ, OURS, TIMED_GROUPS
from .results import NotMeasured, Results

# Whether the target is met, and the figure that says so.
Finding = tuple[bool, str]
Check = Callable[[Results], Finding]


@dataclasses.dataclass(frozen=True)
class Verdict:
    target: str
    verdict: str  # "met", "missed" or "not measured"
    figure: str


def against_jemalloc(workload: str, results: Results) -> Finding:
    contest = contests.against_jemalloc(workload)
    ratio = contest.final_figure(results)
    return ratio <= contest.limit, f"{ratio:.3f}"


def synthetic_mean(results: Results) -> Finding:
    workloads = results.all_names("synthetic")
    peer = results.best_peer(workloads)
    ratio = results.ratio(workloads, OURS, peer)
    return ratio <= 0.9, f"{ratio:.3f} of {peer}'s"


def real_mean(results: Results) -> Finding:
    ratios = {peer: contest.final_figure(results)
              for peer, contest in contests.real_programs(results).items()}
    if not ratios:
        raise NotMeasured
    peer = max(ratios, key=ratios.__getitem__)
    return ratios[peer] <= 1, f"{ratios[peer]:.3f} of {peer}'s"


def worst_against_jemalloc(results: Results) -> Finding:
    ratios = sorted(((contests.against_jemalloc(name).final_figure(results), name)
                     for name in results.all_names("synthetic")), reverse=True)
    over = [entry for entry in ratios if entry[0] > contests.ANY_WORKLOAD]
    return not over, ", ".join(f"{ratio:.3f} on {name}" for ratio, name in over or ratios[:1])


def peak_memory(results: Results) -> Finding:
    ratio = results.ratio(results.all_names(*TIMED_GROUPS), OURS, "jemalloc", "peak_mib")
    return ratio <= 1, f"{ratio:.3f}"


def tail_latency(results: Results) -> Finding:
    ours, theirs = (results.median("latency", name, "p99.9_ns") for name in (OURS, "jemalloc"))
    return ours <= theirs, f"{ours:.0f} ns against {theirs:.0f} ns"


def many_threads(results: Results) -> Finding:
    ratio = 1 / contests.many_threads().final_figure(results)
    return ratio >= contests.LEAST_THROUGHPUT, f"{ratio:.3f}"


def heap_growth(results: Results) -> Finding:
    peer = results.best_peer(results.all_names("synthetic"))
    ratio = contests.heap_growth(peer).final_figure(results)
    figure = f"{ratio:.3f} of {peer}'s factor"
    others = {name: contests.heap_growth(name).first_figure(results)
              for name in results.peers(["heap-10x"])}
    flattest = max(others, key=others.__getitem__)
    if flattest != peer:
        figure += f" ({others[flattest]:.2f} of {flattest}'s, the flattest)"
    return ratio <= 1, figure


def added_to_startup(results: Results, allocator: str, metric: str) -> float:
    return results.median("startup", allocator, metric) - results.median("startup", "glibc", metric)


def startup_time(results: Results) -> Finding:
    ours, theirs = (added_to_startup(results, name, "ns_per_operation") / 1000
                    for name in (OURS, "jemalloc"))
    return ours < theirs / 2, f"{ours:.0f} µs against {theirs:.0f} µs"


def startup_memory(results: Results) -> Finding:
    added = added_to_startup(results, OURS, "peak_mib") * 1024
    return added < 300, f"{added:.0f} KiB"


def without_rseq(results: Results) -> Finding:
    ratio = results.ratio(results.all_names("synthetic"), NO_RSEQ, "glibc")
    return ratio < 1, f"{ratio:.3f}"


def at_most(workloads: list[str], metric: str, most: float, form: str, results: Results) -> Finding:
    values = [results.median(workload, OURS, metric) for workload in workloads]
    return max(values) <= most, ", ".join(form.format(value) for value in values)


def near_glibc(workload: str, results: Results) -> Finding:
    seconds, ratio = results.median(workload, OURS), results.ratio([workload], OURS, "glibc")
    return ratio <= 1.2 or seconds < 0.05, f"{ratio:.2f}, {seconds * 1000:.1f} ms"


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


def longest_hold(results: Results) -> Finding:
    cases = [(heap, freed) for heap, freed in results.epoch_cases() if heap == 4096]
    if not cases:
        raise NotMeasured
    cpu, wall = (max(results.epoch_figure(*case, metric) for case in cases)
                 for metric in ("hold_cpu_ms", "hold_wall_ms"))
    return cpu <= 1, f"{cpu:.2f} ms ({wall:.2f} ms of wall time)"


def epoch_cost(results: Results) -> Finding:
    costs = {freed: [results.epoch_figure(heap, freed, "cpu_ms") for heap in (4096, 512)]
             for freed in (0, 64, 128)}
    return (all(large <= 1.5 * small + 1 for large, small in costs.values()),
            "; ".join(f"{large:.1f} against {small:.1f} ms for {freed} MiB"
                      for freed, (large, small) in costs.items()))


TARGETS: list[tuple[str, Check]] = [
    ("One size: at most jemalloc's time", partial(against_jemalloc, "one-size")),
    ("Bursts of 50: at most jemalloc's time", partial(against_jemalloc, "burst-50")),
    ("Random sizes of 8 to 520 bytes: at most 0.7 of jemalloc's time",
     partial(against_jemalloc, "random-520")),
    ("Synthetic workloads, geometric mean: at most 0.90 of the best peer's time", synthetic_mean),
    ("No synthetic workload above 1.05 of jemalloc's time", worst_against_jemalloc),
    ("Real programs, geometric mean: at most the best peer's time", real_mean),
    ("Peak memory, geometric mean of both: at most jemalloc's", peak_memory),
    ("Latency at p99.9: at most jemalloc's", tail_latency),
    ("Throughput with 256 threads: at least 0.9 of that with 2", many_threads),
    ("Tenfold heap: time grows no more than that of the best peer overall", heap_growth),
    ("Time added to a trivial process: under half of what jemalloc adds", startup_time),
    ("Memory added to a trivial process: under 300 KiB", startup_memory),
    ("Without rseq, synthetic geometric mean: under glibc's time", without_rseq),
    ("Idle after a burst (16 threads, one thread, forked child): at most 24 MiB",
     partial(at_most, ["idle-threads", "idle-single", "idle-forked"], "resident_mib", 24,
             "{:.1f} MiB")),
    ("1,000 blocked threads: at most 20 MiB",
     partial(at_most, ["many-threads"], "resident_mib", 20, "{:.1f} MiB")),
    ("One size after another: peak at most 1.10 of the live bytes",
     partial(at_most, ["size-phases"], "peak_to_live", 1.10, "{:.3f}")),
    ("Freed by another thread (small blocks, one block): peak at most 1.15 of the live bytes",
     partial(at_most, ["handover-small", "handover-block"], "peak_to_live", 1.15, "{:.3f}")),
    ("Growing buffers: at most 1.2 of glibc's time, or under 50 ms",
     partial(near_glibc, "grow-buffers")),
    ("Barely touched callocs: at most 1.2 of glibc's time, or under 50 ms",
     partial(near_glibc, "sparse-calloc")),
    ("Steady workload: at most 1 page fault per 1,000 pages used", no_refaults),
    ("Ten minutes of shifting sizes: last quarter at most 1.02 of the second", no_drift),
    ("Epochs on a 4 GiB heap: no lock held for more than 1 ms of CPU time", longest_hold),
    ("Epochs on 8 times the heap, with as much freed: at most 1.5 times the cost, plus 1 ms",
     epoch_cost),
]


def judge(results: Results) -> list[Verdict]:
    verdicts = []
    for target, check in TARGETS:
        try:
            if results.data["scale"] != 1:
                raise NotMeasured
            met, figure = check(results)
            verdicts.append(Verdict(target, "met" if met else "missed", figure))
        except NotMeasured:
            verdicts.append(Verdict(target, "not measured", ""))
    return verdicts
