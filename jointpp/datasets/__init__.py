"""Example data: simulated from known models, and real."""

from jointpp.datasets.real import nafld, palm, pbc, storms
from jointpp.datasets.simulated import paper_design, paper_model, spatial_design, spatial_model

__all__ = ["nafld", "palm", "paper_design", "paper_model", "pbc", "spatial_design", "spatial_model", "storms"]
