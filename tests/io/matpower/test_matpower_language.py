"""The MATLAB subset: what it computes, what it refuses, and its limits."""

import math
import re

import numpy as np
import pytest

from opfrelax import InputError
from opfrelax.io.matpower import limits
from opfrelax.io.matpower.interpreter import run
from opfrelax.io.matpower.parser import parse

M = "x = [1 2 3; 4 5 6]; "


def variables(source):
    with np.errstate(all="ignore"):
        return run(parse(source))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [50/3 -50/3]", [[50 / 3, -50 / 3]]),
        ("x = [1 - 2]", [[-1]]),
        ("x = [1-2 1- 2]", [[-1, -1]]),
        ("x = [1 -2 +3]", [[1, -2, 3]]),
        ("x = [1 - 2;\n3 - 5;\n]", [[-1], [-2]]),
        ("x = [1 -2;\n3 -5;\n]", [[1, -2], [3, -5]]),
        ("x = [(1 -2) 3]", [[-1, 3]]),
        ("a = [7 8]; x = [a (1) a(2)]", [[7, 8, 1, 8]]),
        ("x = [1,2,\n3 ,\t4,;]", [[1, 2], [3, 4]]),
        ("x = [1 2; % it's [odd]; 9\n\n% 7 7;\n3 4 % too\n]", [[1, 2], [3, 4]]),
        ("x = [1 ... more\n2;\n3 ...\n% between\n4]", [[1, 2], [3, 4]]),
        ("x = [1...\n2]", [[1, 2]]),
        ("x = [1 2;\n3 8/2;\n5 6;\n]", [[1, 2], [3, 4], [5, 6]]),
        ("x = [1 2;\n%{\n3 4;\n  %{\n%}\n5 6;\n%}\n7 8]", [[1, 2], [7, 8]]),
        ("x = 1; %{\nx = 2;\n%}", [[2]]),
        ("x = [.5 5. 1e3 1.E-1 1d2 -Inf inf]", [[0.5, 5, 1e3, 0.1, 100, -math.inf, math.inf]]),
        ("x = [.5 5. 1e3 1.E-1 -Inf inf;]", [[0.5, 5, 1e3, 0.1, -math.inf, math.inf]]),
        ("x = [1\xa02]", [[1, 2]]),
        ("x = [-2^2 2^-1 2^3^2 1+2*3 8/4/2 1-2-3]", [[-4, 0.5, 64, 7, 1, -4]]),
        ("x = 2./[1 4] .* [3 2].^2", [[18, 2]]),
        ("x = [1 2]' + [10 20]", [[11, 21], [12, 22]]),
        ("a = [1 2]; x = [a' a.']", [[1, 1], [2, 2]]),
        ("x = [1:3 5:-2:1 3:1 1+1:3]", [[1, 2, 3, 5, 3, 1, 2, 3]]),
        ("x = numel(0:0.1:0.3)", [[4]]),
        ("x = [1 2 3] > 1 & ~[0 0 1] | [1 0 0]", [[1, 1, 0]]),
        ("x = [0 && unknown, 1 || unknown, true + true]", [[0, 1, 2]]),
        ("x = [sqrt(9) round(2.5) round(-0.5) max(1, 2) min([4 3])]", [[3, 3, -1, 2, 3]]),
        ("x = sin(acos(0.6))", [[0.8]]),
        (M + "x = [size(x) size(x, 2) sum(x) sum(x, 2)']", [[2, 3, 3, 5, 7, 9, 6, 15]]),
        ("x = [zeros(1, 2) ones(1); repmat(2, 1, 3)]", [[0, 0, 1], [2, 2, 2]]),
        (M + "x = x(end, [1 end-1])", [[4, 5]]),
        (M + "x = x(:)'", [[1, 4, 2, 5, 3, 6]]),
        (M + "x = x([2 3])", [[4, 2]]),
        (M + "x = x(x > 2)", [[4], [5], [3], [6]]),
        (M + "x = x(min(end, 9), find([0 1 1]))", [[5, 6]]),
        (M + "x(:, 2:3) = x(:, 2:3) / 2", [[1, 1, 1.5], [4, 2.5, 3]]),
        (M + "x(x(:, 1) == 4, 2) = 0", [[1, 2, 3], [4, 0, 6]]),
        (M + "x(:, 1) = [8 9]; x(4) = 0", [[8, 2, 3], [9, 0, 6]]),
        (M + "x(end+1, 2) = 7", [[1, 2, 3], [4, 5, 6], [0, 7, 0]]),
        (M + "x(1, :) = []; x(:, 2) = []", [[4, 6]]),
        (M + "y = x; y(1) = 0; z = x'; z(2) = 0", [[1, 2, 3], [4, 5, 6]]),
        ("x(2, :) = [1 2]", [[0, 0], [1, 2]]),
        ("x = [1 2] > 1; x(1) = 5", [[5, 1]]),
        ("s = struct('a', 1); t = s; t.a(1) = 2; t.b.if = 3; x = [s.a t.a t.b.if]", [[1, 2, 3]]),
        ("c = {'a%';\n'it''s }', \"b\"; 1 [2 3]}; x = isempty(c);", [[0]]),
        ("define_constants; x = [PD ANGMIN PC1 NCOST REF]", [[3, 12, 11, 4, 3]]),
        ("[~, ~, R, ~, ...\n A] = idx_bus; x = [R A]", [[3, 1]]),
        ("[a b c d e f g h i j k x] = idx_brch;", [[14]]),
        ("[a b c d e f g h i j x] = idx_gen();", [[22]]),
        ("x = 1; if 0\n x = unknown(3);\nend", [[1]]),
        ("if [1 0], x = 1; elseif 2 > 1, x = 2; else x = 3; end", [[2]]),
        ("if [], x = 1; else if 1, x = 4; end, end", [[4]]),
        ("function x = f()\nx = 1;\nif 1, return; end\nx = 2;\nend\n", [[1]]),
        pytest.param("x = " + "1+" * 3000 + "-" * 3000 + "1", [[3001]], id="long"),
    ],
)
def test_evaluates(source, expected):
    value = variables(source)["x"]
    assert value.shape == np.shape(expected)
    np.testing.assert_allclose(value.astype(float), expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("for k = 1:3\nend", "starts with 'for'"),
        ("disp(3)", "starts with 'disp'"),
        ("clear all", "starts with 'clear'"),
        ("x += 1", "starts with 'x'"),
        ("function y = g()", "starts with 'function'"),
        ("end", "starts with 'end'"),
        ("x = loadcase('other')", "'loadcase' is neither"),
        ("[a, b] = size(3)", "not 'size'"),
        ("x = sqrt(1, 2)", "sqrt with 2 arguments"),
        ("x = sqrt(-1)", "not a real number"),
        ("x = (-8)^(1/3)", "complex"),
        ("x = 2^-1^2", "put brackets"),
        ("x = [1 2i]", "unexpected 'i'"),
        ("x = [1 2.5.5]", "unexpected '.5'"),
        ("x = [1,,2;]", "unexpected ','"),
        ("x = 1 2", "unexpected '2'"),
        ("x = [1 2] * [3; 4]", "matrix algebra"),
        ("x = [1 2] + [1 2 3]", "do not agree"),
        ("x = 'a' + 1", "found text"),
        ("x = end", "only in the subscripts"),
        (M + "x = x(3, 1)", "outside a 2×3"),
        (M + "x(0, 1) = 1", "subscript 0"),
        (M + "x(1.5, 1) = 1", "subscript 1.5"),
        (M + "x(:, :) = x'", "cannot put a 3×2"),
        (M + "x(1, 1) = []", "whole rows"),
        (M + "x.a = 1", "not a struct"),
        ("if NaN, end", "NaN"),
        ("x = 'open", "never closed"),
        ("x = [1 2;\n3 4;", "cut off"),
        ("if 1\nx = 1;", "cut off"),
        ("%{\nx = 1", "block comment"),
        ("x = 1:1e15", "limit"),
        ("x = 1:Inf", "limit"),
        ("x = zeros(1e6)", "limit"),
        ("x(1e6, 1e6) = 1", "limit"),
        ("x = (1:1e5)' + (1:1e5)", "limit"),
        ("k = ones(1, 1e5); x = k(k, k)", "limit"),
        ("x = " + "(" * 40 + "1" + ")" * 40, "limit"),
        pytest.param("if 1, " * 500, "limit", id="deep-if"),
        pytest.param("s.a = 1; " + "s.a = s; " * 40, "limit", id="deep-struct"),
    ],
)
def test_refuses_with_line_and_cause(source, message):
    with pytest.raises(InputError, match=f"^line 5: .*{re.escape(message)}"):
        variables("first = [1 ...\n2];\n%{\n%}\n" + source)


@pytest.mark.parametrize("last", ["5;", "10/2;", "5"])
def test_short_row_is_named_by_line(last):
    with pytest.raises(InputError, match=r"^line 4: a row of 1 columns follows rows of 2"):
        variables(f"x = [\n1 2; % note\n3 4;\n{last}]")


def test_token_limit_spares_plain_rows(monkeypatch):
    monkeypatch.setattr(limits, "MOST_TOKENS", 100)
    names = "c = {\n" + "'name';\n" * 1000 + "};\n"
    assert variables(names + "x = [\n" + "1 2.5; % a\n" * 1000 + "];")["x"].shape == (1000, 2)
    with pytest.raises(InputError, match="limit of 100 tokens"):
        variables("x = 1;" * 100)


@pytest.mark.parametrize("source", ["x = ones(100);" + "x = x + 1;" * 60, "s.a = s; s.b = s;" * 15])
def test_total_work_is_limited(monkeypatch, source):
    monkeypatch.setattr(limits, "MOST_WORK", 10**6)
    with pytest.raises(InputError, match="computes past the limit"):
        variables("s.a = 1;" + source)


def test_deepest_nesting_fits_the_stack():
    depth = limits.MOST_DEPTH
    assert variables("x = " + "0||1&&0|1&1==1:1+0*-1^[" * depth + "1" + "]" * depth)["x"] == 1
