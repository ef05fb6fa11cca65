"""Builds objects on several threads, frees them on another, and forks."""

import hashlib
import json
import os
import re
import zlib
from concurrent.futures import ThreadPoolExecutor


def build(seed: int) -> list[dict[str, object]]:
    records = [
        {"id": i, "name": f"item-{i * seed}" * (i % 9), "parts": list(range(i % 20))}
        for i in range(2500)
    ]
    text = re.sub(r"item-(\d)", r"\1-item", json.dumps(records))
    return list(json.loads(zlib.decompress(zlib.compress(text.encode(), 1))))


def main() -> None:
    grown = bytearray()
    with ThreadPoolExecutor(4) as pool:
        for records in pool.map(build, range(8)):
            grown += repr(records).encode()
    child = os.fork()
    if child == 0:
        print("child", hashlib.sha256(grown + repr(build(99)).encode()).hexdigest(), flush=True)
        os._exit(0)
    print("status", os.waitpid(child, 0)[1])
    print("parent", len(grown), hashlib.sha256(grown).hexdigest())


main()
