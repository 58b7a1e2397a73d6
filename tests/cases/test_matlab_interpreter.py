import numpy as np
import pytest

from tdopf_jax._cases.matpower.matlab import arrays, syntax
from tdopf_jax._cases.matpower.matlab.interpreter import run_script
from tdopf_jax._errors import InputError

SQUARE = "a = [1 2; 3 4];"


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("x = 1 + 2 * 3^2 / 6", [[4]]),
        ("x = -2^2 + 2^-1", [[-3.5]]),
        ("x = 2^3^2", [[64]]),
        ("x = [50/3 -50/3, 1 - 2, 1-2 +3]", [[50 / 3, -50 / 3, -1, -1, 3]]),
        ("a = 2; x = [a (3) a(1) (1 -2)]", [[2, 3, 2, -1]]),
        ("x = [135/sqrt(3) sin(acos(0.6))]", [[135 / np.sqrt(3), 0.8]]),
        ("x = [1 2 % one ]\n % 7 7;\n 3 ... rest\n 4]", [[1, 2], [3, 4]]),
        ("x = [1e3 .5 2. 1D2 -Inf]", [[1000, 0.5, 2, 100, -np.inf]]),
        ("x = 1./[2 4].^2", [[0.25, 0.0625]]),
        ("x = (7:-3:0)'", [[7], [4], [1]]),
        ("x = 1;\n%{\nx = 2;\n%}\nx = x + 5", [[6]]),
        ("x = 1; return; x = 2", [[1]]),
        ("if 0, x = 1; elseif 2 > 1 && ~0, x = 2; else, x = 3; end", [[2]]),
        ("x = 1; if false\n x = missing(2);\n end", [[1]]),
        (SQUARE + "x = a(end, :) + a(2)", [[6, 7]]),
        (SQUARE + "x = a; x(:, 1) = 0; x = x + a", [[1, 4], [3, 8]]),
        (SQUARE + "a(end + 1, :) = [5 6]; a(1, :) = []; x = a", [[3, 4], [5, 6]]),
        (SQUARE + "a(a(:, 1) > 2, 2) = 9; a(a == 1) = 0; x = a", [[0, 2], [3, 9]]),
        (SQUARE + "x = [find(a > 1 & a < 4)' size(a, 1) max(a)]", [[2, 3, 2, 3, 4]]),
        (SQUARE + "x = [a ones(2, 1); zeros(1, 3)]", [[1, 2, 1], [3, 4, 1], [0, 0, 0]]),
        ("a = [5 6]; m = a > 5; m(1) = true; x = a(m)", [[5, 6]]),
        ("define_constants; x = [PD ANGMIN PF APF NCOST]", [[3, 12, 14, 21, 4]]),
        ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, x] = idx_brch", [[14]]),
        ("function x = f\nx = round(-2.5);\nend\n", [[-3]]),
    ],
)
def test_script_gives_what_matlab_gives(script, expected):
    value = np.atleast_2d(run_script(script, "f.m").variables["x"])
    assert value.shape == np.shape(expected)
    np.testing.assert_allclose(value, expected, rtol=1e-14)


def test_a_long_table_reads_the_same_with_and_without_an_expression():
    rows = "".join(f"  {k} -{k}.5, 1e-{k % 9}; % row [{k}]\n" for k in range(60))
    plain = run_script(f"\nx = [\n{rows} 1 2 3]", "f.m")
    mixed = run_script(f"\nx = [\n{rows} 1 2 6/2]", "f.m")
    np.testing.assert_array_equal(plain.variables["x"], mixed.variables["x"])
    assert plain.row_lines["x"] == mixed.row_lines["x"] == list(range(3, 64))


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("for k = 1:3", "not understood"),
        ("system('ls')", "not understood"),
        ("x = eval('1')", "'eval' is neither"),
        ("x = [1 2; 3 4; 5]", "1 entries where the others have 2"),
        ("x = [1 2] * [3; 4]", "matrix algebra"),
        ("x = [1 2] + [3 4 5]", "do not agree"),
        ("x = a(3)", "index 3"),
        ("x = [1 2", "no closing"),
        ("x = [1.2.3]", "expected a space"),
        ("x = 'text' + 1", "a number"),
        ("if 1", "no `end`"),
        ("end", "not understood"),
        ("x = " + "(" * 500 + "1" + ")" * 500, "nested deeper"),
        ("x = " + "[" * 500 + "1" + "]" * 500, "nested deeper"),
        ("if 1, " * 500, "nested deeper"),
        ("x = a" + ".b" * 500, "nested deeper"),
        ("x = 1" + "+1" * 5000, "too long"),
        ("x = zeros(1e6, 1e6)", "limit of 20,000,000"),
        ("x = 1:1e300", "limit of 20,000,000"),
        ("x = (1:1e5)' + (1:1e5)", "limit of 20,000,000"),
        ("a(1e6, 1e6) = 1", "limit of 20,000,000"),
        ("k = ones(1, 1e5); x = a(k, k)", "limit of 20,000,000"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_run_is_an_error_on_its_line(statement, reason):
    with pytest.raises(InputError, match=f"f.m: line 3: .*{reason}"):
        run_script(f"a = 1;\n% comment\n{statement}", "f.m")


def test_many_small_steps_meet_the_limits_for_the_whole_file(monkeypatch):
    script = "x = ones(10, 10);" + "x = x + 1;" * 100
    monkeypatch.setattr(arrays, "MAX_BUILT", 5000)
    with pytest.raises(InputError, match="numbers in all"):
        run_script(script, "f.m")
    monkeypatch.setattr(syntax, "MAX_TERMS", 100)
    with pytest.raises(InputError, match="100 terms"):
        run_script(script, "f.m")
    with pytest.raises(InputError, match="more lines or rows"):
        run_script("x = [" + "1;" * 2_000_001 + "]", "f.m")
