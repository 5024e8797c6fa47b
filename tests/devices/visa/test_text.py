"""Commands from templates, and numbers from replies."""

import numpy as np
import pytest

from gm_bluesky.devices.visa.text import Replies, Template, numbers


@pytest.mark.parametrize(
    ("template", "value", "command"),
    [
        ("VOLT {value},(@{channel})", 37.5, "VOLT 37.5,(@2)"),
        ("CURR {value}", 1.25e-5, "CURR 0.0000125"),
        ("SHUT {value}", 1.0, "SHUT 1"),
        ("{{{channel}}}={value:.2f}", -0.001, "{2}=0.00"),
        ("D{value:05d}", 99.6, "D00100"),
    ],
)
def test_a_value_is_written_as_a_plain_number(template, value, command):
    template = Template(template)
    assert template.fill("2", template.spell(value, -1000, 1000)) == command


@pytest.mark.parametrize("spec", ["", ":d", ":.1f", ":.3e", ":.4g"])
def test_rounding_never_passes_a_limit_and_stays_near(spec):
    template, rng = Template(f"{{value{spec}}}"), np.random.default_rng(0)
    for low, high in [
        (0.04, 74.99999999),
        *np.sort(rng.uniform(-90, 90, (30, 2))) + np.array([0, 3]),
    ]:
        for value in (low, high):
            sent = float(template.spell(value, low, high))
            assert low <= sent <= high and abs(sent - value) < (1 if spec else 1e-4)


@pytest.mark.parametrize(
    "text", ["{value.__class__}", "{value!r}", "{0}", "{}", "{value:>{channel}}", "{value", "A\nB"]
)
def test_a_template_holds_nothing_else(text):
    with pytest.raises(ValueError, match=r"brace|format|one line"):
        Template(text)


@pytest.mark.parametrize(
    ("reply", "values"),
    [
        ("*[  24.8]", [24.8]),
        ("+1.5E-03,-2;.5", [0.0015, -2, 0.5]),
        ("9.9E37,-9.90000000E+37,9.91E37,INF", [np.inf, -np.inf, np.nan, np.inf]),
        ("ON", [1]),
    ],
)
def test_replies_are_read(reply, values):
    np.testing.assert_array_equal([number.value for number in numbers(reply)], values)


@pytest.mark.parametrize("reply", ["1.5 mW", '-113,"Undefined header"', "E5", "READ1?", "1 2", ""])
def test_a_number_among_other_text_is_not_guessed(reply):
    with pytest.raises(ValueError, match="not a number"):
        numbers(reply)


def test_a_form_finds_the_number_and_checks_the_rest():
    form = Template("CH{channel} {value} W")
    assert numbers("ch12  +2.50W", form, "12") == [(2.5, 0.01)]
    for reply in ("CH12 2.5 mW", "CH3 2.5 W"):
        with pytest.raises(ValueError, match="does not match"):
            numbers(reply, form, "12")


@pytest.mark.parametrize(
    ("reply", "keys", "values"),
    [
        ("-2.0,1.5E-3,OK", {"form": "{_},{value},{_}"}, [0.0015]),
        ("12 34 56", {"form": "{_} {value} {_}"}, [34]),
        ("2026-01-01 10:00:01;7", {"form": "{_};{value}"}, [7]),
        ("1,5E-03", {}, [0.0015]),
        ("1,5E-03,-2,5E-03", {}, [0.0015, -0.0025]),
        ("1,5;2,25", {}, [1.5, 2.25]),
        ("-2,0;1,5 W", {"form": "{_};{value} W", "decimal": ","}, [1.5]),
        ("1.234,5", {"decimal": ","}, [1234.5]),
        ("1,234,567", {"decimal": "."}, [1234567]),
        ("12,500", {"checked": True}, [12.5]),
        ("1.5,TRIP", {"checked": True}, [1.5, np.nan]),
        ("OVER,-OL,+9.99999E+37", {}, [np.inf, -np.inf, np.inf]),
    ],
)
def test_fields_local_formats_and_overloads(reply, keys, values):
    found = Replies(**{"form": None, "decimal": None, "checked": False} | keys)
    np.testing.assert_array_equal([n.value for n in found.read(reply, "", len(values))], values)


@pytest.mark.parametrize(
    ("reply", "count", "checked", "told"),
    [
        ("0,25", 1, False, 'decimal = ",".*reply = "{_},{value}"'),
        ("1.5,TRIP", 2, False, "not a number"),
        ('-113,"Undefined header"', 2, True, "not a number"),
    ],
)
def test_what_could_mean_two_things_is_not_guessed(reply, count, checked, told):
    with pytest.raises(ValueError, match=told):
        Replies(None, None, checked=checked).read(reply, "", count)
