"""The errors that reach users as a message rather than a traceback."""


class MonitorError(Exception):
    """Something outside the program is wrong, such as a store in use. Commands exit 1."""


class InputError(MonitorError, ValueError):
    """A file, message, option or setting is wrong; the text names where and why. Commands exit 2."""
