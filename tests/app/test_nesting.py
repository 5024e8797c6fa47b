"""A user's TOML, JSON or YAML file that is nested too deeply is refused, and no other is."""

import tomllib

import pytest

from gm_bluesky import InputError
from gm_bluesky._util.files import parse_json
from gm_bluesky._util.yaml_files import parse_yaml
from gm_bluesky.app.toml_files import read_toml


def read(tmp_path, text):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    return read_toml(tmp_path / "a.toml", 1)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "b = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "#\\"" ', "'\"'\t", "1"])
def test_a_long_key_is_refused_before_it_is_parsed(tmp_path, monkeypatch, form, part):
    monkeypatch.setattr(tomllib, "loads", None)
    text = "note = '''it's\n'''' # \"\n" + form.format(".".join([part] * 5000))
    with pytest.raises(InputError, match="line 3, nests keys or lists over 50 levels"):
        read(tmp_path, text)


def test_many_long_keys_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(tomllib, "loads", None)
    with pytest.raises(InputError, match="over 200,000 dots"):
        read(tmp_path, "".join(f"k{n}{'.a' * 45} = 1\n" for n in range(5000)))


@pytest.mark.parametrize(
    ("start", "end", "times"), [("[", "]", 60), ("[", "]", 5000), (f"{{a{'.a' * 40} = ", "}", 99)]
)
def test_deep_values_in_toml(tmp_path, start, end, times):
    with pytest.raises(InputError, match="over 50 levels"):
        read(tmp_path, f"a = {start * times}1{end * times}")


def test_dots_in_text_comments_and_numbers_are_no_keys(tmp_path):
    dots = "a." * 99
    text = f'# {dots}\na = "\\"{dots}"\nb = """\n""{dots}"""\nc = \'{dots}\'\nd = [{"1.5," * 99}]'
    expected = {"a": f'"{dots}', "b": f'""{dots}', "c": dots, "d": [1.5] * 99}
    assert read(tmp_path, text) == expected


@pytest.mark.parametrize("parse", [parse_json, parse_yaml])
@pytest.mark.parametrize("levels", [51, 900, 50_000])
def test_deep_json_and_yaml(parse, levels):
    with pytest.raises(InputError, match="50 levels"):
        parse("a", '{"a": ' * levels + "1" + "}" * levels)


def test_yaml_that_is_deep_by_its_aliases():
    text = "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(999))
    with pytest.raises(InputError, match="50 levels"):
        parse_yaml("a", text)
