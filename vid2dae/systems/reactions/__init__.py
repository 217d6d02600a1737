"""Chemical reaction networks: discovering their DAEs, and simulating known ones."""

from vid2dae.systems.reactions.discovery import discover, recognises
from vid2dae.systems.reactions.examples import example
from vid2dae.systems.reactions.network import Network
from vid2dae.systems.reactions.network_text import parse_network, read_network

__all__ = ["Network", "discover", "example", "parse_network", "read_network", "recognises"]
