"""The Tucker model and its algebra."""

from ..._base.old_paths import names_pickled_in

__getattr__ = names_pickled_in(__name__)
