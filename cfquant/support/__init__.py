"""Helpers that know nothing of precoding: tensors, records, atomic files, the machine."""
