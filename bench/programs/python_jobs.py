"""Four kinds of job in turn in one CPython, as in a task queue's worker, so that its heap ages."""
import argparse
import ast
import collections
import heapq
import inspect
import json
import random
import re
from xml.etree import ElementTree

SOURCE = inspect.getsource(argparse)
WORDS = re.findall(r"\w+", SOURCE)


def parse(chance: random.Random) -> list[str]:
    tree = ast.parse(SOURCE)
    compile(tree, "<job>", "exec")
    return [ast.dump(node) for node in ast.walk(tree)
            if isinstance(node, ast.Name) and chance.random() < 0.1]


def index(chance: random.Random) -> list[str]:
    records = json.loads(json.dumps([{"id": number, "near": WORDS[number:number + 3]}
                                     for number in range(len(WORDS))] * 2))
    chance.shuffle(records)
    by_word = collections.defaultdict(list)
    for record in records:
        by_word[record["near"][0].lower()].append(" ".join(record["near"]))
    return [min(uses) for uses in by_word.values()]


def route(chance: random.Random) -> list[str]:
    count = 8000
    roads = {town: [(chance.random(), chance.randrange(count)) for _ in range(4)]
             for town in range(count)}
    reached: dict[int, float] = {}
    frontier = [(0.0, 0)]
    while frontier:
        distance, town = heapq.heappop(frontier)
        if reached.setdefault(town, distance) == distance:
            for length, other in roads[town]:
                if other not in reached:
                    heapq.heappush(frontier, (distance + length, other))
    return [f"{town}: {distance}" for town, distance in reached.items() if town % 10 == 0]


def markup(chance: random.Random) -> list[str]:
    page = ElementTree.Element("page")
    for word in WORDS:
        ElementTree.SubElement(page, "word", rank=str(chance.randrange(10 ** 6))).text = word
    words = ElementTree.fromstring(ElementTree.tostring(page))
    return [word.attrib["rank"] for word in sorted(words, key=lambda word: word.text or "")[::10]]


def main() -> None:
    chance = random.Random(1)
    recent: collections.deque[list[str]] = collections.deque(maxlen=6)
    for job in [parse, index, route, markup] * 5:
        recent.append(job(chance))
        assert recent[-1]


main()
