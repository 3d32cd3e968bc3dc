"""Write a simulated cohort as CSV."""

import argparse

from bdtr.cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        metavar="SCENARIO",
        help="such as sim2, sim3:-0.2, monitoring, sepsis, deaths, ward, knee or survival",
    )
    parser.add_argument("--n", required=True, type=int, metavar="N", help="patients")
    parser.add_argument("--seed", required=True, type=int, metavar="N")
    parser.add_argument("--out", required=True, metavar="FILE")
    parser.add_argument(
        "--complete", action="store_true", help="leave nothing unrecorded or censored"
    )
    arguments.add_force(parser)


def run(args: argparse.Namespace) -> None:
    import sys

    from bdtr.runtime.output import prepare_file, write_csv
    from bdtr.simulation import get_scenario

    scenario = get_scenario(args.scenario)
    data = scenario.simulate(args.n, seed=args.seed, complete=args.complete)
    write_csv(prepare_file(args.out, force=args.force), data)
    print(
        f"Wrote {args.n} simulated patients to {args.out}. "
        f"Their study file is {scenario.study_path}",
        file=sys.stderr,
    )
