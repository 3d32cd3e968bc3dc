"""Fit a built-in simulated cohort, the Bayesian and the frequentist way."""

import argparse

from bdtr.cli import arguments

_PATIENTS = 1000
_SEED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="default: a new folder, bdtr-demo")
    arguments.add_force(parser)
    arguments.add_sampling(parser)


def run(args: argparse.Namespace) -> None:
    from itertools import chain, count
    from pathlib import Path

    from bdtr.cli.results import FILES, fit_and_write
    from bdtr.runtime.output import prepare_folder, write_csv, write_text
    from bdtr.simulation import get_scenario

    # The demo can be run again and again without replacing anything.
    names = chain(["bdtr-demo"], (f"bdtr-demo-{number}" for number in count(2)))
    out = args.out or next(name for name in names if args.force or not Path(name).exists())
    folder = prepare_folder(out, (*FILES, "cohort.csv", "study.toml"), force=args.force)
    scenario = get_scenario("demo")
    data = scenario.simulate(_PATIENTS, seed=_SEED)
    write_csv(folder / "cohort.csv", data)
    write_text(folder / "study.toml", scenario.study_path.read_text(encoding="utf-8"))
    options = arguments.fitting_options(args)
    fit_and_write(data, scenario.study, folder, seed=_SEED, **options)
    truths = ", ".join(f"{cut:g} at stage {stage}" for stage, cut in scenario.thresholds.items())
    print(f"\nThe cohort is simulated, so the true thresholds are known: {truths}.")
    print(f"Open {folder / 'report.html'} in a browser.")
