import numpy as np
import pytest
from scipy.special import lambertw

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
    if version[0] > 1:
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


def test_michaelis_menten_follows_the_lambert_w_solution(tmp_path):
    network = read_network(isomerisation(tmp_path, "cell * kf * A / (kr + A)"))
    table = network.simulate(2, points=9)
    np.testing.assert_allclose(table.A, np.real(lambertw(3 * np.exp(3 - 2 * table.t))), rtol=1e-8)
    assert network.equations() == "A' = -kf*A/(kr + A)\nB' = kf*A/(kr + A)"
    assert network.parameters == {"kf": 2, "kr": 1}
    with pytest.raises(InputError, match="not mass action"):
        network.simulate(2, quasi_steady=True)


@pytest.mark.parametrize(
    ("law", "value"),
    [
        ("A^kf / (kr^kf + A^kf)", 0.9),
        ("kf^A", 8),
        ("root(3, 9*A) + sqrt(3*A)", 6),
        ("log(2, 8) + log10(100) + ln(exponentiale)", 6),
        ("max(A, kf, 1) + min(A, kf)", 5),
        ("sec(A) + arccsc(A) + arcsinh(A) + coth(A)", -1.0101087 + 0.3398369 + 1.8184465 + 1.0049698),
        ("cell * pi * time", np.pi),
    ],
)
def test_formulas_have_their_values(tmp_path, law, value):
    path = isomerisation(tmp_path, law, edit=lambda m: m.getSpecies("A").setBoundaryCondition(True))
    assert 2 * read_network(path).simulate(1, points=2).B[1] == pytest.approx(value)


def with_formula(element, target, formula):
    (element.setSymbol if hasattr(element, "setSymbol") else element.setVariable)(target)
    element.setMath(libsbml.parseL3Formula(formula))


def test_rules_and_initial_assignments_are_followed(tmp_path):
    def edit(model):
        model.createParameter().setId("rate"), model.createParameter().setId("clock")
        total = model.createSpecies()
        total.setId("total"), total.setCompartment("cell"), total.setHasOnlySubstanceUnits(True)
        with_formula(model.createAssignmentRule(), "rate", "3 * kr")
        with_formula(model.createAssignmentRule(), "total", "cell * (A + B)")
        with_formula(model.createInitialAssignment(), "B", "A / 3")
        with_formula(model.createInitialAssignment(), "clock", "-kr")
        with_formula(model.createRateRule(), "clock", "2")

    network = read_network(isomerisation(tmp_path, "cell * rate * A", edit=edit))
    table = network.simulate(1, points=5)
    np.testing.assert_allclose(table.A, 3 * np.exp(-3 * table.t))
    np.testing.assert_allclose(table[["total", "clock"]], np.c_[[4] * 5, 2 * table.t - 1], atol=1e-9)
    assert network.equations().endswith("total = A + B")


def test_a_local_parameter_hides_a_global_one_in_its_own_law_only(tmp_path):
    def edit(model):
        other = model.createParameter()
        other.setId("kf"), other.setValue(5)
        with_formula(model.createAssignmentRule(), "kr", "kf")

    network = read_network(isomerisation(tmp_path, "cell * (kf*A - kr*B)", edit=edit))
    assert network.parameters == {"kf_flip": 2, "kf": 5}


def test_fractions_and_conversion_factors_scale_the_products(tmp_path):
    def third(model):
        model.getReaction(0).getProduct(0).setDenominator(3)

    def doubled(model):
        model.getSpecies("B").setConversionFactor("kr"), model.getParameter("kr").setValue(2)

    assert read_network(isomerisation(tmp_path, "A", edit=doubled)).simulate(99).B[199] == pytest.approx(6)
    assert read_network(isomerisation(tmp_path, "A", (1, 2), third)).simulate(99).B[199] == pytest.approx(1)


def test_a_species_without_a_start_needs_one(tmp_path):
    network = read_network(
        isomerisation(tmp_path, "A", edit=lambda m: m.getSpecies("B").unsetInitialAmount())
    )
    with pytest.raises(InputError, match="B has no initial value"):
        network.simulate(1)
    assert network.simulate(1, initial={"B": 4}).B[0] == pytest.approx(4)


SUBMODEL = """<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
  xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
<model id="whole"><comp:listOfSubmodels><comp:submodel comp:id="p" comp:modelRef="part"/>
</comp:listOfSubmodels></model>
<comp:listOfModelDefinitions><comp:modelDefinition id="part">
<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="c" initialAmount="1" hasOnlySubstanceUnits="false"
  boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfReactions><reaction id="r" reversible="false" fast="false">
<listOfReactants><speciesReference species="X" stoichiometry="1" constant="true"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>X</ci></math></kineticLaw>
</reaction></listOfReactions></comp:modelDefinition></comp:listOfModelDefinitions></sbml>"""


def test_submodels_are_flattened(tmp_path):
    (tmp_path / "model.xml").write_text(SUBMODEL)
    table = read_network(tmp_path / "model.xml").simulate(1)
    np.testing.assert_allclose(table.p__X, np.exp(-table.t))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("/comp/", "/qual/", "package qual"),
        ('modelRef="part"', 'modelRef="gone"', "cannot be flattened"),
        ("</sbml>", '<comp:externalModelDefinition comp:source="b.xml"/></sbml>', "another file"),
    ],
)
def test_packages_are_never_silently_dropped(tmp_path, old, new, cause):
    (tmp_path / "model.xml").write_text(SUBMODEL.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_network(tmp_path / "model.xml")


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        ("piecewise(1, A > 1, 0)", "piecewise"),
        ("floor(A)", "floor"),
        ("delay(A, 1)", "delay"),
        ("k9 * A", "k9"),
        ("A / 0", "no finite"),
        ("flip", "itself"),
    ],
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
