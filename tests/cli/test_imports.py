"""Which package may know of which, and what the quick commands may load."""

import ast
import graphlib
import math
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import vid2dae

PACKAGE = Path(vid2dae.__file__).parent
COMMON = {"_version", "errors", "outputs", "series"}
MAY_IMPORT = {
    "video": set(),
    "tables": set(),
    "expr": set(),
    "prepare": set(),
    "sodas": {"expr", "prepare"},
    "engine": {"expr", "prepare", "sodas"},
    "model": {"tables", "expr", "prepare"},
    "systems": {"expr", "prepare", "sodas", "engine", "model"},
    "report": {"expr", "model"},
    "discovery": {"video", "tables", "expr", "prepare", "systems", "model"},
    "lab": {"video", "expr", "systems", "model", "report", "discovery"},
    "cli": {"video", "tables", "expr", "systems", "model", "report", "discovery", "lab"},
    **{name: set() for name in COMMON},
}
HEAVY = {"pandas", "scipy", "sympy", "sklearn", "matplotlib", "joblib"}
DISTRIBUTIONS = {
    "cv2": "opencv-python",
    "distributed": "dask",
    "libsbml": "python-libsbml",
    "sklearn": "scikit-learn",
}


def imports(path):
    """Every module that a file imports, also inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if part not in ("__init__", "__main__"):
            allowed = MAY_IMPORT[part] | COMMON | {part}
            ours = [name for name in imports(path) if name.startswith("vid2dae.")]
            wrong += [f"{path.relative_to(PACKAGE)}: {n}" for n in ours if n.split(".")[1] not in allowed]
    assert not wrong


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    uses = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} - {module}
        for module, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(uses).static_order()) >= set(paths)


def loaded_by(*words):
    script = (
        "import sys; from vid2dae.cli import main\n"
        "assert not main(sys.argv[1:], standalone_mode=False)\n"
        "print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("command", [[], ["discover"], ["example"]])
def test_help_loads_no_numerics(command):
    assert not loaded_by(*command, "--help") & {*HEAVY, "numpy", "cv2"}


def test_every_public_name_is_there_and_documented():
    assert sorted(dir(vid2dae)) == sorted(vid2dae.__all__)
    for name in set(vid2dae.__all__) - {"__version__"}:
        assert getattr(vid2dae, name).__name__ == name
        assert getattr(vid2dae, name).__doc__
    assert not hasattr(vid2dae, "nothing")


def test_tracking_loads_nothing_heavy(clip, tmp_path):
    assert not loaded_by("track", clip, "-o", tmp_path / "track.csv") & HEAVY


@pytest.mark.parametrize(
    "command", [["discover"], ["fit", "--model", "A' = -k*A"]], ids=lambda words: words[0]
)
def test_a_small_table_loads_only_what_it_uses(command, tmp_path):
    rows = (f"{i / 4},{math.exp(-i / 8):.3f},{1 - math.exp(-i / 8):.3f}" for i in range(30))
    (path := tmp_path / "decay.csv").write_text("\n".join(["t,A,B", *rows]))
    unused = {"cv2", "matplotlib", "jinja2", "sympy", "sklearn", "joblib", "scipy.integrate", "scipy.stats"}
    assert not loaded_by(*command, path) & unused


def test_the_domains_do_not_load_scikit_learn():
    script = (
        "import sys, vid2dae; from vid2dae.systems.reactions import example\n"
        "assert vid2dae.discover(example('crn1', points=20)).constraints\n"
        "assert not {'sklearn', 'joblib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_dependencies_are_what_is_imported():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["sbml"], *extras["cluster"]]
    declared = {re.split(r"[^\w-]", text)[0].removesuffix("-headless") for text in wanted}
    modules = {name.split(".")[0] for path in PACKAGE.rglob("*.py") for name in imports(path)}
    others = modules - set(sys.stdlib_module_names) - {"vid2dae"}
    assert {DISTRIBUTIONS.get(name, name.replace("_", "-")) for name in others} == declared
