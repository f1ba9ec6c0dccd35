"""The one error for bad input. The command line prints it and exits with status 2."""


class InputError(Exception):
    """Its message names the file, the place and the fix."""
