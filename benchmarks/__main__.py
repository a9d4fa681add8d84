import argparse
import importlib
import os
import platform
from importlib.metadata import PackageNotFoundError, version

import jax

from benchmarks.harness import report

SUITES = ["kalman", "hmm", "em", "nonlinear", "multiplicative", "rational", "long_memory", "sizes", "scale"]
PACKAGES = ["filtrax", "jax", "dynamax", "statsmodels", "hmmlearn", "cuthbert", "simdkalman"]


def versions():
    for name in PACKAGES:
        try:
            yield f"{name} {version(name)}"
        except PackageNotFoundError:
            yield f"{name} absent"


def main():
    parser = argparse.ArgumentParser(description="Time filtrax beside its peers, in float64.")
    parser.add_argument("suites", nargs="*", default=SUITES, help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--only", default="", help="run only the workloads whose name has this in it")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite is called {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    print(f"Python {platform.python_version()}, {', '.join(versions())}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, device {jax.devices()[0].device_kind}")
    for name in arguments.suites:
        suite = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{suite.__doc__}\n")
        report(case for case in suite.cases() if arguments.only in case.name)
        if hasattr(suite, "extras") and not arguments.only:
            suite.extras()


main()
