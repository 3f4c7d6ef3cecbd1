class Fault(Exception):
    """The PTX cannot be read, or did something that it must not do.

    This is no RuntimeError, so that code which recovers from a driver's errors lets it pass.
    """
