"""Print the reference of the command's flags: python docs/flags.py > docs/command.md"""

from gpytorch_wave.cli import make_parser


def row(action):
    value = action.metavar or ("|".join(map(str, action.choices)) if action.choices else action.dest.upper())
    value = " ".join(value) if isinstance(value, tuple) else value
    words = [", ".join(action.option_strings), "" if action.nargs == 0 else value, "..." if action.nargs == "+" else ""]
    usage = " ".join(filter(None, words))
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in (f"`{usage}`", action.help)) + " |"


(commands,) = (action.choices for action in make_parser()._actions if action.dest == "command")
print("# The command\n\n<!-- Written by docs/flags.py. -->\n\n`gpytorch-wave COMMAND --help` prints the same.")
for name, parser in commands.items():
    examples = [line.strip() for line in parser.epilog.splitlines()[1:]]
    print(f"\n## {name}\n\n{parser.description}\n\n```sh", *examples, "```\n", sep="\n")
    rows = [row(action) for action in parser._actions if action.dest != "help"]
    print("| flag | meaning |\n|---|---|", *rows, sep="\n")
