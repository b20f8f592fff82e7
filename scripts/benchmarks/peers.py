"""Run torchfvi beside each peer, check that the answers agree, and print the ratios.

HARK, sequence-jacobian, mdpax and mdpsolver take part if they are installed.
"""

import argparse
import importlib
import sys
from collections.abc import Iterator

from measure import Comparison, alternate, duration, print_table

CASES = ("everyday", "careers", "economics", "growth", "rbc", "tables", "inventory", "kernel")
HEADER = ["Problem", "Peer", "Ours", "Theirs", "Ratio", "Errors", "Peak MiB"]


def cells(row: Comparison) -> list[str]:
    ratio = row.theirs.seconds / row.ours.seconds
    return [
        row.problem,
        row.peer,
        duration(row.ours.seconds),
        duration(row.theirs.seconds),
        f"{ratio:.3g}×",
        "{:.0e}, {:.0e}".format(*row.errors),
        f"{row.ours.mebibytes:.0f}, {row.theirs.mebibytes:.0f}",
    ]


def rows(cases: list[str]) -> Iterator[list[str]]:
    for case in cases:
        for row in importlib.import_module(f"cases.{case}").comparisons():
            alternate([row.ours, row.theirs])
            yield cells(row)
            if not max(row.errors) <= row.allowed:
                sys.exit(f"The answers disagree: the errors should be within {row.allowed:g}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    chosen = parser.parse_args().cases or list(CASES)
    if unknown := set(chosen) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}")
    print_table(HEADER, rows(chosen))
