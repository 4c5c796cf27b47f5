"""Write the state graph as GraphML, GEXF, JSON, DOT, Mermaid, SVG, PNG or PDF."""

import argparse

import markovcredit as mc
from markovcredit.cli.options import add_model_arguments, load_model, names_given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add_model_arguments(parser)
    add = parser.add_argument
    add("out", metavar="OUT", help="the file to write; its ending sets the format")
    add("--time", type=float, metavar="YEARS", help="add probabilities at this time")
    add("--symbols", action="store_true", help="keep parameters as symbols")
    add("--names", nargs="+", help="only these, and what can influence them")
    add("--max-defaults", type=int, metavar="K", help="only states with at most K")
    add("--influence", action="store_true", help="who affects whom, not the states")


def run(options: argparse.Namespace) -> str:
    """Write the file. There is nothing to print."""
    about_states = (options.time, options.names, options.max_defaults)
    if options.influence and any(x is not None for x in about_states):
        raise mc.InputError("--influence does not go with --time, --names or --max-defaults")

    model = load_model(options, keep_symbols=options.symbols)
    drawn = mc.graph.influence(model) if options.influence else model
    names = names_given(options, model)
    mc.graph.write(drawn, options.out, options.time, names=names, max_defaults=options.max_defaults)
    return ""
