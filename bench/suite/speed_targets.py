"""The targets for time."""
from functools import partial

from . import cliffs, contests
from .catalog import BASELINES, CHURN, EARLIER, LIMITED, NO_RSEQ, OURS
from .results import Check, Finding, NotMeasured, Results, at_most, none_above


def against_jemalloc(workload: str, results: Results) -> Finding:
    contest = contests.against_jemalloc(workload)
    ratio = contest.final_figure(results)
    return ratio <= contest.limit, f"{ratio:.3f}"


def group_mean(group: str, most: float, results: Results) -> Finding:
    workloads = results.all_names(group)
    peer = results.best_peer(workloads)
    ratio = results.ratio(workloads, OURS, peer)
    return ratio <= most, f"{ratio:.3f} of {peer}'s"


def real_mean(results: Results) -> Finding:
    ratios = {peer: contest.final_figure(results)
              for peer, contest in contests.real_programs(results).items()}
    if not ratios:
        raise NotMeasured
    peer = max(ratios, key=ratios.__getitem__)
    return ratios[peer] <= contests.REAL_ANY_PEER, f"{ratios[peer]:.3f} of {peer}'s"


def worst_against_jemalloc(results: Results) -> Finding:
    return none_above(contests.ANY_WORKLOAD, {
        name: contests.against_jemalloc(name).final_figure(results)
        for name in results.all_names("synthetic")})


def real_against_jemalloc(results: Results) -> Finding:
    contest = contests.real_programs(results).get("jemalloc")
    if contest is None:
        raise NotMeasured
    ratio = contest.final_figure(results)
    return ratio <= contest.limit, f"{ratio:.3f}"


def against_earlier(group: str, results: Results) -> Finding:
    contest = contests.against_earlier(group, results)
    ratio = contest.final_figure(results)
    return ratio <= contest.limit, f"{ratio:.3f}"


def each_against_earlier(workloads: list[str], most: float, results: Results) -> Finding:
    return none_above(most, {name: results.ratio([name], OURS, EARLIER) for name in workloads})


def bursts(results: Results) -> Finding:
    return none_above(1.1, {name: results.against_best(name)
                            for name in results.all_names("synthetic", "burst")
                            if name.startswith("burst")})


def each_against_best(group: str, most: float, results: Results) -> Finding:
    return none_above(most, {name: results.against_best(name) for name in results.all_names(group)})


def stays_in_order(results: Results) -> Finding:
    shares = [(results.median(name, OURS, "share_in_order"), name)
              for name in results.matching("order/rebuilt-*")]
    share, name = min(shares)
    return share >= 0.95, f"{share:.3f} on {name}"


def realloc_cells(results: Results) -> Finding:
    return none_above(3, {name: cliffs.height(results, name)
                          for name in results.matching("sweep/realloc-*")})


def big_blocks(results: Results) -> Finding:
    return none_above(1, {
        name: results.median(name, OURS) / (2 * results.median(name, "glibc") + 0.005)
        for name in ("big/tally", "big/swing", "big/doubled")})


def ratio_at_most(workload: str, other: str, most: float, results: Results,
                  metric: str = "seconds") -> Finding:
    ratio = results.ratio([workload], OURS, other, metric)
    return ratio <= most, f"{ratio:.3f}"


def promotion(results: Results) -> Finding:
    seconds, share = (results.median("big/promotion", OURS, metric)
                      for metric in ("seconds", "share_huge"))
    return seconds <= 5 and share >= 0.98, f"{share:.1%} after {seconds:.1f} s"


def longest_call(results: Results) -> Finding:
    return none_above(1, {name: results.median(name, OURS, "worst_ms")
                          for name in results.matching("pauses/*/*")})


def crowd_near_the_limit(results: Results) -> Finding:
    return none_above(3, {name: results.median(name, OURS)
                          / results.median(name.removesuffix("-limit"), OURS)
                          for name in results.matching("pauses/crowd-*-limit")})


def service_throughput(results: Results) -> Finding:
    return none_above(1, {
        name: max(results.ratio([name], peer, OURS, "per_second") for peer in BASELINES)
        for name in results.matching("services/*-load")})


def no_cliffs(group: str, results: Results) -> Finding:
    return none_above(cliffs.LIMIT,
                      {name: cliffs.height(results, name) for name in results.all_names(group)})


def near_the_limit(percent: int, most: float, results: Results) -> Finding:
    ratio = results.ratio([CHURN], LIMITED[percent], OURS)
    return ratio <= most, f"{ratio:.2f}, with {results.median(CHURN, OURS, 'live_mib'):.0f} MiB"


def long_enough(results: Results) -> Finding:
    times = [(results.median(name, results.lowest(name, results.outcomes(name))), name)
             for name in results.all_names("synthetic", "burst", "real", "aged")]
    if not times:
        raise NotMeasured
    seconds, name = min(times)
    return seconds >= 0.2, f"{1000 * seconds:.0f} ms on {name}"


def tail_latency(family: str, results: Results) -> Finding:
    peers = [name for name in results.peers(["latency"]) if name.startswith(family)]
    peer = results.lowest("latency", peers, "p99.9_ns")
    ours, theirs = (results.median("latency", name, "p99.9_ns") for name in (OURS, peer))
    return ours <= theirs, f"{ours:.0f} ns against {theirs:.0f} ns of {peer}"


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


def startup_time(results: Results) -> Finding:
    ours, theirs, plain = (results.median("startup", name, "ns_per_operation") / 1000
                           for name in (OURS, "jemalloc", "glibc"))
    return (ours - plain < (theirs - plain) / 2,
            f"{ours - plain:.0f} µs against {theirs - plain:.0f} µs")


def without_rseq(results: Results) -> Finding:
    ratio = results.ratio(results.all_names("synthetic"), NO_RSEQ, "glibc")
    return ratio < 1, f"{ratio:.3f}"


def near_glibc(workload: str, results: Results) -> Finding:
    seconds, ratio = results.median(workload, OURS), results.ratio([workload], OURS, "glibc")
    return ratio <= 1.2 or seconds < 0.05, f"{ratio:.2f}, {seconds * 1000:.1f} ms"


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
    ("Synthetic workloads, geometric mean: at most 0.72 of the best peer's time",
     partial(group_mean, "synthetic", 0.72)),
    ("Each synthetic workload: at most 1.25 of its best peer's time",
     partial(each_against_best, "synthetic", 1.25)),
    ("Bursts, geometric mean: at most 1.05 of the best peer's time",
     partial(group_mean, "burst", 1.05)),
    ("Each aged heap: at most 1.05 of its best peer's time",
     partial(each_against_best, "aged", 1.05)),
    ("A map built a fifth time: at least 0.95 of its nodes in order", stays_in_order),
    ("New threads: none shares the line of its first block",
     partial(at_most, ["order/counters"], "share_sharing", 0, "{:.2f}")),
    ("No synthetic workload above 1.05 of jemalloc's time", worst_against_jemalloc),
    ("No burst above 1.1 of the best peer's time", bursts),
    ("Real programs, geometric mean: at most 0.95 of the best peer's time", real_mean),
    ("Real programs, geometric mean: at most 0.72 of jemalloc's time", real_against_jemalloc),
    ("No cliff above 1.5 of the better of glibc and jemalloc", partial(no_cliffs, "cliff")),
    ("No cell of the sweep above 1.5 of the same", partial(no_cliffs, "sweep")),
    ("No realloc cell above 3 times the same", realloc_cells),
    ("Big blocks, barely used: share of an allowance of twice glibc's time plus 5 ms", big_blocks),
    ("Filling a table of 1 GiB: at most glibc's time",
     partial(ratio_at_most, "big/fill", "glibc", 1)),
    ("That table is on huge pages within 5 epochs of 1 s", promotion),
    ("Pauses: no call takes more than 1 ms of CPU time", longest_call),
    ("Refused requests: at most 1.2 of glibc's time",
     partial(ratio_at_most, "pauses/refused", "glibc", 1.2)),
    ("32 threads at 88% of the limit: at most 3 times their time without one",
     crowd_near_the_limit),
    ("Services: the better throughput of glibc and jemalloc is at most ours", service_throughput),
    ("Redis while it grows: p99 at most 1.25 of jemalloc's",
     partial(ratio_at_most, "services/redis-load", "jemalloc", 1.25, metric="p99_ms")),
    ("Churn at 70% of the limit: at most 1.3 of its time without one",
     partial(near_the_limit, 70, 1.3)),
    ("Churn at 88% of the limit: at most 3 times", partial(near_the_limit, 88, 3)),
    ("A pair in 16 GiB of address space: at most 1.2 of its time in a small heap",
     partial(at_most, ["address-space"], "wide_to_small", 1.2, "{:.2f}")),
    ("Against the earlier build: synthetic mean at most 1.03",
     partial(against_earlier, "synthetic")),
    ("Against the earlier build: real mean at most 1.03", partial(against_earlier, "real")),
    ("Against the earlier build: hand-offs at most 1.05",
     partial(each_against_earlier, ["handoff-1to1", "handoff-4to4"], 1.05)),
    ("Against the earlier build: a swinging heap at most 1.05",
     partial(each_against_earlier, ["swing"], 1.05)),
    ("Against the earlier build: a fork of 1 GiB at most 1.1",
     partial(ratio_at_most, "forks/time-1G", EARLIER, 1.1)),
    ("Against the earlier build: fork and exec no slower",
     partial(ratio_at_most, "forks/time-exec", EARLIER, 1)),
    ("Latency at p99.99: at most 1.5 of mimalloc3-next's",
     partial(ratio_at_most, "latency", "mimalloc3-next", 1.5, metric="p99.99_ns")),
    ("Latency at p99.9: at most jemalloc's", partial(tail_latency, "jemalloc")),
    ("Latency at p99.9: at most mimalloc's", partial(tail_latency, "mimalloc")),
    ("Throughput with 256 threads: at least 0.9 of that with 2", many_threads),
    ("Tenfold heap: time grows no more than that of the best peer overall", heap_growth),
    ("Time added to a trivial process: under half of what jemalloc adds", startup_time),
    ("Without rseq, synthetic geometric mean: under glibc's time", without_rseq),
    ("Growing buffers: at most 1.2 of glibc's time, or under 50 ms",
     partial(near_glibc, "grow-buffers")),
    ("Barely touched callocs: at most 1.2 of glibc's time, or under 50 ms",
     partial(near_glibc, "sparse-calloc")),
    ("Epochs on a 4 GiB heap: no lock held for more than 1 ms of CPU time", longest_hold),
    ("Epochs on 8 times the heap, with as much freed: at most 1.5 times the cost, plus 1 ms",
     epoch_cost),
    ("The suite itself: no workload takes under 200 ms on its fastest allocator", long_enough),
]
