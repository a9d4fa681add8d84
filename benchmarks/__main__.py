import argparse
import importlib
import os
import platform
import tempfile
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import jax

from benchmarks import first, released
from benchmarks.harness import report, without_peers

SUITES = [
    "first",
    "kalman",
    "hmm",
    "em",
    "everyday",
    "regimes",
    "nonlinear",
    "simulators",
    "bayes",
    "multiplicative",
    "rational",
    "long_memory",
    "sizes",
    "parallel",
    "cores",
    "scale",
    "reading",
]
PACKAGES = ["filtrax", "jax", "dynamax", "statsmodels", "hmmlearn", "cuthbert", "simdkalman"]


def versions():
    for name in PACKAGES:
        try:
            yield f"{name} {version(name)}"
        except PackageNotFoundError:
            yield f"{name} absent"


def run(name, arguments):
    if name == "first":  # it times fresh processes
        print(f"\n{first.__doc__}\n")
        return first.report(arguments)
    packages = ["benchmarks", *[released.PACKAGE] * bool(arguments.beside)]
    suites = [importlib.import_module(f"{package}.{name}") for package in packages]
    print(f"\n{suites[0].__doc__}\n")
    cases, *earlier = ((case for case in suite.cases() if arguments.only in case.name) for suite in suites)
    report(map(without_peers, cases) if arguments.no_peers else cases, *earlier)
    for suite, label in zip(suites, ["", f"\nThe same at {arguments.beside}:\n"], strict=False):
        if hasattr(suite, "extras") and not arguments.only:
            print(label, end="")
            suite.extras()


def main():
    parser = argparse.ArgumentParser(description="Time filtrax beside its peers, in float64.")
    parser.add_argument("suites", nargs="*", default=SUITES, help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--only", default="", help="run only the workloads whose name has this in it")
    parser.add_argument("--beside", metavar="COMMIT", help="also time that commit's filtrax")
    parser.add_argument("--no-peers", action="store_true", help="leave out the other libraries")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite is called {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    print(f"Python {platform.python_version()}, {', '.join(versions())}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, device {jax.devices()[0].device_kind}")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.beside:
            released.install(arguments.beside, Path(folder))
        for name in arguments.suites:
            run(name, arguments)


main()
