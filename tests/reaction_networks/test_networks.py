import contextlib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

from vid2dae.cli.examples.reactions import COMMANDS
from vid2dae.errors import InputError
from vid2dae.systems.reactions.examples import example
from vid2dae.systems.reactions.network_text import parse_network, read_network

COMMAND = {command.name: command for command in COMMANDS}


def michaelis_menten(t, start, vmax, km):
    """The closed form of Schnell and Mendoza (1997)."""
    return km * np.real(lambertw(start / km * np.exp((start - vmax * t) / km)))


def test_crn1_follows_the_lambert_w_solution():
    table = example("crn1", points=50)
    start = table.groupby("run").A.transform("first")
    np.testing.assert_allclose(table.A, michaelis_menten(table.t, start, 10, 5.5), atol=1e-8)
    np.testing.assert_allclose(table.AE1, 2 * table.A / (5.5 + table.A), atol=1e-12)


def test_crn3_keeps_its_totals_and_michaelis_constants():
    table = example("crn3", points=20)
    np.testing.assert_allclose(table.E2 + table.BE2 + table.CE2, 0.52)
    np.testing.assert_allclose(table.C * table.E2, 95 * table.CE2, atol=1e-10)
    np.testing.assert_allclose(table[list("ABCDF")].sum(axis=1), 20 + 12.5 * table.run)


def test_mass_action_approaches_michaelis_menten_when_enzyme_is_scarce():
    network = parse_network("S + E <=> ES -> P + E : kon = 1000, koff=500, kcat=1e3\nS = 3\nE = 0.001")
    table = network.simulate(6, points=30)
    np.testing.assert_allclose(table.S, michaelis_menten(table.t, 3, 1, 1.5), atol=2e-3)


def test_an_inhibitor_complex_counts_as_fast():
    text = "S + E <-> ES -> P + E; 1, 1, 1\nI + E <-> IE; 1, 2\nS = 4\nE = 1\nI = 6"
    table = parse_network(text).simulate(10, points=20, quasi_steady=True)
    np.testing.assert_allclose(table.S, michaelis_menten(table.t, 4, 1, 2 * (1 + 6 / 2)), atol=1e-8)


@pytest.mark.parametrize(
    ("text", "solution"),
    [
        ("2A -> B; 0.5\nA = 1", lambda t: 1 / (1 + t)),
        ("B <- A + A; 0.5\nA = 1", lambda t: 1 / (1 + t)),
        ("0 ⇌ A; 3, 2  # made and lost", lambda t: 1.5 * (1 - np.exp(-2 * t))),
        ("A → ; 1\nA = 1e-12", lambda t: 1e-12 * np.exp(-t)),
    ],
)
def test_elementary_reactions_follow_their_closed_forms(text, solution):
    table = parse_network(text).simulate(2, points=9)
    np.testing.assert_allclose(table.A, solution(table.t), rtol=1e-8)


def test_a_network_gives_its_equations_and_named_constants():
    network = parse_network("2 A <-> pi; on = 3, 4\npi -> 0; on = 3")
    assert network.equations() == "A' = -2*on*A**2 + 2*k2*pi_\npi_' = on*A**2 - k2*pi_ - on*pi_"
    assert network.parameters == {"on": 3, "k2": 4}


def test_noise_is_a_share_of_each_species_spread():
    clean, noisy = example("crn1", points=400), example("crn1", points=400, noise=0.1)
    share = (noisy - clean).groupby(clean.run).E1.std() / clean.groupby("run").E1.std()
    np.testing.assert_allclose(share, 0.1, rtol=0.12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A <-> B; 1", "line 1: it needs 2 rate"),
        ("A -> B; __import__('os')", "not a number"),
        ("A -> B; 1\nC = 2", "C takes part in no reaction"),
        ("A -> B; 1", "starts at zero"),
        ("A -> B; 1\nA = 1, 2\nB = 1, 2, 3", "one for every run"),
        ("2 A -> 3 A; 1\nA = 1", "cannot be followed|could not follow"),
        ("hello", "neither a reaction"),
    ],
)
def test_bad_networks_are_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_network(text).simulate(5)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.binary(max_size=60)
    | st.lists(st.sampled_from([*"AB02+;,=\n <", "->", "<->", "fast:", "<sbml>"]))
    .map("".join)
    .map(str.encode)
)
def test_any_bytes_give_a_network_or_our_own_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "bytes.txt"
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        assert read_network(path).reactions


def test_the_command_simulates_a_file_from_given_starts(tmp_path):
    (tmp_path / "decay.txt").write_text("A -> B; 2", encoding="utf-16")
    words = [tmp_path / "decay.txt", "--duration", 1, "--initial", "A=1,3", "-o", tmp_path / "out.csv"]
    result = CliRunner().invoke(COMMAND["reactions"], list(map(str, words)))
    assert "2 species, 2 runs of 200 points" in result.output
    assert pd.read_csv(tmp_path / "out.csv").A.iloc[-1] == pytest.approx(3 * np.exp(-2))


def test_the_mass_action_example_starts_with_free_enzyme(tmp_path):
    CliRunner().invoke(COMMAND["crn2"], ["--mass-action", "--points", "5", "-o", str(tmp_path / "out.csv")])
    table = pd.read_csv(tmp_path / "out.csv")
    assert table.loc[0, ["E1", "E2", "AE1", "AE2"]].tolist() == pytest.approx([2, 4, 0, 0])
    np.testing.assert_allclose(table[["A", "AE1", "AE2", "B", "C"]].sum(axis=1), 20 + 5 * table.run)
