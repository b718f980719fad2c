"""Runs the suite on one backend, and exits with 1 if a case fails."""

import argparse
import sys

from convmodel.conformance.runner import run
from convmodel.errors import BackendUnavailable, InputError

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m convmodel.conformance")
    parser.add_argument("backend")
    try:
        results = run(parser.parse_args().backend)
    except (BackendUnavailable, InputError) as error:
        sys.exit(f"error: {error}")
    for result in results:
        print(f"{result.verdict:9}{result.case}  {result.detail}".rstrip())
    verdicts = [result.verdict for result in results]
    print(", ".join(f"{verdicts.count(v)} {v}" for v in ("passed", "declined", "failed")))
    sys.exit("failed" in verdicts or "passed" not in verdicts)
