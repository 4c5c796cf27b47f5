"""Stochastic intensities: sums of CIR factors, and two firms that interact through them."""

from markovcredit.cox.cir import CIR
from markovcredit.cox.grid import discretize, loading
from markovcredit.cox.intensity import Intensity
from markovcredit.cox.pair import InteractingPair

__all__ = ["CIR", "Intensity", "InteractingPair", "discretize", "loading"]
