"""Revenue-management problems as Gymnasium environments. Importing this registers their ids."""

from revenv import wrappers
from revenv._errors import InputError
from revenv._registry import ENV_IDS, make, make_vec, register_all

__all__ = ["ENV_IDS", "InputError", "make", "make_vec", "wrappers"]
__version__ = "0.1.0"

register_all()
del register_all
