import argparse
import importlib
import os
import platform
import sys
from importlib.metadata import version

SECTIONS = ("layer", "large", "problems", "planning", "objectives", "episode", "limits", "scaling")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--device", default="cpu", help="for the torch back end, such as cuda")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)}")

    # One thread for us and for every peer. These are read when the libraries load.
    for library in ("OMP", "MKL", "OPENBLAS", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    import torch

    from benchmarks.measure import in_own_process

    try:
        device = torch.zeros(1, device=arguments.device).device
    except (RuntimeError, AssertionError) as error:
        parser.error(f"device {arguments.device} is not available: {str(error).splitlines()[0]}")
    packages = (
        "torch",
        "numba",
        "cvxpy",
        "cvxpylayers",
        "moreau",
        "clarabel",
        "scs",
        "quantecon",
        "stormpy",
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{package} {version(package)}" for package in packages))
    for section in arguments.sections or SECTIONS:
        sys.stdout.flush()
        # Or it would pay for the memory and the objects that an earlier one left.
        in_own_process(importlib.import_module(f"benchmarks.{section}").main, device)


if __name__ == "__main__":
    main()
