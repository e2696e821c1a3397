"""Write api.md from the public docstrings: `python docs/make_api.py`."""

import inspect
import re
from pathlib import Path

import locbin

PAGE = Path(__file__).with_name("api.md")
HEAD = """# Python reference

This is what `help()` shows; `docs/make_api.py` writes it from the docstrings.
For a tour, see [Python](python.md)."""
# A docstring explains an argument on a line that starts with its name, and goes on indented.
ARGUMENT = re.compile(r"^(\w+): (.*(?:\n    .*)*)", re.MULTILINE)
# These are returned by a function, and never built by a user.
RETURNED = (locbin.Model, locbin.Session, locbin.LocbinError)


def members():
    """Each public function, class and method, with its name. Functions come first."""
    for name in sorted(locbin.__all__, key=lambda name: name[0].isupper()):
        yield name, (member := getattr(locbin, name))
        for method, function in vars(member).items() if inspect.isclass(member) else ():
            # scikit-learn wraps a method that only some estimators have.
            function = getattr(function, "fn", function)
            if inspect.isfunction(function) and not method.startswith("_"):
                yield f"{name}.{method}", function


def parameters(member):
    listed = () if member in RETURNED else inspect.signature(member).parameters.values()
    return [p.replace(annotation=p.empty) for p in listed if p.name != "self"]


def section(name, member):
    call = "" if member in RETURNED else f"`{name}{inspect.Signature(parameters(member))}`\n\n"
    text = ARGUMENT.sub(lambda line: f"- `{line[1]}`: {' '.join(line[2].split())}", inspect.getdoc(member))
    return f"{'###' if '.' in name else '##'} {name}\n\n{call}{text}"


def page():
    return "\n\n".join([HEAD, *(section(*member) for member in members())]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
