import numpy as np
import pytest

from vid2dae.errors import InputError
from vid2dae.systems.reactions.network_text import read_network

libsbml = pytest.importorskip("libsbml")


def isomerisation(tmp_path, law, version=(3, 2), edit=lambda model: None):
    """A <-> B in a compartment of size 2, which holds 6 units of A."""
    document = libsbml.SBMLDocument(*version)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(2)
    for name, amount in {"A": 6, "B": 0}.items():
        species = model.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setInitialAmount(amount)
    function = model.createFunctionDefinition()
    function.setId("net"), function.setMath(libsbml.parseL3Formula("lambda(k, x, m, y, k*x - m*y)"))
    reaction = model.createReaction()
    reaction.setId("flip")
    reaction.createReactant().setSpecies("A"), reaction.createProduct().setSpecies("B")
    kinetics = reaction.createKineticLaw()
    kinetics.setMath(libsbml.parseL3Formula(law))
    local = kinetics.createLocalParameter() if version[0] == 3 else kinetics.createParameter()
    for parameter, name, value in [(local, "kf", 2), (model.createParameter(), "kr", 1)]:
        parameter.setId(name), parameter.setValue(value)
    edit(model)
    (tmp_path / "model.xml").write_text(libsbml.writeSBMLToString(document))
    return tmp_path / "model.xml"


@pytest.mark.parametrize("version", [(2, 4), (3, 2)])
@pytest.mark.parametrize("law", ["cell * (kf*A - kr*B)", "cell * net(kf, A, kr, B)", "-2*B + 8*A^1/kf"])
def test_a_reversible_reaction_relaxes_to_equilibrium(tmp_path, law, version):
    table = read_network(isomerisation(tmp_path, law, version)).simulate(1, points=6)
    np.testing.assert_allclose(table.A, 1 + 2 * np.exp(-3 * table.t))


def test_a_boundary_species_is_not_used_up(tmp_path):
    path = isomerisation(tmp_path, "cell*kf*A", edit=lambda m: m.getSpecies("A").setBoundaryCondition(True))
    table = read_network(path).simulate(1, points=3)
    np.testing.assert_allclose(table.B, 6 * table.t)


@pytest.mark.parametrize(
    ("law", "cause"), [("A / (kf + A)", "other than mass action"), ("k9 * A", "k9"), ("A / 0", "no finite")]
)
def test_other_laws_are_refused_by_name(tmp_path, law, cause):
    with pytest.raises(InputError, match=rf"model.xml: .*reaction flip.*{cause}"):
        read_network(isomerisation(tmp_path, law))


def test_events_are_not_silently_dropped(tmp_path):
    with pytest.raises(InputError, match="events"):
        read_network(isomerisation(tmp_path, "A", edit=lambda model: model.createEvent()))


def test_external_entities_are_not_followed(tmp_path):
    (tmp_path / "private.txt").write_text("private")
    entity = f'<!DOCTYPE sbml [<!ENTITY x SYSTEM "{(tmp_path / "private.txt").as_uri()}">]>'
    (tmp_path / "model.xml").write_text(f"{entity}<sbml>&x;</sbml>")
    with pytest.raises(InputError, match="DOCTYPE"):
        read_network(tmp_path / "model.xml")
