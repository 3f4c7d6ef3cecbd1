"""Beamforming weights for O-RAN 7.2x radios, in the standard's own block floating point.

docs/oran.md is the manual. Nothing here sends anything: it only reads and writes files.
"""

from cfquant.fronthaul.oran.api import design
from cfquant.fronthaul.oran.captures import read_pcap, write_pcap
from cfquant.fronthaul.oran.integer_files import write_integers
from cfquant.fronthaul.oran.weights import Weights
from cfquant.fronthaul.oran.yardstick import practice

__all__ = ["Weights", "design", "practice", "read_pcap", "write_integers", "write_pcap"]
