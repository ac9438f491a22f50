import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from gkrls_causal import InputError, plots
from gkrls_causal.inference.effects import RatioEstimates
from gkrls_causal.results import canvas
from tests.results.drawn import (
    HOSTILE,
    assert_curve,
    assert_points,
    curves,
    estimates,
    guides,
    legend,
    rendered_text,
    rows,
)


def test_points_are_the_table_from_the_top_down():
    result = estimates("abc", level=0.9, df=5)
    ax = result.plot()
    assert_points(ax, 0, result.tidy())
    assert rows(ax) == ["a", "b", "c"] and ax.yaxis_inverted()
    assert "90%" in ax.get_xlabel()
    assert guides(ax, vertical=True) == [0]


def test_a_ratio_is_drawn_against_one_with_its_lopsided_interval():
    result = RatioEstimates(terms=("d",), values=np.array([1.5]), covariance=np.array([[0.2]]))
    assert_points(ax := result.plot(), 0, result.tidy())
    assert guides(ax, vertical=True) == [1]
    with pytest.raises(InputError, match="ratios with differences"):
        plots.estimates([result, estimates("a")])


def test_a_distant_zero_does_not_squash_the_intervals():
    assert estimates("ab", values=np.array([1000.0, 1001])).plot().get_xlim()[0] > 990


def test_curves_are_split_by_term_and_second_variable_and_sorted_along_the_longest():
    grid = {"female": [0, 0, 0, 1, 1, 1] * 2, "age": [60, 20, 40] * 4}
    result = estimates("a" * 6 + "b" * 6, grid=grid)
    ax = result.plot()
    for number, (_, part) in enumerate(result.tidy().groupby(["term", "female"])):
        assert_curve(ax, number, [20, 40, 60], part.sort_values("age"))
    assert legend(ax) == ["a, female = 0", "a, female = 1", "b, female = 0", "b, female = 1"]
    assert ax.get_xlabel() == "age"


def test_numbered_classes_are_never_the_axis():
    grid = {"x": np.repeat([1, 2, 3], 4).tolist(), "outcome": [1, 2, 3, 4] * 3}
    ax = estimates("p" * 12, grid=grid).plot()
    assert ax.get_xlabel() == "x" and len(curves(ax)) == 4


@pytest.mark.parametrize(
    ("grid", "names"),
    [
        ({"g": ["u", "v", "w"]}, ["g = u", "g = v", "g = w"]),
        ({"x": [0.1 + 0.2, 1.0]}, ["x = 0.3", "x = 1"]),
        ({"x": [1, 2, 3], "z": [5, 4, 9]}, ["x = 1, z = 5", "x = 2, z = 4", "x = 3, z = 9"]),
    ],
)
def test_labels_pairs_and_scattered_points_are_not_joined_by_a_line(grid, names):
    result = estimates("p" * len(names), grid=grid)
    assert_points(ax := result.plot(), 0, result.tidy())
    assert rows(ax) == names and not curves(ax)


def test_twelve_curves_differ_without_colour_and_more_are_refused():
    def crossed(n):
        grid = {"x": [1, 2, 3] * n, "g": [f"g{k}" for k in range(n) for _ in range(3)]}
        return estimates("p" * 3 * n, grid=grid)

    assert len({line.get_marker() for line in curves(crossed(12).plot())}) == 12
    with pytest.raises(InputError, match="13 curves"):
        crossed(13).plot()


def test_a_second_curve_on_the_same_axes_takes_another_style_and_opens_no_figure():
    result, ax = estimates("ppp", grid={"x": [1, 2, 3]}), Figure().add_subplot()
    assert result.plot(ax) is result.plot(ax=ax) is ax
    assert len({line.get_linestyle() for line in curves(ax)}) == 2
    assert not pyplot.get_fignums()


def test_methods_with_one_estimate_each_get_a_row_each():
    results = {"one": estimates("d"), "two": estimates(["treat"], values=np.array([0.5]))}
    ax = plots.estimates(results, level=0.8, reference={"Truth": 0.25})
    assert rows(ax) == ["one", "two"]
    assert ax.lines[0].get_xdata().tolist() == [-0.9, 0.5]
    assert [tuple(x[:, 0]) for x in ax.collections[0].get_segments()] == [
        result.conf_int(0.8) for result in results.values()
    ]
    assert guides(ax, vertical=True) == [0, 0.25]


def test_methods_are_matched_by_term_and_not_by_position():
    first, second = estimates("abc"), estimates("ca")
    ax = plots.estimates({"first": first, "second": second})
    assert_points(ax, 0, first.tidy())
    assert_points(ax, 1, second.tidy(), positions=[2, 0])
    assert legend(ax) == ["first", "second"]


def test_methods_on_one_grid_variable_are_curves():
    first, second = estimates("ppp", grid={"x": [1, 2, 3]}), estimates("pppp", grid={"x": [0, 2, 4, 6]})
    ax = plots.estimates({"first": first, "second": second}, reference={"Truth": 1.5})
    assert_curve(ax, 1, [0, 2, 4, 6], second.tidy())
    assert guides(ax, vertical=False) == [0, 1.5]


@pytest.mark.parametrize("parse_math", [True, False])
@pytest.mark.parametrize("name", HOSTILE)
def test_names_are_drawn_literally(name, parse_math):
    with matplotlib.rc_context({"text.parse_math": parse_math}):
        points = plots.estimates({name: estimates([name, "b"]), "c": estimates("b")}, reference={name: 1})
        assert rendered_text(points).count(name) == 3
        assert rendered_text(estimates("ppp", grid={name: [1, 2, 3]}, title=name).plot()).count(name) == 2


def test_names_are_escaped_for_latex_when_matplotlib_uses_it():
    with matplotlib.rc_context({"text.usetex": True}):
        assert canvas.literal("a_b $5 10%") == r"a\_b \$5 10\%"


def test_an_array_of_axes_is_refused():
    with pytest.raises(InputError, match="ax must be one matplotlib Axes"):
        estimates("a").plot(Figure().subplots(1, 2))
