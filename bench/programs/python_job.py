"""Work for CPython: parsing and compiling its own library, JSON, and many small objects."""
import argparse
import ast
import collections
import inspect
import json
import re
import typing


def main() -> None:
    sources = [inspect.getsource(module) for module in (argparse, inspect, typing)]
    trees = [ast.parse(source) for source in sources]
    for tree in trees:
        compile(tree, "<job>", "exec")

    words = re.findall(r"\w+", "".join(sources))
    records = [{"id": index, "word": word, "near": words[index:index + 3]}
               for index, word in enumerate(words)]
    by_word = collections.defaultdict(list)
    for record in json.loads(json.dumps(records)):
        by_word[record["word"].lower()].append((record["id"], " ".join(record["near"])))
    assert sum(len(uses) for _, uses in sorted(by_word.items())) == len(words)


main()
