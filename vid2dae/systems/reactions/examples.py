"""The three enzyme networks of the SODAs paper (Jayadharan, Catlett, Montanari and Mangan, 2025).

Quasi-steady data depend only on each enzyme's total, turnover rate and Michaelis constant. The binding
and unbinding rates here are chosen to give those constants.
"""

from dataclasses import replace

import pandas as pd

from vid2dae.errors import InputError
from vid2dae.systems.reactions.network_text import parse_network

_CRN1 = """
A + E1 <-> AE1 -> B + E1; 1, 0.5, 5      # Km = 5.5, Vmax = 10
E1 = 2
A = 10, 12.5, 15, 17.5, 20
"""
_CRN2 = """
A + E1 <-> AE1 -> B + E1; 1, 0.5, 5      # Km = 5.5
A + E2 <-> AE2 -> C + E2; 2, 0.25, 3     # Km = 1.625
E1 = 2
E2 = 4
A = 20, 25, 30, 35, 40
"""
_CRN3 = """
A + E1 <-> AE1 -> B + E1; 1000, 200, 300  # Km = 0.5
B + E2 <-> BE2 -> C + E2; 10, 95, 55      # Km = 15
C + E2 <-> CE2 -> B + E2; 1, 89, 6        # Km = 95
B + E3 <-> BE3 -> D + E3; 10, 95, 55      # Km = 15
D + E4 <-> DE4 -> F + E4; 10, 100, 100    # Km = 20
E1 = 0.462
E2 = 0.52
E3 = 0.694
E4 = 0.1
A = 20, 32.5, 45, 57.5, 70
"""
# Each network, and a duration in which its runs come close to rest.
NETWORKS = {"crn1": (_CRN1, 4.0), "crn2": (_CRN2, 4.0), "crn3": (_CRN3, 10.0)}


def example(
    name: str,
    *,
    points: int = 200,
    noise: float = 0.0,
    seed: int = 0,
    duration: float | None = None,
    quasi_steady: bool = True,
) -> pd.DataFrame:
    """Five runs of `name`: "crn1", "crn2" or "crn3". The options are those of `Network.simulate`."""
    if name not in NETWORKS:
        raise InputError(f"there is no network {name!r}; choose from {', '.join(NETWORKS)}")
    text, usual = NETWORKS[name]
    network = replace(parse_network(text), source=name)
    return network.simulate(
        usual if duration is None else duration,
        points=points,
        quasi_steady=quasi_steady,
        noise=noise,
        seed=seed,
    )
