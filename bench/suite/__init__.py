"""The benchmark suite: chooses what to run, has `measure` run it, and writes the report."""
