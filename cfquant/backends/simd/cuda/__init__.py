"""The CUDA target of the vector layer."""
