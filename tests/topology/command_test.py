"""Runs `poolalloc topology` as a user would. The argument is the command's path."""
import json
import os
import subprocess
import sys
import tempfile
import unittest

COMMAND = sys.argv.pop(1)


def run(*arguments, **environment):
    return subprocess.run([COMMAND, "topology", *arguments], env=environment, input="",
                          capture_output=True, text=True, timeout=60)


def table(**environment):
    result = run("--json", **environment)
    assert (result.returncode, result.stderr) == (0, ""), result
    return json.loads(result.stdout)


def xml_set(ids):
    mask = sum(1 << number for number in ids)
    words = [mask >> shift & 0xFFFFFFFF for shift in range(0, max(mask.bit_length(), 1), 32)]
    return ",".join(f"0x{word:08x}" for word in reversed(words))


def xml_machine(nodes, allowed_cpus):
    """`nodes` maps each node's number to its CPU ids."""
    def element(kind, index, cpus, node_ids, body="", extra=""):
        sets = (f'cpuset="{xml_set(cpus)}" complete_cpuset="{xml_set(cpus)}" '
                f'nodeset="{xml_set(node_ids)}" complete_nodeset="{xml_set(node_ids)}"')
        return f'<object type="{kind}" os_index="{index}" {sets}{extra}>\n{body}</object>\n'

    packages = ""
    for node, cpus in nodes.items():
        body = element("NUMANode", node, cpus, [node], extra=' local_memory="1073741824"')
        body += "".join(element("PU", cpu, [cpu], [node]) for cpu in cpus)
        packages += element("Package", node, cpus, [node], body)
    allowed = f' allowed_cpuset="{xml_set(allowed_cpus)}" allowed_nodeset="{xml_set(nodes)}"'
    machine = element("Machine", 0, sum(nodes.values(), []), nodes, packages, allowed)
    return f'<?xml version="1.0"?>\n<topology version="2.0">\n{machine}</topology>\n'


@unittest.skipIf(table()["fallback_reason"] == "built without hwloc", "built without hwloc")
class WithHwloc(unittest.TestCase):
    def check_synthetic(self, description, cpus, widths):
        """`widths` are the sizes of the steal ranges; the last is that of a node."""
        got = table(HWLOC_SYNTHETIC=description)
        self.assertEqual((got["source"], got["shards"], got["nodes"]),
                         ("pretended", cpus, cpus // widths[-1]))
        self.assertFalse(any(node["bound"] for node in got["node_list"]))
        self.assertEqual(got["shard_list"], [
            {"shard": cpu, "node": cpu // widths[-1], "cpus": [cpu],
             "steal_order": [[cpu // n * n, cpu // n * n + n - 1] for n in widths]}
            for cpu in range(cpus)])

    def test_1_cpu(self):
        self.check_synthetic("pu:1", 1, [1])

    def test_6_cpus(self):
        self.check_synthetic("pack:1 l3:1 core:3 pu:2", 6, [2, 6])

    def test_64_cpus(self):
        self.check_synthetic("pack:2 numa:1 l3:4 core:4 pu:2", 64, [2, 8, 32])

    def test_512_cpus(self):
        self.check_synthetic("pack:4 numa:2 l3:2 l2:4 core:4 pu:2", 512, [2, 8, 32, 64])

    def test_siblings_with_distant_ids_get_adjacent_shards(self):
        got = table(HWLOC_SYNTHETIC="pack:2 numa:1 core:2 pu:2(indexes=0,4,1,5,2,6,3,7)")
        self.assertEqual([shard["cpus"][0] for shard in got["shard_list"]],
                         [0, 4, 1, 5, 2, 6, 3, 7])

    def test_second_kind_of_memory_adds_no_node(self):
        got = table(HWLOC_SYNTHETIC="pack:2 [numa] [numa] core:2 pu:1")
        self.assertEqual([node["kernel_node"] for node in got["node_list"]], [0, 2])

    def test_xml_with_sparse_ids_and_a_cpuset(self):
        with tempfile.NamedTemporaryFile("w") as file:
            file.write(xml_machine({0: [0, 8], 3: [16, 17], 8: [40, 300]}, [0, 8, 300]))
            file.flush()
            got = table(HWLOC_XMLFILE=file.name, HWLOC_THISSYSTEM="1")
        self.assertEqual([(shard["cpus"], shard["node"]) for shard in got["shard_list"]],
                         [([0], 0), ([8], 0), ([300], 1)])
        self.assertEqual([(node["kernel_node"], node["bound"]) for node in got["node_list"]],
                         [(0, False), (8, False)])

    def test_a_bad_description_is_named(self):
        for name, value in [("HWLOC_SYNTHETIC", "pack:x"), ("HWLOC_XMLFILE", "/missing"),
                            ("HWLOC_XMLFILE", __file__), ("HWLOC_XMLFILE", "-"),
                            ("HWLOC_XMLFILE", "/dev/zero")]:
            got = table(**{name: value})
            self.assertEqual((got["source"], got["nodes"]), ("kernel", 1))
            self.assertIn(name, got["fallback_reason"])

    def test_other_hwloc_variables_do_nothing(self):
        got = table(HWLOC_COMPONENTS="stop", HWLOC_COMPONENTS_VERBOSE="1", HWLOC_SYNTHETIC="")
        self.assertEqual(got["source"], "hwloc")
        self.assertEqual(got, table())

    def test_hwloc_reads_what_groups_cpus_and_not_what_describes_them(self):
        trace = subprocess.run(["strace", "-e", "trace=openat", COMMAND, "topology"],
                               capture_output=True, text=True, timeout=60).stderr
        self.assertRegex(trace, "/topology/(core_cpus|thread_siblings)")
        self.assertNotRegex(trace, "cpuinfo|hugepages|core_id|coherency_line_size")

    def test_a_broken_library_falls_back(self):
        with tempfile.TemporaryDirectory() as folder:
            with open(f"{folder}/libhwloc.so.15", "w") as file:
                file.write("not a library")
            got = table(LD_LIBRARY_PATH=folder)
        self.assertEqual(got["fallback_reason"], "libhwloc.so.15 could not be loaded")


class Always(unittest.TestCase):
    def test_pinning_does_not_reduce_the_shards(self):
        mask = os.sched_getaffinity(0)
        self.addCleanup(os.sched_setaffinity, 0, mask)
        os.sched_setaffinity(0, [max(mask)])
        for switch in "01":
            shards = table(POOLALLOC_TOPOLOGY=switch)["shard_list"]
            self.assertLessEqual(mask, {cpu for shard in shards for cpu in shard["cpus"]})

    def test_switched_off(self):
        text = run(POOLALLOC_TOPOLOGY="0", HWLOC_SYNTHETIC="numa:2 pu:2").stdout
        self.assertIn("source  kernel (POOLALLOC_TOPOLOGY is off)\n", text)
        self.assertIn("nodes   1\n", text)

    def test_wrong_flag(self):
        result = run("--jsno")
        self.assertEqual((result.returncode, result.stdout), (2, ""))
        self.assertIn("'--jsno'", result.stderr)


unittest.main()
