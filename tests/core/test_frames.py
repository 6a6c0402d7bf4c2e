"""Columns and frames of pandas and Polars give what arrays give."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import ufl
from dolfinx import fem, mesh

import pdeflow as pf
from pdeflow.core.arrays import as_floats
from pdeflow.errors import ProblemWarning

from cases import WORLD, state_and_test
from harness import python, succeeded

GAPPY = [3, None, 1]
DECIMALS = [Decimal(3), None, Decimal("1.0")]


@pytest.mark.parametrize(
    "column",
    [
        *(pd.Series(GAPPY, [2, 0, 7], dtype) for dtype in ("float32", "Int64", "Float64", object)),
        *(
            pd.Series(GAPPY, dtype=dtype)
            for dtype in ("category", "int8[pyarrow]", "Sparse[float]")
        ),
        pd.Series([3, pd.NA, 1]),
        pd.Series(DECIMALS),
        pd.Series(DECIMALS, dtype=pd.ArrowDtype(pa.decimal128(4, 1))),
        pd.Series(["3", None, "1"], dtype="string"),
        pd.Index(GAPPY, dtype="Int64"),
        pd.array(GAPPY),
        pd.array(GAPPY).tolist(),
        pd.array(GAPPY).to_numpy(dtype=object),
        np.ma.masked_equal([3, -999, 1], -999),
        np.ma.masked_equal(["3", "ND", "1"], "ND"),
        *(pl.Series(GAPPY, dtype=dtype) for dtype in (pl.UInt8, pl.Int128, pl.Float32, pl.Object)),
        pl.Series(DECIMALS),
        pl.Series(["3", None, "1"], dtype=pl.Categorical),
    ],
    ids=lambda column: f"{type(column).__module__} {getattr(column, 'dtype', '')}",
)
def test_missing_values_become_nan(column):
    np.testing.assert_array_equal(as_floats(column, "x"), [3, np.nan, 1], strict=True)
    np.testing.assert_array_equal(as_floats([column, column], "x"), [[3, np.nan, 1]] * 2)


@pytest.mark.parametrize("make", [lambda table: pd.DataFrame(table).convert_dtypes(), pl.DataFrame])
def test_a_frame_with_columns_of_several_types(make):
    frame = make({"n": GAPPY, "flag": [True, False, None], "exact": DECIMALS})
    expected = [[3, 1, 3], [np.nan, 0, np.nan], [1, np.nan, 1]]
    np.testing.assert_array_equal(as_floats(frame, "x"), expected)
    np.testing.assert_array_equal(as_floats(frame.to_numpy(), "x"), expected)


def test_columns_of_one_name_and_columns_of_lists():
    rows = [[1.0, 2.0], [3.0, 4.0]]
    wide = pl.Series(rows).cast(pl.List(pl.Int128))
    for frame in (pd.DataFrame(rows, columns=["a", "a"]), pd.Series(rows), pl.Series(rows), wide):
        assert as_floats(frame, "x").tolist() == rows


def test_the_result_is_a_copy_that_can_be_written():
    for column in (pd.Series([1.0, 2.0]), pl.Series([1.0, 2.0])):
        as_floats(column, "x")[0] = 5
        assert column[0] == 1


DATES = np.array(["2024-03-31T00:30", "NaT", "2024-03-31T01:30"], "datetime64[us]")
DURATIONS = DATES - DATES[0]
IN_BERLIN = pd.Series(DATES).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")


@pytest.mark.parametrize(
    ("column", "array"),
    [
        (DATES, DATES),
        (pd.Series(DATES), DATES),
        (IN_BERLIN, DATES),
        (pd.Index(IN_BERLIN), DATES),
        (IN_BERLIN.convert_dtypes(dtype_backend="pyarrow"), DATES),
        (pl.Series(DATES), DATES),
        (pl.from_pandas(IN_BERLIN), DATES),
        (pd.Series(DURATIONS), DURATIONS),
        (pd.Series(DURATIONS).astype("duration[us][pyarrow]"), DURATIONS),
        (pl.Series(DURATIONS), DURATIONS),
        (np.ma.array(DURATIONS), DURATIONS),
    ],
)
def test_times_count_in_their_own_unit_with_a_warning(column, array):
    with pytest.warns(ProblemWarning, match=r"64\[us\], and are taken as numbers in that unit"):
        numbers = as_floats(column, "times")
    first = array[0].astype(float)
    np.testing.assert_array_equal(numbers, [first, np.nan, first + 3600e6])


def test_days_that_arrow_holds():
    days = pd.Series([datetime.date(1970, 1, 3), None], dtype="date32[pyarrow]")
    for column in (days, days.array, pd.Index(days)):
        with pytest.warns(ProblemWarning, match=r"datetime64\[D\]"):
            np.testing.assert_array_equal(as_floats(column, "times"), [2, np.nan])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.Series([1, "ND"], name="c"), "row 2 of the column 'c' has 'ND'; replace text"),
        (pd.DataFrame({"a": [1], "b": pd.Categorical(["wild"])}), "row 1 of the column 'b'"),
        (pl.DataFrame({"a": [1], "b": ["wild"]}), "row 1 of the column 'b' has 'wild'"),
        (pl.Series([datetime.time(9)]), "convert times to numbers"),
        (pd.Timestamp("2024-01-01"), "not a Timestamp; convert times"),
        (pd.Series([np.timedelta64(1, "ns")], dtype=object), "convert times to numbers"),
        (pd.Series(["1_2"]), "has '1_2'; replace text"),
        (np.ma.array([1j]), "not complex"),
        ([10**400], "too large"),
        (pd.Series([1j]), "not complex"),
        (pd.Series([[1], [1, 2]]), "must be numbers"),
        (pl.LazyFrame({"a": [1]}), r"collect\(\) first"),
        (pl.col("a"), "not a Expr"),
        (pd.DataFrame(), "must be numbers"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_what_is_no_number_is_named(given, message):
    with pytest.raises(pf.InputError, match=message):
        as_floats(given, "the data")


def with_pandas(values):
    """Nullable numbers, under labels that are their positions in reverse."""
    kind = pd.Series if np.ndim(values) == 1 else pd.DataFrame
    return kind(values, index=range(len(values))[::-1]).convert_dtypes()


def with_polars(values):
    array = np.array(values)
    frame = pl.Series(array) if array.ndim == 1 else pl.DataFrame(array, orient="row")
    return frame.fill_nan(None) if array.dtype == float else frame


def in_one_column(values):
    return pd.DataFrame(with_pandas(values))


LIBRARIES = pytest.mark.parametrize("wrap", [with_pandas, with_polars])


def assert_same(compute, wrap):
    np.testing.assert_equal(compute(wrap), compute(np.array))


def decay(wrap, points=2, **options):
    """Two species that decay at the rates k, in several experiments."""
    point = pf.point_mesh(WORLD, points)
    x = fem.Function(fem.functionspace(point, ("DG", 0, (2,))))
    k = pf.Parameter(
        point,
        "k",
        wrap([0.5, 1.5]),
        bounds=(wrap([0.1, 0.2]), wrap([3.0, 4.0])),
        prior=(wrap([1.0, 2.0]), wrap([5.0, 6.0])),
    )
    return point, x, k, pf.ODE(-ufl.elem_mult(k, x), x, **options)


def observed_decay(wrap):
    point, x, k, model = decay(wrap, initial=wrap([[1.0, 2.0], [3.0, 4.0]]))
    observation = pf.Observation(
        model,
        pf.per_experiment(point, wrap([1.0, 1.1])) * x,
        times=wrap([0.5, 1.0, 2.0]),
        experiment=wrap([1, 0, 0]),
        data=wrap([[2.3, 2.1], [0.6, np.nan], [0.4, 0.1]]),
        noise=pf.Normal(wrap([[0.1, 0.2], [0.3, np.nan], [0.2, 0.1]])),
        weights=wrap([1.0, 2.0, 3.0]),
        censored=wrap([0, 0, -1]),
    )
    wall = pf.barrier(k, lower=wrap([0.2, 0.3]), upper=wrap([2.0, 3.0]))
    return pf.Problem(observation, pf.Cost((x[0] + wall) * ufl.dx, model, when=wrap([0.2, 0.7])))


@LIBRARIES
def test_an_ode_with_its_parameters_and_terms(wrap):
    def compute(wrap):
        problem = observed_decay(wrap)
        values = {"k": wrap([0.7, 1.2])}
        return problem.value(values), problem.gradient(values), problem.predict(values)

    assert_same(compute, wrap)


@LIBRARIES
def test_a_saved_fit(wrap, tmp_path):
    def compute(wrap):
        out = tmp_path / wrap.__name__
        fit = pf.estimate(
            lambda comm, offsets: observed_decay(wrap),
            pf.GaussNewton(),
            horizons=wrap([0.8, 1.5]),
            settings={"offsets": wrap(np.arange(100.0))},
            out=out,
            progress=False,
        )
        assert fit.converged
        saved = pf.load(out)
        assert saved.settings["horizons"] == [0.8, 1.5]
        return saved.values, saved.stderr, saved.settings

    assert_same(compute, wrap)


@LIBRARIES
def test_fixed_values_and_the_names_to_profile(wrap):
    point, x, _, model = decay(wrap, points=1, initial=wrap([1.0, 2.0]))
    gain = pf.Parameter(point, "gain", 1.0)
    noise = pf.Normal(0.1)
    problem = pf.Problem(pf.Observation(model, gain * x, times=1, data=[[1, 1]], noise=noise))
    fit = pf.estimate(problem, pf.GaussNewton(), fix={"k": wrap([1.0, 2.0])}, progress=False)
    assert fit.values["k"].tolist() == [1, 2]
    assert list(pf.profile(problem, fit, wrap(["gain"]), progress=False)) == ["gain"]


@pytest.mark.parametrize("wrap", [with_pandas, with_polars, in_one_column])
def test_inputs_and_times(wrap):
    def compute(wrap):
        point = pf.point_mesh(WORLD, 2)
        x = fem.Function(fem.functionspace(point, ("DG", 0)))
        feed = pf.Input(point, wrap([0.0, 1.0, 3.0]), wrap([2.0, 5.0, 1.0]))
        dose = fem.Constant(point, 0.0)
        rate = pf.Parameter(point, "rate", 0.5)
        models = [
            pf.ODE(feed - rate * x, x, initial=wrap([1.0, 2.0])),
            pf.Recurrence(rate * x + dose, x, 0.0, {dose: wrap([1.0, 4.0])}),
            pf.Recurrence(rate * x + dose, x, 0.0, {dose: [wrap([1.0, 4.0]), wrap([2, 3, 5])]}),
        ]
        rows = {"times": wrap([1.0, 2.0]), "experiment": wrap([1, 0])}
        return [pf.Problem(pf.Observation(model, x, **rows)).predict() for model in models]

    assert_same(compute, wrap)


@LIBRARIES
def test_places_fields_and_boundary_values(wrap):
    def compute(wrap):
        square = mesh.create_unit_square(WORLD, 1, 1)
        u, v = state_and_test(square)
        V = u.function_space
        source = pf.Field(V, "source", wrap([1.0, 2.0, 3.0, 4.0]), (wrap([0.0] * 4), None))
        left = mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 0.5)
        F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx
        model = pf.Steady(F, u, bcs=pf.Dirichlet(V, 1.0, wrap(left)))
        places = wrap([[0.3, 0.4], [0.6, 0.7]])
        problem = pf.Problem(
            pf.Observation(model, u, pf.Points(places), data=wrap([[1.0], [2.0]])),
            pf.Observation(model, u, pf.Pixels(places, wrap([0.1, 0.2])), data=wrap([1.0, 2.0])),
        )
        return problem.value(), problem.value({"source": wrap([4.0, 1.0, 2.0, 0.5])})

    assert_same(compute, wrap)


@LIBRARIES
def test_a_pair_of_bounds_as_one_column_or_frame(wrap):
    point = pf.point_mesh(WORLD)

    def bounds(value, given):
        return pf.Parameter(point, "k", value, bounds=wrap(given)).declaration.bounds

    assert bounds(1.0, [0.5, 2.0]) == bounds(1.0, [[0.5, 2.0]]) == ((0.5,), (2.0,))
    pair = ((0.1, 0.2, 0.3), (2.0, 3.0, 4.0))
    assert bounds([1, 1, 1], pair) == bounds([1, 1, 1], np.transpose(pair)) == pair
    with pytest.raises(pf.InputError, match="two rows of this frame or its two columns"):
        bounds([1, 1], [[0.1, 2.0], [3.0, 4.0]])


@LIBRARIES
def test_a_matrix_parameter_keeps_its_rows(wrap):
    matrix = [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]
    assert pf.Parameter(pf.point_mesh(WORLD), "A", wrap(matrix)).value.tolist() == matrix


@pytest.mark.parametrize(
    "censored",
    [
        pd.Series([True, None], dtype="boolean"),
        pd.DataFrame({"below": [True, None]}),
        pl.Series([True, None]),
    ],
)
def test_truth_values_with_gaps_do_not_pass_for_a_side(censored):
    mean = pf.Parameter(pf.point_mesh(WORLD), "mean", 1.0)
    with pytest.raises(pf.InputError, match="on which side"):
        pf.Observation(None, mean, data=[1, np.nan], noise=pf.Normal(1), censored=censored)


@LIBRARIES
def test_the_mask_and_the_place_of_an_image(wrap, tmp_path):
    np.save(tmp_path / "a.npy", [[1, 2], [3, 4]])
    mask = wrap([[1, np.nan], [0, 1]])
    image = pf.read_image(tmp_path / "a.npy", wrap([2, 4]), wrap([10, 20]), mask=mask)
    assert image.values.tolist() == [1, 4]
    assert image.centres.tolist() == [[11, 26], [13, 22]]


def test_a_mask_of_objects_and_what_is_no_mask(tmp_path):
    np.save(tmp_path / "a.npy", [[1, 2], [3, 4]])
    mask = pd.DataFrame({"a": [True, pd.NA], "b": [0, 1]})
    assert pf.read_image(tmp_path / "a.npy", mask=mask).values.tolist() == [1, 4]
    with pytest.raises(pf.InputError, match="not complex"):
        pf.read_image(tmp_path / "a.npy", mask=np.full((2, 2), 1 + 1j))
    with pytest.raises(pf.InputError, match="pixel_size"):
        pf.read_image(tmp_path / "a.npy", pixel_size=10**400)


def test_the_package_imports_neither_library():
    code = "import sys, pdeflow as pf; pf.Points([[0, 1]]), pf.estimate, pf.ODE, pf.read_image\n"
    code += "print({'pandas', 'polars'} & set(sys.modules))"
    assert succeeded(python("-c", code)).strip() == "set()"
