"""Tracking an unknown number of targets, each of which follows one model. `ssm.track` is the call."""

from ssmppl.tracking.cluster import ClusterPHD
from ssmppl.tracking.distance import ospa
from ssmppl.tracking.phd import PHD
from ssmppl.tracking.scene import Scene
from ssmppl.tracking.simulation import simulate

__all__ = ["PHD", "ClusterPHD", "Scene", "ospa", "simulate"]
