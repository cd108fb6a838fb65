import ast
import subprocess
import sys
from pathlib import Path

import bayes_tsm as tsm

PACKAGE = Path(tsm.__file__).parent
LAYERS = ["variables", "inference", "models", "problem", "optim", "surrogates", "acquisition", "reliability", "methods"]
LAYERS += ["benchmarks", "report", "cli"]


def test_each_layer_imports_only_those_before_it():
    def rank(name):
        return LAYERS.index(name) if (PACKAGE / name).is_dir() else -1

    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bayes_tsm."):
                assert rank(node.module.split(".")[1]) <= rank(path.relative_to(PACKAGE).parts[0]), (path, node.module)


def test_importing_changes_no_global_state():
    program = """
import sys, numpy, torch
def state():
    seeds = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist()
    return seeds, torch.get_default_dtype(), torch.get_num_threads(), numpy.geterr()
before = state()
import bayes_tsm
assert state() == before
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
