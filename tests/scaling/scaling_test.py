"""What the allocator does on pretended machines, by count. Usage: scaling_test.py SCALING"""
import subprocess
import sys
import unittest

PROGRAM = sys.argv.pop(1)


def counts(case, scale=0.5):
    output = subprocess.run([PROGRAM, case, str(scale)], check=True, text=True,
                            stdout=subprocess.PIPE).stdout
    return {name: float(value) for name, value in map(str.split, output.splitlines())}


class Scaling(unittest.TestCase):
    def check_steady(self, case, most_resident):
        seen = counts(case)
        self.assertLessEqual(seen["spans"], 5000, seen)
        self.assertLessEqual(seen["locks"], 10000, seen)
        self.assertLessEqual(seen["fences"], seen["epochs"], seen)
        self.assertLessEqual(seen["system_calls"], 2000, seen)
        self.assertEqual(seen["calls_under_lock"], 0, seen)
        self.assertLessEqual(seen["resident_to_live"], most_resident, seen)

    def test_pinned_threads_live_on_the_chains(self):
        self.check_steady("pinned/64-cpus/1-nodes/32K", 1.5)
        self.check_steady("pinned/64-cpus/8-nodes/32K", 1.7)
        self.check_steady("pinned/192-cpus/8-nodes/32K", 1.5)

    def test_locks_do_not_grow_with_the_cpus(self):
        few, many = (counts(f"pinned/{cpus}-cpus/1-nodes/1K") for cpus in (2, 192))
        self.assertGreater(many["epochs"], 0)
        self.assertLessEqual(many["locks"], 1.5 * few["locks"], many)

    def test_roaming_threads_leave_little_behind(self):
        self.check_steady("roaming/192-cpus/1-nodes/16K", 2.0)
        self.check_steady("roaming/192-cpus/1-nodes/32K", 2.0)
        self.check_steady("roaming/192-cpus/8-nodes/32K", 2.5)

    def test_chains_carry_handoffs(self):
        for case in ("handoff/2-cpus/1-nodes/1K", "handoff/192-cpus/8-nodes/1K"):
            self.assertGreaterEqual(counts(case)["share_from_chains"], 0.9, case)

    def test_nodes_share_their_memory(self):
        for case in ("loaded-first/64-cpus/{}-nodes/512", "moving-on/64-cpus/{}-nodes/1K"):
            one, eight = (counts(case.format(nodes), 1)["peak_to_live"] for nodes in (1, 8))
            self.assertLessEqual(eight, 1.15 * one, case)


if __name__ == "__main__":
    unittest.main()
