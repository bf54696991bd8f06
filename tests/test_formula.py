import numpy as np
import pytest

from taichi_cmm import InputError
from taichi_cmm.inputs.formula import Formula

X, Y = 0.7, -1.3


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 + 1", 2 * X**2 + 1),
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        (" COS(X) +\n Sin(2*π*y)", np.cos(X) + np.sin(2 * np.pi * Y)),
        ("x² − 3·y × PI", X**2 - 3 * Y * np.pi),
        ("3", 3),
        ("1e-3/e", 1e-3 / np.e),
        ("(0 < x < 1) + (y > 0 or not x > 1) - (x > 0 and y > 0)", 2),
        ("-(x > 0)", -1),
        ("where(y < 0, max(x, 2), 0) + step(x)", 3),
    ],
)
def test_formulas_mean_what_they_say(text, value):
    assert Formula(text, "f")(X, Y) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "only numbers"),
        ("x.real", "only numbers"),
        ("[x][0]", "only numbers"),
        ("(lambda: 1)()", "only numbers"),
        ("'text'", "only numbers"),
        ("open(1)", "unknown function"),
        ("coss(x)", "Did you mean 'cos'"),
        ("t", "unknown name 't'"),
        ("2x", r"with \*"),
        ("", "not a formula"),
        ("0,5*x", "decimals take a point"),
        ("sin(x, y)", "1 argument"),
        ("1j*x", "complex"),
        ("9^9^9^9", "overflows"),
        ("9" * 400, "overflows"),
        ("0x" + "f" * 3900, "overflows"),
        ("1/0", "undefined"),
        ("x+" * 3000 + "x", "4000 characters"),
        ("(" * 50 + "x" + ")" * 50, "32 deep"),
        ("-" * 3000 + "x", "200 deep"),
        ("x^" * 1500 + "x", "200 deep"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Formula(text, "f")


def test_random_text_is_a_formula_or_an_input_error():
    random, accepted = np.random.default_rng(0), 0
    tokens = [
        "x",
        "y",
        "2",
        "0",
        ".5",
        "pi",
        "+",
        "-",
        "*",
        "/",
        "^",
        "(",
        ")",
        "sin(",
        ",",
        "<",
        "\0",
    ]
    for _ in range(3000):
        try:
            formula = Formula("".join(random.choice(tokens, random.integers(1, 7))), "f")
        except InputError:
            continue
        accepted += np.asarray(formula(X, Y)).dtype == float
    assert accepted > 100
