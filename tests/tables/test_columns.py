import io

import click
import numpy as np
import pandas as pd
import pytest
import sympy
from click.testing import CliRunner

from vid2dae.cli.table_options import table_options, take_table_options
from vid2dae.errors import InputError, Vid2daeWarning
from vid2dae.tables import load, read, write_csv
from vid2dae.tables.names import find


def with_headings(swing, headings):
    cells = {n: np.sin((n + 2) * swing.t) for n in range(len(headings))}
    return pd.DataFrame({"t": swing.t, **cells}).set_axis(["t", *headings], axis=1)


@pytest.mark.parametrize(
    ("headings", "names"),
    [
        ("E1|S|I|N|θ|gamma|X1|Y1", "E1 S I N θ gamma X1 Y1"),
        ("lambda|pi|sin|None|q_dot|Symbol", "lambda_ pi_ sin_ None_ q_dot_ Symbol_"),
        ("[A]|A|a b|a_b|a-b", "A_2 A a_b_2 a_b a_b_3"),
        ("2nd|???|__import__('os')|Ca²⁺", "c2nd c3 import_os Ca2"),
        ("Conc (A)|Conc (B)|P(1)|P(2)", "Conc_A Conc_B P_1 P_2"),
        ("Position Y|Position X", "x y"),
        ("red x|red y|blue x|blue y", "x1 y1 x2 y2"),
        ("X|Y|A|B|AX", "X Y A B AX"),
        ("x|y|z|v|w", "x y z v w"),
        ("T_in|T_s|t1|t2|pSTAT|Sec61", "T_in T_s t1 t2 pSTAT Sec61"),
        ("NO|NO2|STAT3|MS|size|mass", "NO NO2 STAT3 MS size mass"),
    ],
)
def test_names_are_safe_and_kept_where_they_already_are(headings, names, swing):
    found = load(with_headings(swing, headings.split("|"))).series.names
    assert found == tuple(names.split())
    symbols = {name: sympy.Symbol(name) for name in found}
    total = sympy.parse_expr(" + ".join(f"2.5*sin(pi*{name})" for name in found), dict(symbols))
    assert total.free_symbols == set(symbols.values())


def test_the_users_spelling_is_kept_and_understood(swing):
    series = load(with_headings(swing, ["[E·S] (µM)", "कोण", "a\x1b[31m b"])).series
    assert list(series.labels.values()) == ["[E·S]", "कोण", "a b"]
    assert series.units == {"E_S": "µM"}
    assert find(series, "[e·s]") == "E_S"
    with pytest.raises(InputError, match="E_S"):
        find(series, "Q")


@pytest.mark.parametrize(
    "heading",
    [
        "frame",
        "Frame No",
        "radius",
        "r",
        "likelihood",
        "area (px²)",
        "vx",
        "X Velocity (m/s)",
        "dx/dt",
        "x_dot",
        "speed",
        "x_err",
        "Unnamed: 0",
        "index",
        "timestamp",
        "status",
    ],
)
def test_columns_that_are_not_states(heading, swing, same):
    reading = load(swing.assign(**{heading: np.arange(1, 51)}))
    same(reading, swing)
    assert "ignored nothing" not in reading.summary


def test_a_velocity_is_ignored_only_if_it_follows_a_position(swing):
    table = pd.DataFrame({"t": swing.t, "Position (m)": np.sin(3 * swing.t)})
    assert load(table.assign(Velocity=3 * np.cos(3 * swing.t))).series.names == ("Position",)
    assert load(table.assign(Velocity=np.cos(11 * swing.t))).series.names == ("Position", "Velocity")


def test_the_same_marker_in_two_units_is_one_marker(swing, same):
    same(load(swing.assign(x_px=swing.x * 3, y_px=swing.y * 3)[["t", "x_px", "y_px", "x", "y"]]), swing)


def test_states_option_chooses_by_name_heading_number_and_pattern(swing):
    table = with_headings(swing, ["[A]", "phi_1", "phi_2", "x", "y", "radius (px)"])
    assert load(table, states="radius, [a], 5, phi_*").series.names == ("radius", "A", "x", "phi_1", "phi_2")
    assert "ignored [A], phi_1, phi_2 (not chosen)" in load(table, states=["x", "y"]).summary
    with pytest.raises(InputError, match=r"--states z is none.*phi_1"):
        load(table, states="z")
    with pytest.raises(InputError, match="the time"):
        load(table, states="t,x")


def test_columns_option_names_and_skips(swing, loaded, rows, same):
    text = rows(swing.assign(t=range(50), run=0, junk=3.5)[["run", "t", "junk", "x", "y"]])
    same(loaded(text, columns="run,frame,_,x,y", fps=25), swing)
    with pytest.raises(InputError, match="has 5 columns, but --columns names 2"):
        loaded(text, columns="x,y")
    with pytest.raises(InputError, match="--states"):
        load(swing, columns="x,y")


def test_arrays_dictionaries_and_indexed_frames(swing, same):
    same(load(swing.to_numpy()), swing)
    same(load(swing.to_numpy().tolist()), swing)
    same(load(swing[["x", "y"]].to_numpy(), fps=25), swing)
    same(load(swing.to_dict("list")), swing)
    same(load(swing.set_index("t")), swing)
    same(load(swing[["x", "y"]].set_index(pd.to_timedelta(swing.t, unit="s"))), swing)
    same(load(swing.convert_dtypes()), swing)
    same(load(swing.astype(str)), swing)


def test_a_list_is_runs_matched_by_name(swing, saved):
    other = saved(swing.rename(columns=str.upper)[["Y", "T", "X"]][:20].to_csv(index=False))
    series = load([swing, other, swing.to_numpy()[:10]]).series
    assert np.bincount(series.run).tolist() == [50, 20, 10]
    assert series["x"][50:70].tolist() == swing.x[:20].tolist()


@pytest.mark.parametrize(
    ("headings", "cause"),
    [(["t", "x (m)", "z"], "states"), (["t", "x (cm)", "y"], "in cm"), (["frame", "x (m)", "y"], "--fps")],
)
def test_runs_that_do_not_match_are_refused(headings, cause, swing):
    with pytest.raises(InputError, match=f"table 2: .*{cause}"):
        load([swing.rename(columns={"x": "x (m)"}), swing.set_axis(headings, axis=1)])


@pytest.mark.parametrize(
    "source", [[], None, 3.5, np.zeros((2, 3, 4)), {"a": [1], "b": [1, 2]}, np.ones((5, 2)) * 1j]
)
def test_what_is_no_table_in_python(source):
    with pytest.raises(InputError):
        load(source)


def test_reading_leaves_the_users_frame_alone(swing):
    table = swing.assign(likelihood=[0.1, 0.9] * 25)
    before = table.copy(deep=True)
    load(table).series.values[:] = 0
    pd.testing.assert_frame_equal(table, before)


def test_reads_own_result_back_unchanged(swing):
    table = with_headings(swing, ["bob/0/X (m)", "bob/0/Y (m)", "vx", "lambda", "[S]"]).rename(
        columns={"t": "frame"}
    )
    with pytest.warns(Vid2daeWarning, match="--fps"):
        first = read([table, table], states="x,y,vx,lambda,S")
        second = read(first)
    pd.testing.assert_frame_equal(second, first)
    assert second.attrs == first.attrs
    assert read(first, fps=2).t.tolist() == (first.t / 2).tolist()


def test_a_calibrated_track_with_lost_frames_reads_back(swing, loaded, rows, same):
    swing.loc[[0, 1, 20, 49], ["x", "y"]] = np.nan
    reading = loaded("t (s),x (m),y (m)\n" + rows(swing))
    same(reading, swing)
    assert (reading.series.units, reading.warnings) == ({"x": "m", "y": "m"}, ())


def test_written_names_cannot_be_formulas_and_read_back(swing, tmp_path):
    headings = ["=1+a", "@b", "-c", "+d"]
    write_csv(with_headings(swing, headings), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[0] == "t,'=1+a,'@b,'-c,'+d"
    assert list(load(tmp_path / "out.csv").series.labels.values()) == headings


def test_written_text_cannot_be_a_formula_but_numbers_stay_numbers():
    out = io.StringIO()
    write_csv(pd.DataFrame({"file": [" =cmd", "a\r=b", None], "g": [-9.8, 1, 2]}), out)
    assert out.getvalue() == "file,g\n' =cmd,-9.8\na =b,1.0\n,2.0\n"


@pytest.mark.parametrize(
    "options", [{"fps": 0}, {"fps": np.nan}, {"time_unit": "ages"}, {"encoding": "rot13"}, {"states": ""}]
)
def test_bad_options_are_named(options, swing):
    with pytest.raises(InputError, match=f"--{next(iter(options)).replace('_', '-')}"):
        load(swing, **options)


def test_flags_reach_the_reader(swing, saved, rows):
    @click.command()
    @click.argument("path")
    @table_options
    def command(path, **values):
        click.echo(load(path, **take_table_options(values)).summary)

    flags = ["--columns", "clock,a,b", "--time", "clock", "--time-unit", "ms", "--states", "b"]
    result = CliRunner().invoke(command, [str(saved(rows(swing))), *flags])
    assert result.output == "50 rows in 1 run; time clock (ms); states b; ignored a (not chosen)\n"


def test_a_tidy_tables_time_is_not_guessed_at_again(swing, same):
    shifted = read(swing).assign(t=swing.t + 1.7e9)
    same(load(shifted), shifted)


def test_an_empty_frame_column_is_no_clock(swing, same):
    same(load(swing.assign(frame=np.nan).drop(columns="t"), fps=25), swing)
