"""Runs as labs store them."""

import numpy as np
import pandas as pd
import pytest

import vid2dae
from vid2dae.errors import InputError
from vid2dae.tables import load

T = np.arange(12.0) * 30


def decay(start, rate=0.01):
    return (start * np.exp(-rate * T)).round(4)


def curves(*headings):
    """A decay for each heading, from 1, 2, 3 and so on."""
    table = pd.DataFrame({"Time (s)": T, **{at: decay(at + 1) for at in range(len(headings))}})
    return table.set_axis(["Time (s)", *headings], axis=1)


def starts(series, name=None):
    return [series[name or series.names[0]][rows][0] for rows in series.runs()]


def plate(rows="AB", scale=1):
    wells = curves(*(f"{row}{column}" for row in rows for column in (1, 2, 3)))
    wells.iloc[:, 1:] *= scale
    wells.insert(0, "Cycle Nr.", range(1, 13))
    wells.insert(2, "Temp. [°C]", 25 + 0.1 * np.sin(T))
    return wells


@pytest.mark.parametrize(
    ("headings", "state"),
    [
        ("A1|A2|A3", "value"),
        ("C07|C08", "value"),
        ("OD A1|OD A2|OD B1|OD B2", "OD"),
        ("A1 wild type|A2 mutant|A3 double", "value"),
        ("rep1|rep2", "value"),
        ("Glucose (mM) Trial 1|Glucose (mM) Trial 2", "Glucose"),
        ("Replicate_1_od|Replicate_2_od", "od"),
        ("1 mM rep 1|1 mM rep 2|2 mM rep 1|2 mM rep 2", "value"),
        ("0.5|1|2|4", "value"),
    ],
)
def test_a_column_for_each_run(headings, state, loaded):
    table = curves(*headings.split("|"))
    reading = loaded(table.to_csv(index=False))
    assert reading.series.names == (state,)
    assert starts(reading.series) == list(range(1, table.shape[1]))
    assert "--take-as states" in reading.warnings[0]
    assert len(load(table, take_as="states").series.names) == table.shape[1] - 1


@pytest.mark.parametrize(
    "headings",
    [
        "E1|E2",
        "C1|C2|C3",
        "N1|N2|N3|N4|N5|N6",
        "P1|P2|Q1|Q2|V1|V2",
        "A|B1|B2|B3",
        "400|410|420",
        "A1 x|A1 y|A2 x|A2 y",
        "S 1 mM|P 1 mM",
    ],
)
def test_numbered_species_stay_states_unless_asked(headings):
    table = curves(*headings.split("|"))
    assert load(table).series.run_count == 1
    assert load(table, take_as="runs").series.run_count == table.shape[1] - 1


def test_wells_that_move_against_each_other_are_species_and_that_is_said():
    reading = load(curves("A1", "A2").assign(B1=1 - decay(1)))
    assert reading.series.names == ("A1", "A2", "B1")
    assert "--take-as runs" in reading.warnings[0]


@pytest.mark.parametrize(
    ("headings", "name", "unit", "amounts"),
    [
        ("blank|500 nM|2.5 uM|1 mM", "concentration", "nM", [np.nan, 500, 2500, 1e6]),
        ("[S] = 1,5 mM|[S] = 3 mM", "S", "mM", [1.5, 3]),
    ],
)
def test_starting_amounts_are_conditions(headings, name, unit, amounts):
    series = load(curves(*headings.split("|"))).series
    np.testing.assert_array_equal(series.conditions[name], amounts)
    assert (series.units[name], series.run_names) == (unit, tuple(headings.split("|")))


def test_replicates_of_several_states():
    series = load(curves("S_rep1", "P_rep1", "S_rep2", "P_rep2")).series
    assert (starts(series, "S"), starts(series, "P")) == ([1, 3], [2, 4])


def test_a_plate_with_its_reader_columns_empty_wells_and_overflows(loaded):
    table = plate().assign(C1=np.nan).astype({"B3": object})
    table.loc[2:, "B3"] = "OVER"
    reading = loaded("Method,Kinetic\nTime:,13:52\n\n" + table.to_csv(index=False) + "\nEnd Time,14:00\n")
    assert reading.series.run_names == ("A1", "A2", "A3", "B1", "B2", "B3")
    assert np.bincount(reading.series.run).tolist() == [12] * 5 + [2]
    assert "Temp. (temperature)" in reading.summary and any("OVER" in text for text in reading.warnings)


def test_wells_are_chosen_by_name_and_pattern():
    series = load(plate(), only="b*, A2").series
    assert (series.run_names, starts(series)) == (("A2", "B1", "B2", "B3"), [2, 4, 5, 6])
    with pytest.raises(InputError, match=r'no run "Z9".*"A1".*--only'):
        load(plate(), only="Z9")
    assert load(plate(), states="A1,B2").series.names == ("A1", "B2")
    assert starts(load(plate(), states="A1,B2", take_as="runs").series) == [1, 5]


@pytest.mark.parametrize("sideways", [False, True])
def test_two_readings_of_one_plate_are_two_states(sideways, loaded):
    def text(table):
        return table.astype(object).T.to_csv(header=False) if sideways else table.to_csv(index=False)

    series = loaded(f"Reader,X\n\nOD\n{text(plate())}\nGFP\n{text(plate(scale=10))}\nEnd,today\n").series
    assert (series.names, series.run_count) == (("OD", "GFP"), 6)
    assert starts(series, "GFP") == [10, 20, 30, 40, 50, 60]


@pytest.mark.parametrize("runs", [("Run #1", "Run #2"), ("light", "heavy bob")])
def test_runs_side_by_side_of_unequal_length(runs, loaded):
    blocks = [
        curves("Force (N)")[:count].add_suffix(f" {run}") for count, run in zip((8, 12), runs, strict=True)
    ]
    series = loaded(pd.concat(blocks, axis=1).to_csv(index=False)).series
    assert (series.names, series.units, series.run_names) == (("Force",), {"Force": "N"}, runs)
    assert np.bincount(series.run).tolist() == [8, 12]


def subjects(heading="Subject", ids=(7, 3, 5)):
    runs = [
        pd.DataFrame({heading: name, "Wt": 70, "Dose": dose, "Time": T, "conc": decay(dose)})
        for name, dose in zip(ids, (1, 2, 4), strict=True)
    ]
    return pd.concat(runs, ignore_index=True)


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize(("heading", "ids"), [("Subject", (7, 3, 5)), ("Drop #", (1, 2, 3)), ("well", "abc")])
def test_subjects_are_runs_and_doses_are_conditions(heading, ids, by_time):
    table = subjects(heading, ids).assign(rownames=range(1, 37))
    series = load(table.sort_values("Time", kind="stable") if by_time else table).series
    assert (series.names, series.run_names) == (("conc",), tuple(map(str, ids)))
    assert {name: values.tolist() for name, values in series.conditions.items()} == {
        "Wt": [70] * 3,
        "Dose": [1, 2, 4],
    }


def test_a_population_is_no_subject():
    table = pd.DataFrame({"t": [*T, *T], "plant": [*range(12), *range(12)], "mouse": [9] * 6 + [8] * 18})
    assert load(table).series.names == ("plant", "mouse")


def test_conditions_are_judged_across_inputs_and_survive_a_round_trip():
    runs = [pd.DataFrame({"t": T, "S": decay(1, 0.01 * e), "E (nM)": e, "water": 55}) for e in (1, 2, 3)]
    table = vid2dae.read(runs)
    assert (list(table), table.attrs["conditions"]) == (["run", "t", "S", "water"], {"E": [1, 2, 3]})
    again = load(table[table.run > 0]).series
    assert (again.conditions["E"].tolist(), again.units) == ([2, 3], {"E": "nM"})
    assert load(runs, states="S,E").series.names == ("S", "E")
    assert list(load(runs, states="S").series.conditions) == ["E"]


def test_a_pivot_and_a_bus_are_no_conditions(swing):
    runs = [swing.assign(x0=at, y0=at, P_1=swing.t, P_2=at) for at in (1, 2)]
    assert load(runs).series.names == ("x", "y", "x0", "y0", "P_1", "P_2")


def test_copasi_starts_are_conditions(loaded):
    run = "0\t5\t5\n1\t3\t\n2\t2\t\n3\t1\t\n"
    series = loaded(f"Time\t[S]\t[S]_0\n{run}\t\t\n{run}").series
    assert (series.names, series.conditions["S_0"].tolist()) == (("S",), [5, 5])


def test_unnamed_columns_are_a_marker_only_if_they_could_be(loaded, rows):
    assert loaded(rows(subjects()[["Dose", "Time", "conc"]])).series.names == ("c3",)
    assert loaded(rows(pd.DataFrame({"t": T, "S": decay(1), "P": 1 - decay(1)}))).series.names == ("c2", "c3")


def petab(*rows):
    entries = [(o, "", c, t, scale * y) for o, c, scale in rows for t, y in zip(T, decay(1), strict=True)]
    headings = ["observableId", "preequilibrationConditionId", "simulationConditionId", "time", "measurement"]
    return pd.DataFrame(entries, columns=headings).assign(noiseParameters=0.1, datasetId="d")


def test_petab_observables_conditions_and_replicates(loaded):
    table = petab(("S", "low", 1), ("P", "low", 2), ("S", "low", 3), ("P", "low", 4), ("S", "high", 5))
    series = loaded(table.to_csv(index=False, sep="\t")).series
    assert series.run_names == ("low (1)", "low (2)", "high")
    np.testing.assert_array_equal([starts(series, "S"), starts(series, "P")], [[1, 3, 5], [2, 4, np.nan]])


def test_petab_replicates_at_one_time_are_averaged():
    table = petab(("S", "low", 1))
    reading = load(pd.concat([table, table[:1].assign(measurement=2.0)]))
    assert starts(reading.series) == [1.5] and "averaged" in reading.warnings[0]


def test_titled_tables_under_each_other_are_runs(loaded):
    text = "".join(f"{title}\n{curves('S').to_csv(index=False)}\n" for title in ("cold", "warm"))
    assert loaded(text).series.run_names == ("cold", "warm")
    assert loaded(text, take_as="states").series.names == ("cold_S", "warm_S")


def test_a_sheet_for_each_experiment(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "lab.xlsx") as book:
        pd.DataFrame({"conc": range(9), "rate": range(9)}).to_excel(book, sheet_name="Rates", index=False)
        curves("S", "P").assign(E=1).to_excel(book, sheet_name="Exp 1", index=False)
        curves("P", "S").assign(E=2)[:4].to_excel(book, sheet_name="Exp 2", index=False)
    reading = load(path)
    assert (reading.series.run_names, starts(reading.series, "S")) == (("Exp 1", "Exp 2"), [1, 2])
    assert reading.series.conditions["E"].tolist() == [1, 2] and '"Rates"' in reading.warnings[0]
    assert load(path, sheet="exp*").series.run_count == 2


@pytest.mark.parametrize(
    ("name", "runs", "states"),
    [
        ("kinetics/icekat_plate.csv", 9, 1),
        ("kinetics/plate_tecan_spark.xlsx", 45, 1),
        ("kinetics/vtna_gold_ynones.xlsx", 4, 3),
        ("kinetics/petab_boehm.tsv", 1, 3),
        ("kinetics/theophylline.csv", 12, 1),
        ("benches/pasco_torsion_10runs.csv", 10, 1),
        ("benches/phyphox_pendulum.xls", 1, 3),
        ("benches/kinovea_box_jump.xml", 1, 18),
    ],
)
def test_real_lab_files(name, runs, states, shared_data):
    series = load(shared_data / name).series
    assert (series.run_count, len(series.names)) == (runs, states)


@pytest.mark.parametrize(
    ("headings", "runs"),
    [
        (["Abs"] * 3, 3),
        (["Sample 1", "Sample 2"], 2),
        (["1 uM", "", "2 uM", ""], 4),
        (["1 UM", "1 MM"], 2),
        ([*(f"A{n}" for n in range(1, 13)), *(f"B{n}" for n in range(1, 13)), "Blank", "CO2 (%)"], 25),
    ],
)
def test_replicates_under_loose_headings(headings, runs, loaded):
    assert starts(loaded(curves(*headings).to_csv(index=False)).series) == list(range(1, runs + 1))


def test_a_grid_of_the_plate_for_each_time(loaded):
    lines = ["##BLOCKS= 1", "Time(hh:mm:ss)\tTemperature(°C)\t" + "\t".join(map(str, range(1, 13)))]
    for minute in range(6):
        for row in range(8):
            front = f"0:0{minute}:00\t30.{minute}" if row == 0 else "\t"
            lines.append(front + "".join(f"\t{100 * row + n + minute / 10}" for n in range(1, 13)))
        lines.append("\t\t")
    series = loaded("\n".join([*lines, "~End"]), only="C5").series
    assert (series.t.tolist(), series["value"][-1]) == ([0, 60, 120, 180, 240, 300], 205.5)


def test_a_row_for_each_well_beside_its_content(loaded):
    text = "Well,Content,Raw Data\n,Time [s]," + ",".join(map(str, T)) + "\n"
    text += "".join(f"A0{n},Sample X{n}," + ",".join(map(str, decay(n))) + "\n" for n in (1, 2))
    series = loaded(text).series
    assert (series.run_names, starts(series)) == (("A01", "A02"), [1, 2])


def test_a_plate_that_was_stopped_early_and_has_results_below(loaded):
    rows = "".join(f",0:{m:02}:00,37.{m},{m}.5,{m}.6,{m}.7\n" for m in range(1, 8)) + ",0:00:00,,,,\n" * 4
    top = "Date,1/2/2024\nTime,1:05:00 PM\n" + "Shake,5,10\n" * 6 + "\n600\n\n,Time,T° 600,A1,A2,A3\n"
    series = loaded(top + rows + "\nResults\n,,1,2,3\n,A,0.1,0.2,0.3\n").series
    assert (starts(series), series.t[:7].tolist()) == ([1.5, 1.6, 1.7], list(range(60, 480, 60)))


def test_cuvettes_side_by_side_are_runs(loaded, rows):
    body = "Time (min),Abs,Time (min),Abs\n" + rows(pd.concat([curves("Abs")] * 2, axis=1))
    assert loaded("Sample 1,,Sample 2,\n" + body).series.run_names == ("Sample 1", "Sample 2")
    assert "--take-as runs" in loaded("340 light,,420 light,\n" + body).warnings[0]


def test_a_long_table_of_species_keeps_its_doses():
    long = subjects().assign(P=lambda table: table.Dose - table.conc).melt(["Subject", "Wt", "Dose", "Time"])
    long.loc[0, "variable"] = " conc "
    series = load(long).series
    assert (series.names, series.conditions["Dose"].tolist()) == (("conc", "P"), [1, 2, 4])


def test_an_amount_that_tells_the_runs_apart_is_their_condition():
    table = subjects()[["Dose", "Time", "conc"]].sort_values("Time", kind="stable")
    assert load(table, runs="Dose").series.conditions["Dose"].tolist() == [1, 2, 4]


def test_a_column_on_one_sheet_only_does_not_cost_its_run(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "lab.xlsx") as book:
        for name, table in {
            "a": curves("S").assign(note="ok"),
            "b": curves("S", "ln S"),
            "c": curves("S"),
        }.items():
            table.to_excel(book, sheet_name=name, index=False)
    reading = load(path)
    assert (reading.series.run_count, reading.series.names) == (3, ("S",)) and "ln S" in reading.warnings[0]
