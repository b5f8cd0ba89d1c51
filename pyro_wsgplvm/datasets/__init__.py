"""Data to try the model on: a simulated example, the shipped Tecator set, and the paper's three sets."""

from ._dataset import Dataset
from ._published import load_oil_flow, load_rock, load_wulfert
from ._tecator import load_tecator
from ._toy import simulate_toy, toy_signals

__all__ = [
    "Dataset",
    "load_oil_flow",
    "load_rock",
    "load_tecator",
    "load_wulfert",
    "simulate_toy",
    "toy_signals",
]
