"""A program written against a release gives that release's numbers."""

import json
from pathlib import Path

import pytest
from released import program, program_2

NUMBERS = {
    release: json.loads(Path(__file__).with_name(name).read_text())
    for release, name in ((program, "numbers.json"), (program_2, "numbers_2.json"))
}
PARTS = {
    f"{release.__name__}.{part.__name__}": (part, numbers[part.__name__])
    for release, numbers in NUMBERS.items()
    for part in release.PARTS[:-1]
}


def leaves(value, place=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{place}/{key}")
    else:
        yield place, value


@pytest.mark.parametrize(("part", "numbers"), PARTS.values(), ids=PARTS)
def test_the_numbers_are_the_releases(part, numbers):
    found, expected = (dict(leaves(each)) for each in (program.run(part), numbers))
    for place, value in expected.items():
        close = (
            pytest.approx(value, rel=1e-5, abs=1e-7, nan_ok=True)
            if isinstance(value, float)
            else value
        )
        assert found[place] == close, place


def test_no_name_has_gone():
    found = program.run(program.list_names)
    for numbers in NUMBERS.values():
        for kind, names in numbers["list_names"].items():
            assert set(names) <= set(found[kind])
