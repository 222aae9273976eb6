"""The layers, the public names, the stored formats and the docs' code."""

import ast
import re
import subprocess
import sys
import tomllib

import pytest
from helpers import ROOT

LAYERS = [
    "errors",
    "storage",
    "choices",
    "logit",
    "estimators",
    "studies",
    "report",
    "assets",
    "cli",
]
STORED = sorted((ROOT / "tests/stored").glob("v*"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_below_it(layer):
    package = ROOT / "ssldcm_pipeline"
    paths = [*(package / layer).glob("*.py"), *package.glob(f"{layer}.py")]
    used = [name.split(".") for path in paths for name in imports(path)]
    assert paths and not {n[1] for n in used if n[0] == "ssldcm_pipeline"} & set(
        LAYERS[LAYERS.index(layer) + 1 :]
    )
    barred = {"dagster"} if layer not in ("assets", "cli") else set()
    assert not {name[0] for name in used} & (barred | ({"pandas"} if layer == "logit" else set()))


def test_the_library_loads_no_dagster_and_help_no_library():
    code = """if True:
        import sys, ssldcm_pipeline.cli, ssldcm_pipeline as dcm
        assert not {"pandas", "numba"} & set(sys.modules)
        [getattr(dcm, name) for name in dcm.__all__]
        assert "dagster" not in sys.modules"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        f"ssldcm_pipeline.{p.name}"
        for p in (ROOT / "ssldcm_pipeline").iterdir()
        if (p / "__init__.py").exists()
    ]
    assert sorted(listed) == ["ssldcm_pipeline", *sorted(found)]


@pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
def test_the_tutorial_runs_and_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, scope = (ROOT / "docs/tutorial.md").read_text(), {}
    blocks = re.findall(r"```(python|text)\n(.*?)```", text, re.DOTALL)
    assert len(blocks) > 5
    for kind, block in blocks:
        if kind == "python":
            capsys.readouterr()
            exec(block, scope)
        else:
            assert block.split() == capsys.readouterr().out.split()
