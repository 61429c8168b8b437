"""Polytopes, regularizers, planning and the layer. `occupancy` exports the public names."""
