"""The layers, the public names, the stored formats and the docs' code."""

import ast
import re
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "ssldcm_pipeline"
LAYERS = {
    "": "errors display workers storage parallel dask_cluster reading logit choices models "
    "decisions estimators studies report assets terminal cli",
    "studies": "settings results ingest run controls protocols domains study starter tables "
    "price_tests price_effects final_model decisions price_plan steps checking record predicting "
    "watching worker_pool preloading",
}
"""From the bottom up."""
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in [*PACKAGE.rglob("*.py"), *(PACKAGE / "assets").glob("*.py")]
    if path.name != "__init__.py"
}


def imports(path):
    """Wherever they stand: inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


USES = {
    name: {used.removeprefix("ssldcm_pipeline.") for used in imports(path) if "ssldcm" in used}
    & set(FILES)
    for name, path in FILES.items()
}


def test_no_files_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(USES).static_order())) == len(FILES) > 90


@pytest.mark.parametrize("folder", LAYERS)
def test_a_layer_imports_only_from_those_below_it(folder):
    height = {
        name: LAYERS[folder].split().index(name.split(".")[bool(folder)])
        for name in FILES
        if name.startswith(folder)
    }
    assert not [(a, b) for a in height for b in USES[a] if height.get(b, 0) > height[a]]


def test_dagster_stays_in_the_assets_and_pandas_out_of_the_numerics():
    for name, path in FILES.items():
        libraries = {used.split(".")[0] for used in imports(path)}
        assert "dagster" not in libraries or name.startswith("assets.")
        assert "pandas" not in libraries or not name.startswith("logit.")


def test_no_object_calls_anothers_private_methods():
    calls = [
        f"{name}: {ast.unparse(node.func)}"
        for name, path in FILES.items()
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and re.search(r"\._[a-z]\w*$", ast.unparse(node.func))
    ]
    assert not [
        c for c in calls if not re.search(r": (self|cls|super\(\))\.\w+$|_(replace|asdict)$", c)
    ]


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in FILES.values()).values()) <= 16


def test_the_library_loads_no_dagster_and_help_no_library():
    code = """if True:
        import sys, ssldcm_pipeline.cli, ssldcm_pipeline as dcm
        assert not {"pandas", "numba"} & set(sys.modules)
        [getattr(dcm, name) for name in dcm.__all__]
        assert "dagster" not in sys.modules"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {f"ssldcm_pipeline.{name}".rpartition(".")[0] for name in FILES}
    assert set(listed) == found | {"ssldcm_pipeline.sql"}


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


def test_the_docs_links_lead_to_a_page_and_a_heading():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, (page, name, anchor)
