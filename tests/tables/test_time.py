import numpy as np
import pandas as pd
import pytest

from vid2dae.errors import InputError
from vid2dae.tables import load


@pytest.mark.parametrize(
    ("heading", "per_second"),
    [
        ("time (ms)", 1e3),
        ("time_ms", 1e3),
        ("t/µs", 1e6),
        ("Zeit [min]", 1 / 60),
        ("TimeMs", 1e3),
        ("millis", 1e3),
        ("Время, мс", 1e3),
        ("Time since release (s)", 1),
        ("elapsed_seconds", 1),
        ("时间（秒）", 1),
    ],
)
def test_a_known_unit_becomes_seconds(heading, per_second, swing, same):
    reading = load(swing.assign(t=swing.t * per_second).rename(columns={"t": heading}))
    same(reading, swing)
    assert (reading.series.time_unit, reading.warnings) == ("s", ())


def test_unlabelled_time_is_left_alone_and_questioned_if_a_video_cannot_have_it(swing, same):
    table = swing.assign(t=swing.t * 1000)
    reading = load(table)
    same(reading, table)
    assert reading.series.time_unit == ""
    assert "--time-unit" in reading.warnings[0]
    same(load(table, time_unit="ms"), swing)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d-%b-%Y %H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S.%f+02:00",
        "%H:%M:%S.%f",
        "%M:%S.%f",
    ],
)
def test_stamps_across_midnight(form, swing, loaded):
    stamps = pd.Timestamp("2024-03-01 23:59:59") + pd.to_timedelta(swing.t, unit="s")
    series = loaded(swing.assign(t=stamps.dt.strftime(form)).to_csv(index=False)).series
    assert series.t - series.t[0] == pytest.approx(swing.t)
    assert (series.time_unit, series.run.max()) == ("s", 0)


def test_date_and_time_of_day_in_two_columns(swing, loaded, rows, same):
    stamps = pd.Timestamp("2024-12-31 23:59:59") + pd.to_timedelta(swing.t, unit="s")
    body = rows(swing.assign(t=stamps.dt.strftime("%Y-%m-%d|%H:%M:%S.%f")), sep=" ").replace("|", " ")
    same(loaded("Date Time x y\n" + body), swing)


def test_a_change_of_zone_is_no_jump():
    stamps = ["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T01:00:01Z"]
    assert load({"time": stamps, "a": [1, 2, 4]}).series.t.tolist() == [0, 1, 2]


def test_day_or_month_first_is_not_guessed():
    table = {"date": ["01/02/2024", "02/02/2024", "03/02/2024"], "a": [1, 2, 4]}
    with pytest.raises(InputError, match="--date-order"):
        load(table)
    assert (load(table, date_order="dmy").series.t / 86400).tolist() == [0, 1, 2]
    assert (load(table, date_order="mdy").series.t / 86400).tolist() == [0, 31, 60]


def test_minutes_or_hours_is_said():
    table = {"time": ["0:00", "0:30", "1:00"], "a": [1, 2, 4]}
    assert load(table).series.t.tolist() == [0, 30, 60]
    assert "--time-unit h" in load(table).warnings[0]
    assert load(table, time_unit="h").series.t.tolist() == [0, 1800, 3600]


@pytest.mark.parametrize(("origin", "per_second"), [(1.7e9, 1), (1.7e12, 1e3), (45352.5, 1 / 86400)])
def test_unix_time_and_spreadsheet_dates(origin, per_second, swing):
    reading = load(swing.assign(t=origin + swing.t * per_second).rename(columns={"t": "timestamp"}))
    assert reading.series.t == pytest.approx(swing.t, abs=1e-5)
    assert "--time-unit" in reading.warnings[0]


def test_unreadable_times_are_refused(swing):
    with pytest.raises(InputError, match='"00:00:01:12"'):
        load(swing.assign(t="00:00:01:12"))


def test_frames_need_a_rate(swing, same):
    table = swing.assign(t=range(50)).rename(columns={"t": "Frame"}).drop(index=[3, 4])
    assert load(table).series.time_unit == "frame"
    assert "--fps" in load(table).warnings[0]
    same(load(table, fps=25), swing.drop(index=[3, 4]))


def test_an_empty_row_is_a_lost_frame_where_rows_are_the_clock(swing, loaded, same):
    swing.loc[10:14, ["x", "y"]] = np.nan
    same(loaded(swing[["x", "y"]].to_csv(index=False), fps=25), swing)


def test_fps_corrects_slow_motion(swing, same):
    slowed = swing.assign(t=swing.t * 8).drop(index=[3, 4])
    same(load(slowed, fps=25), swing.drop(index=[3, 4]))
    same(load(slowed.assign(frame=slowed.index), fps=25), swing.drop(index=[3, 4]))


@pytest.mark.parametrize("order", ["txy", "xty", "xyt"])
def test_time_in_any_column_without_a_header(order, swing, loaded, rows, same):
    reading = loaded(rows(swing[list(order)]))
    same(reading, swing)
    assert f"column {order.index('t') + 1}" in reading.warnings[0]


def test_a_gliding_marker_is_not_the_clock(swing, loaded, rows, same):
    thrown = swing.assign(x=100 * swing.t + np.random.default_rng(0).normal(0, 0.3, 50))
    same(loaded(rows(thrown[["x", "y", "t"]])), thrown)
    same(loaded(rows(thrown[["x", "y"]]), fps=25), thrown)
    same(loaded(rows(thrown.assign(t=range(50))), fps=25), thrown)
    same(loaded(thrown.to_csv(header=False)), thrown)


def test_time_under_a_heading_in_any_language(swing, same):
    same(load(swing.rename(columns={"t": "amser"})), swing)


def test_temperature_is_not_time(swing):
    assert load(swing.assign(T=300 + swing.t)).series.names == ("x", "y", "T")


def test_time_option_chooses_among_clocks(swing, same):
    same(load(swing.assign(t=swing.t * 2, camera=swing.t), time="camera"), swing)


@pytest.mark.parametrize(
    "order",
    [
        np.random.default_rng(0).permutation(50),
        np.r_[49:-1:-1],
        np.r_[25:50, :25],
        np.r_[:10, 11, 10, 12:50],
        np.r_[:2, 3:30, 2, 30:50],
        np.r_[:5, 45, 5:45, 46:50],
        np.r_[1:50, 0],
    ],
)
def test_unsorted_rows_are_one_run(order, swing, same):
    reading = load(swing.iloc[order])
    same(reading, swing)
    assert "sorted" in reading.warnings[0]


def test_repeated_times_keep_the_first_row(swing, same):
    assert not load(pd.concat([swing, swing]).sort_values("t")).warnings
    reading = load(pd.concat([swing, swing[7:8].assign(x=0)]).sort_values("t", kind="stable"))
    same(reading, swing)
    assert "1 row with the time of an earlier one" in reading.warnings[0]


def test_interleaved_runs_ask_for_their_column(swing):
    table = pd.concat([swing.assign(bob="wood"), swing.assign(bob="lead", x=0)]).sort_values(
        "t", kind="stable"
    )
    with pytest.raises(InputError, match="--runs"):
        load(table)
    assert load(table, runs="bob").series["x"].tolist() == [*swing.x, *[0] * 50]


def test_a_coarse_clock_asks_for_the_rate(swing, same):
    table = swing.assign(t=swing.t.round())
    with pytest.raises(InputError, match="--fps"):
        load(table)
    same(load(table, fps=25), swing)


def test_time_starting_again_makes_runs(swing):
    series = load(pd.concat([swing, swing[:5], swing[1:40], swing[::10], swing[:5]])).series
    assert np.bincount(series.run).tolist() == [50, 5, 39, 5, 5]


@pytest.mark.parametrize(
    "labels", [[3] * 20 + [1] * 30, ["b"] * 20 + ["a"] * 30, [1, *[None] * 19, 2, *[None] * 29]]
)
def test_a_run_column_makes_runs_though_time_carries_on(labels, swing):
    series = load(swing.assign(**{"Trial No": labels})).series
    assert np.bincount(series.run).tolist() == [20, 30]
    assert series.t.tolist() == swing.t.tolist()


def test_whole_seconds_and_their_fraction_in_two_columns(swing, same):
    whole, fraction = np.divmod(swing.t, 1)
    states = swing[["x", "y"]]
    same(load(states.assign(SOC=1.7e9 + whole, FRACSEC=fraction)), swing)
    same(load(states.assign(Time=[f"12:00:{s:02.0f}" for s in whole], ms=1000 * fraction)), swing)


@pytest.mark.parametrize(("base", "flags"), [(10**6, 0), (2**24 - 1, 5 << 24), (30, 0)])
def test_fracsec_counts_parts_of_a_time_base(base, flags):
    frame = np.delete(np.arange(100), [59, 60])
    counts = np.round(frame % 30 / 30 * base) + flags * (frame > 40)
    table = pd.DataFrame({"SOC": 1.7e9 + frame // 30, "FRACSEC": counts, "x": np.sin(frame)})
    np.testing.assert_allclose(load(table).series.t, frame / 30, atol=1e-5)
    np.testing.assert_allclose(load(table[:25].assign(TIME_BASE=base)).series.t, frame[:25] / 30, atol=1e-5)
    with pytest.raises(InputError, match="TIME_BASE"):
        load(table[:25])


def test_the_experiments_time_comes_before_the_time_of_day(swing):
    twice = pd.concat([swing, swing]).rename(columns={"t": "time"})
    series = load(twice.assign(timestamp=[f"12:{n // 60:02}:{n % 60:02}" for n in range(100)])).series
    assert series.t.tolist() == twice.time.tolist()


def test_a_fraction_without_whole_seconds_is_just_a_column(swing):
    assert load(swing.assign(SOC="unset", FRACSEC=swing.t % 1)).series.t.tolist() == swing.t.tolist()
