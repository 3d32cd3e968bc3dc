"""Time bdtr in units of R, the time of the authors' point estimate, and beside its peers."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The authors' R tutorial takes as long as this many eigendecompositions of order 2,000.
EIGH_PER_R = 79
GROUPS = ("fits", "covariates", "commands", "scaling", "million", "peers")


def measure(name, *arguments):
    """Run one of `benchmarks.workloads` in a new process, so that its memory is its own."""
    command = [sys.executable, "-m", "benchmarks.workloads", name, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=ROOT).splitlines()[-1])


def row(work, seconds, target, limit, detail=""):
    verdict = "met" if seconds <= limit else "MISSED"
    print(
        f"| {work} | {seconds:.2f} s | {target} = {limit:.2f} s | {verdict} | {detail} |",
        flush=True,
    )


def fits(unit):
    for work, arguments, divisor in (
        ("`ee-acfbl`, sim2, n = 2,000", ("sim2", 2000, "ee-acfbl", 5), 500),
        ("`bayes`, sim2, n = 2,000", ("sim2", 2000, "bayes", 3), 40),
        ("`bayes`, simulated sepsis, n = 973", ("sepsis", 973, "bayes", 1), 4),
    ):
        found = measure("fit", *arguments)
        row(work, found["seconds"], f"R/{divisor}", unit / divisor, found["sampler"])
    # With no one censored, a survival fit is the ordinary fit to min(T, horizon).
    ordinary, censored = (
        measure("fit", "survival:history", 2000, "bayes", 3, version)
        for version in ("complete", "observed")
    )
    target, limit = f"2 × {ordinary['seconds']:.1f} s (uncensored)", 2 * ordinary["seconds"]
    row("`bayes`, survival, n = 2,000", censored["seconds"], target, limit, censored["sampler"])


def covariates(unit):
    seconds = {}
    for work, name, size, divisor in (
        ("20 covariates, n = 2,000", "sparse-{}-20", 2000, 25),
        ("100 covariates, n = 2,000", "sparse-{}-100", 2000, 6),
        ("300 covariates, n = 2,000", "sparse-{}-300", 2000, 2),
        ("simulated intensive care, n = 8,000", "intensive-care", 8000, 2),
    ):
        found = measure("fit", name, size, "bayes", 1)
        seconds[name] = found["seconds"]
        detail = f"{found['gigabytes']:.2f} GB (target 2); {found['sampler']}"
        row(f"`bayes`, {work}", found["seconds"], f"R/{divisor}", unit / divisor, detail)
    two, four = seconds["sparse-{}-20"], measure("fit", "sparse-{}-20-arms4", 2000, "bayes", 1)
    target = f"3 × {two:.1f} s (two arms)"
    row("`bayes`, four arms, 20 covariates", four["seconds"], target, 3 * two, four["sampler"])


def commands(unit):
    from bdtr.simulation import model_path

    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor", "MPLCONFIGDIR": folder}

        def run(*arguments):
            start = time.perf_counter()
            command = [sys.executable, "-m", "bdtr", *map(str, arguments)]
            done = subprocess.run(
                command, cwd=folder, env=os.environ | caches, capture_output=True, check=True
            )
            return time.perf_counter() - start, "says it is compiling" * (
                b"Compiling" in done.stderr
            )

        for name, size in (("cohort.csv", 2000), ("new.csv", 1000)):
            run("simulate", "sim2", "--n", size, "--seed", 1, "--out", name)
        fit = (
            "fit",
            "cohort.csv",
            "--study",
            model_path("sim2"),
            "--out",
            "out",
            "--seed",
            1,
            "--force",
        )
        for work, arguments, divisor in (
            ("`bdtr fit` with its report, empty cache", fit, 4),
            ("`bdtr fit` with its report, cached", fit, 12),
            ("`bdtr --help`", ["--help"], 200),
            (
                "`bdtr recommend`, 1,000 patients",
                ["recommend", "out/fit.nc", "new.csv", "--stage", 2],
                40,
            ),
        ):
            seconds, said = run(*arguments)
            row(work, seconds, f"R/{divisor}", unit / divisor, said)


def scaling(unit):
    small, large = (measure("fit", "sim2", size, "bayes", 1) for size in (10_000, 100_000))
    target = f"12 × {small['seconds']:.1f} s (n = 10,000)"
    detail = f"{large['gigabytes']:.2f} GB (target 1); {large['sampler']}"
    row("`bayes`, sim2, n = 100,000", large["seconds"], target, 12 * small["seconds"], detail)
    row("The same", large["seconds"], "R/3", unit / 3)


def million(_):
    found = measure("fit", "sim2", 1_000_000, "ee-acfbl", 1)
    seconds, memory = found["seconds"], found["gigabytes"]
    cells = f"{seconds:.0f} s | under 4 GB | {'met' if memory < 4 else 'MISSED'} | {memory:.2f} GB"
    print(f"| `ee-acfbl`, sim2, n = 1,000,000 | {cells} |", flush=True)


def peers(_):
    print(
        "\n| Step | Peer | Peer's time | bdtr's time | Agreement |\n|---|---|---|---|---|",
        flush=True,
    )
    subprocess.run([sys.executable, "-m", "benchmarks.peers"], cwd=ROOT, check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    chosen = parser.parse_args().only
    unit = EIGH_PER_R * measure("yardstick")["seconds"]
    print(f"R = {unit:.1f} s; {os.cpu_count()} cores; Python {sys.version.split()[0]}\n")
    print("| Work | Time | Target | | Detail |\n|---|---|---|---|---|")
    for group in (fits, covariates, commands, scaling, million, peers):
        if group.__name__ in chosen:
            group(unit)


main()
