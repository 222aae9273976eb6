"""A program written against a release gives that release's numbers."""

import json
from pathlib import Path

import pytest
from released import program

NUMBERS = json.loads(Path(__file__).with_name("numbers.json").read_text())


def leaves(value, place=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{place}/{key}")
    else:
        yield place, value


@pytest.mark.parametrize("part", program.PARTS[:-1], ids=lambda part: part.__name__)
def test_the_numbers_are_the_releases(part):
    found, expected = (dict(leaves(each)) for each in (program.run(part), NUMBERS[part.__name__]))
    for place, value in expected.items():
        close = (
            pytest.approx(value, rel=1e-5, abs=1e-7, nan_ok=True)
            if isinstance(value, float)
            else value
        )
        assert found[place] == close, place


def test_no_name_has_gone():
    found = program.run(program.list_names)
    for kind, names in NUMBERS["list_names"].items():
        assert set(names) <= set(found[kind])
