from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

from vid2dae.errors import InputError
from vid2dae.tables import load


@pytest.fixture
def pair(swing):
    return pd.DataFrame({"t": swing.t, "x1": swing.x, "y1": swing.y, "x2": 2 * swing.y, "y2": swing.x + 7})


def stacked(*runs):
    return pd.concat([run.assign(run=n)[["run", *run]] for n, run in enumerate(runs)])


@pytest.mark.parametrize(("sep", "decimal"), [("\t", "."), (" ", "."), (",", "."), (";", ","), (" ", ",")])
def test_tracker_text_with_two_tracks(sep, decimal, pair, loaded, rows, same):
    pair.loc[:3, ["x1", "y1"]] = np.nan
    header = "#multi:\n|mass A||mass B||\nt|x|y|x|y|\n".replace("|", sep)
    reading = loaded(header + rows(pair, sep=sep, decimal=decimal, float_format="%.7E"))
    same(reading, pair)
    if sep != " ":
        assert reading.series.labels["y2"] == "mass B y"


def test_tracker_text_with_its_derived_columns(swing, loaded, rows, same):
    vx, vy = np.gradient(swing.x, swing.t), np.gradient(swing.y, swing.t)
    table = swing.assign(r=np.hypot(swing.x, swing.y), vx=vx, vy=vy, v=np.hypot(vx, vy), ax=np.gradient(vx))
    table = table.assign(
        w=np.sin(swing.t), step=range(50), frame=range(7, 57), px=swing.x * 3, py=-swing.y * 3
    )
    header = "mass_A\nt,x,y,r,v_{x},v_{y},v,a_{x},ω,step,frame,pixelx,pixely,\n"
    reading = loaded(header + rows(table))
    same(reading, swing)
    assert "v_{x}" in reading.summary


def project(points, angle=0.0, extra=""):
    def entry(frame, **values):
        fields = "".join(
            f'<property name="{key}" type="double">{value}</property>' for key, value in values.items()
        )
        return f'<property name="[{frame}]"><object>{fields}</object></property>'

    axes = entry(0, xorigin=100, yorigin=200, angle=angle, xscale=50, yscale=50)
    marks = "".join(entry(frame, x=x, y=y) for frame, (x, y) in points.items())
    return f"""<?xml version="1.0" encoding="UTF-8"?>{extra}
    <object class="org.opensourcephysics.cabrillo.tracker.TrackerPanel">
      <property name="videoclip"><object><property name="startframe">2</property></object></property>
      <property name="clipcontrol"><object><property name="delta_t">40.0</property></object></property>
      <property name="coords"><object><property name="framedata">{axes}</property></object></property>
      <property name="length_unit">m</property>
      <property name="tracks"><property name="item">
        <object class="org.opensourcephysics.cabrillo.tracker.PointMass">
          <property name="name">bob</property><property name="framedata">{marks}</property>
        </object>
      </property></property>
    </object>"""


def test_tracker_project_is_in_its_own_axes(loaded, same):
    # The x axis points up the picture, so the y axis points left. Frame 0 is before the clip's start.
    text = project({0: (0, 0), 2: (100, 100), 3: (50, 200), 6: (150, 250)}, angle=90)
    reading = loaded(text)
    same(reading, pd.DataFrame({"t": [0, 0.04, 0.16], "x": [2.0, 0, -1], "y": [0.0, 1, -1]}))
    assert reading.series.units == {"x": "m", "y": "m"}
    assert np.diff(loaded(text, fps=100).series.t) == pytest.approx([0.01, 0.03])


def test_tracker_project_never_expands_an_entity(loaded, saved):
    other = saved("5", "other.txt")
    text = project({2: ("&e;", 1), 3: (2, 2)}, extra=f'<!DOCTYPE o [<!ENTITY e SYSTEM "{other.as_uri()}">]>')
    with pytest.raises(InputError, match="entities"):
        loaded(text)


def test_tracker_project_without_points(loaded):
    with pytest.raises(InputError, match="no point mass"):
        loaded(project({}))


def test_logger_pro(swing, loaded, rows, same):
    names = ["Time (s)", "X (m)", "Y (m)", "X Velocity (m/s)", "Y Velocity (m/s)"]
    header = ",".join(f'"VideoAnalysis: {name}"' for name in names)
    reading = loaded(header + "\n" + rows(swing.assign(u=np.gradient(swing.x), w=np.gradient(swing.y))))
    same(reading, swing)
    assert (reading.series.units, reading.series.time_unit) == ({"x": "m", "y": "m"}, "s")


def test_vernier_data_sets_side_by_side_are_runs(swing, loaded, rows, same):
    second = swing[:30].assign(x=swing.x + 1)
    header = ",".join(f"Data Set {n}:{name}" for n in (1, 2) for name in ("Time(s)", "X(m)", "Y(m)"))
    same(loaded(header + "\n" + rows(pd.concat([swing, second], axis=1))), stacked(swing, second))


def test_tracks_pasted_side_by_side_are_joined_on_their_times(pair, loaded, rows, same):
    table = pd.concat([pair[["t", "x1", "y1"]], pair[["t", "x2", "y2"]][10:].reset_index(drop=True)], axis=1)
    pair.loc[:9, ["x2", "y2"]] = np.nan
    same(loaded("mass A,,,mass B,,\nt,x,y,t,x,y\n" + rows(table)), pair)
    same(loaded("t1,x1,y1,t2,x2,y2\n" + rows(table)), pair)


@pytest.mark.parametrize(("per_second", "options"), [(1, {}), (1e3, {}), (1e6, {}), (25, {"fps": 25})])
def test_kinovea_in_each_of_its_time_units(per_second, options, swing, loaded, rows, same):
    table = swing.assign(t=(swing.t * per_second).round(3))
    reading = loaded('"Time","bob/0/X","bob/0/Y"\n' + rows(table, quoting=1, decimal=","), **options)
    same(reading, swing)
    assert any("--time-unit" in warning for warning in reading.warnings) == (per_second >= 1e3)


@pytest.mark.parametrize("individuals", ["", "individuals,a,a,a,a,a,a\n"])
def test_deeplabcut_hides_unlikely_points(individuals, pair, loaded, rows, same):
    table = pair.assign(t=range(50), p1=0.99, p2=0.98)[["t", "x1", "y1", "p1", "x2", "y2", "p2"]]
    table.loc[10:12, "p2"] = 0.1
    parts = f"bodyparts{',knee' * 3}{',foot' * 3}"
    header = f"scorer{',net' * 6}\n{individuals}{parts}\ncoords{',x,y,likelihood' * 2}\n"
    reading = loaded(header + rows(table), fps=25)
    pair.loc[10:12, ["x2", "y2"]] = np.nan
    same(reading, pair)
    assert reading.series.labels["x2"].endswith("foot x")
    assert "3 positions" in reading.warnings[0]


def test_trackpy_long_table(pair, loaded, same):
    def particle(number, x, y):
        return pd.DataFrame(
            {
                "y": y,
                "x": x,
                "mass": x + y,
                "size": 2.5,
                "ecc": 0.1,
                "signal": 9,
                "raw_mass": 5,
                "ep": 0.2,
                "frame": x.index,
                "particle": number,
            }
        )

    speck = particle(7, pair.x1[3:5], pair.y2[3:5])
    table = pd.concat(
        [particle(0, pair.x1, pair.y1), particle(1, pair.x2, pair.y2).drop(index=[4, 5]), speck]
    )
    table = table.sort_values("frame", kind="stable")
    pair.loc[4:5, ["x2", "y2"]] = np.nan
    reading = loaded(table.to_csv(), fps=25)
    same(reading, pair)
    assert "mass, size" in reading.summary and "text" not in reading.summary
    same(load(table.set_index("frame", drop=False), fps=25), pair)


def test_long_table_of_species(swing, loaded, same):
    wide = stacked(swing, swing[:20]).rename(columns={"x": "S", "y": "P"})
    same(loaded(wide.melt(["run", "t"], var_name="species").to_csv(index=False)), wide)


def test_copasi(swing, loaded, rows, same):
    later = swing.assign(t=swing.t + 2)
    body = rows(swing.assign(e=""), sep="\t") + "nan\tnan\tnan\t\n" + rows(later.assign(e=""), sep="\t")
    reading = loaded("# Time\t[S]\t[P]\t\n" + body)
    same(reading, stacked(swing, later).rename(columns={"x": "S", "y": "P"}))
    assert reading.series.labels == {"S": "[S]", "P": "[P]"}
    assert not reading.warnings


def test_reaction_table_without_time_keeps_every_species(loaded, rows):
    t = np.linspace(0, 1, 40)
    reading = loaded("[A],[B],[AE1]\n" + rows(pd.DataFrame({"a": 10 - t, "b": t, "c": np.exp(-t)})))
    assert (reading.series.names, reading.series.time_unit) == (("A", "B", "AE1"), "frame")
    assert "--fps" in reading.warnings[0]


def test_grid_frequencies_and_constant_columns_are_states(swing, loaded):
    phase, rate = np.sin(swing.t), np.cos(swing.t)
    states = {
        "PhaseGen1": phase,
        "FreqGen1": rate,
        "ReactivePowerLoad1": 0.0,
        "phi_2": phase,
        "omega_2": rate,
    }
    reading = loaded(pd.DataFrame({"time": swing.t, **states, "P_2": phase, "V1": rate}).to_csv(index=False))
    assert reading.series.names == (*states, "P_2", "V1")


def test_pmu_export(swing, loaded):
    stamps = pd.Timestamp("2024-02-29 23:59:59") + pd.to_timedelta(swing.t, unit="s")
    table = pd.DataFrame({"Timestamp": stamps, "Station": "North", "Bus 1 Angle (deg)": swing.y, "Status": 0})
    series = loaded(table.assign(**{"Bus 1 Freq (Hz)": 50.0}).drop(index=[3, 4]).to_csv(index=False)).series
    assert series.t == pytest.approx(swing.t.drop(index=[3, 4]))
    assert series.units == {"Bus_1_Angle": "deg", "Bus_1_Freq": "Hz"}
    assert series.labels["Bus_1_Angle"] == "Bus 1 Angle"


def test_a_header_that_skips_trial_and_time(swing, loaded, rows, same):
    table = stacked(swing, swing)
    same(loaded("% x y\n" + rows(table, sep=" ")), table)


def test_a_header_that_skips_row_numbers_as_r_writes(swing, loaded, same):
    same(loaded('"t" "x" "y"\n' + swing.to_csv(header=False, sep=" ")), swing)


def test_a_header_that_stops_early(swing, loaded, rows, same):
    reading = loaded("t,x,y\n" + rows(swing.assign(extra=swing.x * swing.y)))
    same(reading, swing)
    assert "column 4" in reading.warnings[0]


def test_workbook_with_notes_margins_and_text_numbers(swing, tmp_path, same):
    path = tmp_path / "lab.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["length", "mass"], "value": [0.5, 0.1]}).to_excel(book, sheet_name="Notes")
        as_text = swing.assign(x=[str(x).replace(".", ",") for x in swing.x])
        as_text.to_excel(book, sheet_name="Swing", index=False, startrow=2, startcol=1)
    same(load(path), swing)


def test_workbook_with_two_tables_asks_which(swing, tmp_path, same):
    path = tmp_path / "lab.xlsx"
    with pd.ExcelWriter(path) as book:
        swing.to_excel(book, sheet_name="Long", index=False)
        swing[:20][["t", "x"]].to_excel(book, sheet_name="Short", index=False)
    with pytest.raises(InputError, match=r'"Long", "Short".*--sheet'):
        load(path)
    same(load(path, sheet="short"), swing[:20][["t", "x"]])


def test_workbook_date_times(swing, tmp_path, same):
    stamps = pd.Timestamp("2024-02-29 23:59:59") + pd.to_timedelta(swing.t, unit="s")
    swing.assign(t=stamps).to_excel(tmp_path / "log.xlsx", index=False)
    same(load(tmp_path / "log.xlsx"), swing)


def test_real_tracker_project_agrees_with_its_own_export(shared_data):
    project, export = (
        load(shared_data / f"tables/tracker_pendulum_100mm.{e}").series for e in ("trk", "txt")
    )
    assert project.t == pytest.approx(export.t, abs=6e-4)
    assert project["x"] == pytest.approx(export["x"], abs=6e-6)
    assert project["y"] == pytest.approx(export["y"], abs=6e-4)


@pytest.mark.parametrize(
    ("name", "states", "second_time"),
    [
        ("schmidt_lipson_double_oscillator.txt", ("x1", "x2"), 0.067),
        ("schmidt_lipson_pendulum_xy.txt", ("x", "y"), 12),
        ("opencv_pendulum_pixels_noheader.csv", ("x", "y"), 0.033),
        ("double_pendulum_markers_log.csv", ("Angle1", "Angle2"), 0.0468767),
        ("ibm_double_pendulum_0.csv", ("x1", "y1", "x2", "y2", "x3", "y3"), 1),
    ],
)
def test_real_home_made_tables_need_no_option(name, states, second_time, shared_data):
    series = load(shared_data / "tables" / name).series
    assert (series.names, series.t[1]) == (states, pytest.approx(second_time))


def test_workbook_never_expands_an_entity(swing, tmp_path):
    swing.to_excel(tmp_path / "plain.xlsx", index=False)
    with ZipFile(tmp_path / "plain.xlsx") as plain, ZipFile(tmp_path / "odd.xlsx", "w") as odd:
        for name in plain.namelist():
            content = plain.read(name)
            if name.endswith("sheet1.xml"):
                content = b'<!DOCTYPE w [<!ENTITY e "7">]>' + content.replace(b"<v>0</v>", b"<v>&e;</v>")
            odd.writestr(name, content)
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "odd.xlsx")


def test_a_particle_that_was_lost_and_renumbered_is_one_marker(swing, same):
    same(load(swing.assign(particle=[0] * 30 + [4] * 20)), swing)
