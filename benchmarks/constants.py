"""How many named numerical constants and lines a tree of source has.

python benchmarks/constants.py [locbin]
"""

import ast
import sys
from collections import Counter
from pathlib import Path


def constants_in(source: str) -> int:
    """Upper-case names at the top of a module whose value holds a number."""
    count = 0
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value:
            values = [node.value for node in ast.walk(statement.value) if isinstance(node, ast.Constant)]
            names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
            if any(type(value) in (int, float) for value in values):
                count += sum(isinstance(name.ctx, ast.Store) and name.id.isupper() for name in names)
    return count


if __name__ == "__main__":
    root = Path(sys.argv[1] if sys.argv[1:] else "locbin")
    constants = Counter[str]()
    lines = Counter[str]()
    for path in sorted(root.rglob("*.py")):
        folder = path.relative_to(root).parts[0] if path.parent != root else "."
        source = path.read_text(encoding="utf-8")
        constants[folder] += constants_in(source)
        lines[folder] += source.count("\n")
    for folder in lines:
        print(f"{folder:12} {constants[folder]:4} constants {lines[folder]:6} lines")
    print(f"{'all':12} {constants.total():4} constants {lines.total():6} lines")
