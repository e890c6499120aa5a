import argparse
from functools import partial
from pathlib import Path

from benchmarks import (
    answers,
    conjunctions,
    engines,
    estimation,
    families,
    growth,
    long_runs,
    modelling,
    pairing,
    population,
    processes,
    relaxation,
    rounding,
    scaling,
    sums,
    toolkit,
)
from benchmarks.measure import Plan, machine
from benchmarks.report import replace_section, without_targets
from gpukcsp import InputError

SECTIONS = {
    "rounding": rounding.measure,
    "pairing": pairing.measure,
    "toolkit": toolkit.measure,
    "relaxation": relaxation.measure,
    "planted": relaxation.measure_planted,
    "conjunctions": conjunctions.measure,
    "estimation": estimation.measure,
    "population": population.measure,
    "peers": answers.against_peers,
    "hard": partial(answers.in_subfolder, "hard"),
    "wide": partial(answers.in_subfolder, "wide"),
    "sums": sums.measure,
    "modelling": modelling.measure,
    "families": families.measure,
    "ablation": answers.ablation,
    "engines": engines.measure,
    "long-runs": long_runs.measure,
    "scaling": scaling.measure,
    "growth": growth.measure,
    "processes": processes.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description="Measure gpukcsp against its targets.")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="smaller sizes and a tenth of the time")
    parser.add_argument("--instances", type=Path, metavar="FOLDER", help="a folder with a MANIFEST.tsv")
    parser.add_argument("--models", type=Path, metavar="FILE", help="for sums: a Python file that defines MODELS")
    parser.add_argument("--only", default="", metavar="REGEX", help="only the manifest's files that match")
    parser.add_argument("--device", default="cpu", help="cpu or cuda[:N]")
    parser.add_argument("--output", type=Path, metavar="FILE", help="replace sections here, without the targets")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown section {min(unknown)}")
    plan = Plan(arguments.quick, arguments.device, arguments.instances, arguments.only, arguments.models)
    try:
        for name in arguments.sections or SECTIONS:
            body = "\n\n".join([*SECTIONS[name](plan), machine(plan)])
            title = name.capitalize().replace("-", " ")
            print(f"## {title}\n\n{body}\n", flush=True)
            if arguments.output:
                replace_section(arguments.output, title, without_targets(body))
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
