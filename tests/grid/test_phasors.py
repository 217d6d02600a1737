import numpy as np
import pandas as pd
import pytest

from vid2dae import discover
from vid2dae.errors import InputError
from vid2dae.systems.grid import recognises
from vid2dae.systems.grid.columns import layout
from vid2dae.systems.grid.phasors import read_phasors
from vid2dae.systems.options import Options
from vid2dae.tables import load

LINES = [(1, 3), (2, 4), (3, 5), (3, 6), (4, 5), (4, 6)]


def named(*headers):
    values = np.random.default_rng(0).normal(size=(20, len(headers)))
    return load(pd.DataFrame(values, columns=list(headers)).assign(t=np.arange(20.0))).series


def pmu_export(kicked):
    """The grid at 50 Hz, running 0.2 Hz fast, in degrees and MW, with lost rows, lost cells and a spike."""
    rng, offset = np.random.default_rng(1), 2 * np.pi * 0.2
    columns = {"Timestamp": pd.Timestamp("2024-03-01 23:59:58") + pd.to_timedelta(kicked.t.round(2), "s")}
    for i in range(1, 7):
        angle = np.degrees(kicked[f"phi_{i}"] + offset * kicked.t)
        columns[f"Bus {i} Voltage Magnitude (kV)"] = 230 + rng.normal(size=len(angle))
        columns[f"Bus {i} Voltage Angle (deg)"] = (angle + 180) % 360 - 180
        columns[f"Bus {i} Frequency (Hz)"] = 50 + (kicked[f"omega_{i}"] + offset) / (2 * np.pi)
        columns[f"Bus {i} Active Power (MW)"] = 100 * kicked[f"P_{i}"]
    table = pd.DataFrame(columns)
    table.iloc[140:170, 9:13] = np.nan
    table.iloc[260, 8] += 500
    table.iloc[:, 1:] = table.iloc[:, 1:].mask(rng.uniform(size=(len(table), 24)) < 0.01)
    return table.drop(index=[30, 31, 333, *range(450, 470)])


def test_a_pmu_export_gives_the_grid_in_its_own_units(kicked, four_bus, tmp_path):
    pmu_export(kicked).to_csv(tmp_path / "pmu.csv", index=False)
    model = discover(tmp_path / "pmu.csv")
    assert (model.status, [line.nodes for line in model.lines]) == ("ok", LINES)
    np.testing.assert_allclose([line.strength for line in model.lines], 100 * four_bus.strength, rtol=0.005)
    inertia = [(q.value, q.unit) for q in model.quantities if q.name == "H"]
    assert inertia == [(pytest.approx(h * 100 * 50 / 60, rel=0.02), "MW·s") for h in (7.28, 12.72)]
    notes = " ".join(model.notes)
    assert "4 unmarked kicks" in notes and "1 spike" in notes and "synchronises at 50.200 Hz" in notes


def test_the_sodas_authors_names_are_numbered_in_their_order():
    buses = ["Load1", "GenTerm2", "Gen2", "Gen1", "GenTerm1"]
    series = named(
        *(kind + bus for kind in ("Phase", "Freq", "ActivePower", "ReactivePower") for bus in buses)
    )
    found = layout(series, {})
    assert recognises(series, Options())
    assert found.buses == {1: "Gen1", 2: "Gen2", 3: "GenTerm1", 4: "GenTerm2", 5: "Load1"}
    assert [names[5] for names in found.columns.values() if names] == [
        *("PhaseLoad1", "FreqLoad1", "ActivePowerLoad1", "ReactivePowerLoad1")
    ]


@pytest.mark.parametrize(
    "headers",
    [
        ("phi_{}", "omega_{}", "P_{}"),
        ("angle_{}_deg", "freq_{}_hz", "p_{}_mw"),
        ("PMU{}:VA", "PMU{}:F", "PMU{}:MW"),
        ("Bus0{}_PhaseAngle", "Bus0{}_Frequency", "Bus0{}_RealPower"),
    ],
)
def test_usual_spellings_keep_their_bus_numbers(headers):
    series = named(*(header.format(bus) for bus in (7, 3) for header in headers))
    columns = layout(series, {}).columns
    assert recognises(series, Options())
    assert [columns[kind][3] for kind in ("phi", "omega", "P")] == list(series.names[3:])


@pytest.mark.parametrize(
    "buses", [("North", "South", "Elm Road"), ("Bus A", "Bus F", "Bus P"), ("A", "F", "V")]
)
def test_buses_may_have_names(buses):
    series = named(*(f"{bus} {kind}" for bus in buses for kind in ("angle", "power")))
    found = layout(series, {})
    assert list(found.buses.values()) == [bus.replace(" ", "") for bus in buses]
    assert list(found.columns["P"].values()) == list(series.names[1::2])


@pytest.mark.parametrize(
    "headers", ["theta1 theta2 omega1 omega2", "theta1 theta2 p1 p2", "A B E1 P1 P2", "x1 y1 x2 y2", "phi P"]
)
def test_other_systems_are_not_taken_for_grids(headers):
    assert not recognises(named(*headers.split()), Options())


def test_unlabelled_degrees_are_told_from_radians(kicked):
    degrees = kicked.assign(**np.degrees(kicked.filter(like="phi")))
    for table in (kicked, degrees):
        np.testing.assert_allclose(read_phasors(load(table).series, Options()).series["phi_3"], kicked.phi_3)


def test_other_names_can_be_mapped_and_drawn_power_is_turned_round(kicked):
    table = kicked.assign(**-kicked.filter(like="P_")).rename(columns={"phi_2": "Winkel"})
    model = discover(table, rename={"Winkel": "phi_2"})
    assert (model.status, [line.nodes for line in model.lines]) == ("ok", LINES)
    assert any("power drawn" in note for note in model.notes)


@pytest.mark.parametrize(
    ("column", "message"), [("phi_4", "no phase for node 4"), ("P_2", "no power for node 2")]
)
def test_a_bus_with_a_missing_column_is_named(kicked, column, message):
    for table in (kicked.drop(columns=column), kicked.assign(**{column: np.nan})):
        with pytest.raises(InputError, match=message):
            discover(table)


def test_a_wrong_nominal_frequency_is_refused(kicked):
    with pytest.raises(InputError, match="stays near 50 Hz"):
        discover(pmu_export(kicked), frequency=60)


def exported(kicked, angle, per_radian, heading, speed):
    """The phases and speeds under other headers and in other units, with the grid 50 mHz fast."""
    columns, fast = {"run": kicked.run, "t": kicked.t}, 2 * np.pi * 0.05
    for i in range(1, 7):
        columns[angle.format(i)] = per_radian * np.angle(-np.exp(1j * (kicked[f"phi_{i}"] + fast * kicked.t)))
        columns[heading.format(i)] = speed((kicked[f"omega_{i}"] + fast) / (2 * np.pi))
        columns[f"Bus {i} P"] = kicked[f"P_{i}"]
    return read_phasors(load(pd.DataFrame(columns)).series, Options())


@pytest.mark.parametrize(
    ("angle", "per_radian"), [("Bus {} Angle (rad)", 1), ("Bus {} Angle", 180 / np.pi), ("Bus {} Angle", 1e4)]
)
@pytest.mark.parametrize(
    ("heading", "speed", "nominal"),
    [
        ("Bus {} Freq (mHz)", lambda hz: 1000 * (50 + hz), 50),
        ("Bus {} Freq (mHz)", lambda hz: 1000 * hz, None),
        ("Bus {} Freq", lambda hz: 1000 * hz, None),
        ("Bus {} Freq", lambda hz: hz, None),
        ("Bus {} Freq", lambda hz: 60 + hz, 60),
        ("omega_{}", lambda hz: 1 + hz / 50, 50),
    ],
)
def test_a_speed_is_read_by_its_unit_or_the_slope_of_its_angle(
    kicked, angle, per_radian, heading, speed, nominal
):
    phasors = exported(kicked, angle, per_radian, heading, speed)
    assert (phasors.frequency, phasors.doubts) == (nominal, ())
    np.testing.assert_allclose(phasors.series["omega_1"], kicked.omega_1 + 0.1 * np.pi, atol=1e-9)


def test_a_stated_unit_that_the_angles_contradict_is_doubted(kicked):
    (doubt,) = exported(kicked, "Bus {} Angle (rad)", 1, "Bus {} Freq (Hz)", lambda hz: hz / 10).doubts
    assert float(doubt.split()[3]) == pytest.approx(10, rel=0.1)


def test_frames_written_as_zeros_or_as_the_missing_value_are_missing(kicked):
    table = pmu_export(kicked)
    table.iloc[200:203, 1:5] = 0
    table.iloc[210, 3] = -32768
    series = read_phasors(load(table).series, Options()).series
    assert np.isnan([series[name][200:203] for name in ("phi_1", "V_1", "omega_1", "P_1")]).all()
    assert np.isnan(series["omega_1"][210])
    assert np.nanmean(series["V_1"]) == pytest.approx(1, abs=0.001)
